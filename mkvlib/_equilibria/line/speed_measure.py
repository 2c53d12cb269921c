"""The stationary density of a diffusion on the line: its normalised speed measure.

    p(x) ∝ σ⁻²(x) exp Φ(x),    Φ′ = 2b/σ²

See Karlin and Taylor (1981), chapter 15. A `Chart` spreads the interval that holds the law
over the whole line, where a coarse grid finds its bulk, its peaks and its tails. A fine
grid then holds the masses, and adaptive quadrature gives Φ across each of its cells.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._equations.scales import ratio
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._inputs.limits import require_within
from ..._laws.discrete import DiscreteLaw, cell_density, point_mass
from ..._laws.interpolant import FARTHEST, Chart
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.stretching import (
    Focus,
    Stretching,
    finest_scale,
    power_of_two,
    spacing,
)
from .feller import GOES_ROUND, ClosedInterval, NoLaw, destination

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
# The coarse grid has this spacing in u, and reaches so many scales, or if need be more.
_COARSE, _REACHES = 0.2, (1e15, 1e125)
_LAST_SHARE = 1e-7  # of the variance, which its last node may hold
_MOST_ZOOMS = 16  # each looks some ten times closer at a peak
# A cell is split if Gauss's rule and Simpson's differ by this share. It has so many
# parts, is split at most so often, and at most so many cells are split at once.
_TOLERANCE, _PARTS, _DEPTH, _MOST_SPLITS = 1e-3, 16, 3, 2048
_LOWEST_PEAK = -35  # in the logarithm of the mass, below which rounding hides a peak
# Up to so many peaks get a focus each, of at least this share of the bulk's scale. More
# make a rough density, for which the whole grid is halved, at most so often.
_MOST_PEAKS, _FINEST_PEAK, _MOST_HALVINGS = 16, 1e-5, 8
_STEEPEST = 1e200  # a rise of Φ that thousands of cells can add up without overflow
_TURN_NODES, _MOST_TURN_NODES = 2**7, 2**17  # round a circle, at level 0
_TOO_NARROW = (
    "The invariant law has peaks too narrow, for the distance between them, to share a "
    "grid. Use more noise, or evolve_law for the law within one well."
)


def speed_measure(
    equation: FrozenEquation, level: int, foci: Sequence[Focus] = ()
) -> DiscreteLaw:
    """Return the law that a path settles to, from the location of the frozen law."""
    middle, domain = equation.law.location, equation.domain
    interval = destination(equation, middle)
    if interval.rests:
        return point_mass(min(interval.rests, key=lambda x: abs(x - middle)), domain)
    if domain.is_periodic and math.isinf(interval.low.position):
        return _round_the_circle(equation, level, foci)
    density = _Density(equation, interval)
    coarse = density.explore(foci)
    held = np.flatnonzero(coarse.law.significant() | coarse.hidden_peaks())
    ends = coarse.v[[max(held[0] - 1, 0), min(held[-1] + 1, len(coarse.v) - 1)]]
    table, halvings = coarse, 0
    while table.hidden_peaks().any():
        if (halvings := halvings + 1) > _MOST_HALVINGS:
            # A law that has run off is too narrow for the floats out there.
            has_run_off = coarse.stretching[0].scale < table.law.resolution
            raise NoLaw if has_run_off else ConvergenceError(_TOO_NARROW)
        table = density.tabulate(coarse.stretching, ends, spacing(halvings - 1))
    du = spacing(max(halvings - 1, 0) + level)
    return replace(
        density.tabulate(coarse.stretching, ends, du).law, domain=domain
    ).trimmed()


class _Table(NamedTuple):
    """The logarithm of the density in the chart's variable `v`, and the masses."""

    stretching: Stretching
    v: Array
    logs: Array
    law: DiscreteLaw

    def bulk(self) -> Focus:
        faces = (self.v[:-1] + self.v[1:]) / 2
        low, high = np.interp([1 / 4, 3 / 4], np.cumsum(self.law.w)[:-1], faces)
        # Two thirds of the interquartile range is about a standard deviation.
        return Focus((low + high) / 2, (high - low) * 2 / 3).rounded()

    def peaks(self, finest: float) -> list[Focus]:
        """Return the vertex and the width of a parabola through each peak that matters."""
        k = np.flatnonzero(self._tops())
        if len(k) > _MOST_PEAKS:
            return []
        v, logs = (a[k + np.arange(-1, 2)[:, None]] for a in (self.v, self.logs))
        slopes, cell = np.diff(logs, axis=0) / np.diff(v, axis=0), (v[2] - v[0]) / 2
        curvature = (slopes[0] - slopes[1]) / cell
        vertices = (v[0] + v[1]) / 2 + slopes[0] / curvature
        # A kink has no width, so look at most ten times closer at once.
        widths = np.maximum(curvature**-0.5, np.maximum(cell / 10, finest))
        is_round = np.isfinite(vertices + widths)
        return [
            Focus(*f).rounded()
            for f in zip(vertices[is_round], widths[is_round], strict=True)
        ]

    def hidden_peaks(self) -> Array:
        """Mark the peaks that are narrower than a cell. A jump falls on one side only."""
        sides = np.maximum(np.roll(self.logs, 2), np.roll(self.logs, -2))
        # Two standard deviations from its top, a normal log-density has fallen by 2.
        return self._tops() & (self.logs - sides > 2)

    def _tops(self) -> Array:
        drops = self.logs[1:-1] - np.array([self.logs[:-2], self.logs[2:]])
        # Between nodes a parabola rises by less than a quarter of its drops.
        masses = self.logs + np.log(self.stretching.slope(self.v))
        highest = masses[1:-1] + np.nan_to_num(drops.sum(axis=0), posinf=0) / 4
        return np.pad(
            (drops >= 0).all(axis=0) & (highest > masses.max() + _LOWEST_PEAK), 1
        )


class _Density:
    """The speed measure on an interval, in the variable v of its chart."""

    def __init__(self, equation: FrozenEquation, interval: ClosedInterval) -> None:
        self.equation, (self.low, self.high, _) = equation, interval
        self.chart = Chart(np.empty(0), self.low.position, self.high.position)

    def explore(self, foci: Sequence[Focus]) -> _Table:
        """Return a coarse table whose foci are where the table itself finds the law."""
        length = min(self.equation.length, (self.chart.high - self.chart.low) / 4)
        ends = self.chart.low + length / 2, self.chart.high - length / 2
        bulk = self._in_chart(Focus(np.clip(self.equation.law.location, *ends), length))
        spikes = [
            self._in_chart(f)
            for f in foci
            if self.low.inner < f.centre < self.high.inner
        ]
        stretching = Stretching.around([bulk, *spikes])
        tried: set[Stretching] = set()
        while stretching not in tried and len(tried) < _MOST_ZOOMS:
            tried.add(stretching)
            table = self._whole(stretching)
            bulk = table.bulk()
            peaks = table.peaks(_FINEST_PEAK * bulk.scale)
            stretching = Stretching.around([bulk, *spikes, *peaks])
        return table

    def tabulate(self, stretching: Stretching, ends: Array, du: float) -> _Table:
        v = stretching.nodes(ends[0], ends[1], du)
        slopes, local = self._terms(v)
        # A kernel that jumps makes a step at each node of the law, of the order of du.
        floor = du * max(_TOLERANCE, du / 3 * ("pairs" in self.equation.reads))
        rises = _integrals(lambda v: self._terms(v)[0], v, slopes, floor)
        rises = np.nan_to_num(rises, nan=0).clip(-_STEEPEST, _STEEPEST)
        x, cells = self.chart.position(v), np.log(stretching.slope(v))
        local[~_is_finite(x)] = -np.inf
        logs = _summed(rises, local, int(np.argmin(np.abs(v - stretching[0].centre))))
        w = np.exp(logs + cells - np.max(logs + cells))
        # A node on an end would give log(0) or 1/0 to whatever the coefficients average.
        tiny, chart = np.finfo(float).tiny, self.chart._replace(v=v)
        x = x.clip(
            *np.nextafter([chart.low + tiny, chart.high - tiny], [np.inf, -np.inf])
        )
        return _Table(stretching, v, logs, DiscreteLaw(x, w / w.sum(), chart=chart))

    def _whole(self, stretching: Stretching) -> _Table:
        """Return a coarse table that reaches past all of the variance."""
        for reach in _REACHES:
            ends = stretching[0].centre + stretching[0].scale * np.array(
                [-reach, reach]
            )
            table = self.tabulate(stretching, ends, _COARSE)
            law = table.law
            shares = ratio(law.w * law.offsets**2, law.std**2) + law.w
            rims = shares[_is_finite(law.x)][[0, -1]]
            if (rims < _LAST_SHARE)[np.isinf([self.chart.low, self.chart.high])].all():
                return table
        raise NoLaw

    def _terms(self, v: Array) -> tuple[Array, Array]:
        """Return dΦ/dv, and the logarithm of (dx/dv)/σ²."""
        # Nearer to an end than floats can tell, the coefficients follow their power laws.
        inner = v.clip(
            *self.chart.variable(np.array([self.low.inner, self.high.inner]))
        )
        x = self.chart.position(inner)
        drift, variance = self.equation(x)
        slope = self.chart.slope(x) / variance
        power = np.where(v < inner, 1 - self.low.noise_power, self.high.noise_power - 1)
        return 2 * drift * slope, np.log(slope) + power * (v - inner)

    def _in_chart(self, focus: Focus) -> Focus:
        x = np.array(focus.centre)
        return Focus(
            float(self.chart.variable(x)), focus.scale / float(self.chart.slope(x))
        ).rounded()


def _summed(rises: Array, local: Array, bulk: int) -> Array:
    """Add Φ, summed outwards from the `bulk` so that steep tails cost it no digits."""
    before, after = -np.cumsum(rises[:bulk][::-1])[::-1], np.cumsum(rises[bulk:])
    logs = local + np.concatenate([before, [0], after])
    return np.where(np.isfinite(logs), logs, -np.inf)


def _is_finite(x: Array) -> Array:
    return np.abs(x) < math.exp(FARTHEST - 1)


def _integrals(
    f: Callable[[Array], Array],
    faces: Array,
    values: Array,
    floor: float,
    depth: int = 0,
) -> Array:
    """Integrate `f` over each cell between `faces`, at which it has these `values`."""
    left, widths = faces[..., :-1], np.diff(faces)
    inside = f(left[..., None] + widths[..., None] * (1 + _GAUSS_NODES) / 2)
    gauss = inside @ _GAUSS_WEIGHTS * widths / 2
    simpson = np.average(
        [values[..., :-1], inside[..., 1], values[..., 1:]], 0, [1, 4, 1]
    )
    doubt = np.abs(gauss - simpson * widths) / (floor + _TOLERANCE * np.abs(gauss))
    rough = np.flatnonzero(doubt > 1)
    if rough.size and depth < _DEPTH:
        rough = rough[np.argsort(doubt.flat[rough])[-_MOST_SPLITS:]]
        parts = left.flat[rough][:, None] + np.outer(
            widths.flat[rough], np.linspace(0, 1, _PARTS + 1)
        )
        gauss.flat[rough] = _integrals(
            f, parts, f(parts), floor / _PARTS, depth + 1
        ).sum(axis=1)
    return gauss


def _round_the_circle(
    equation: FrozenEquation, level: int, foci: Sequence[Focus]
) -> DiscreteLaw:
    """Return the density σ⁻²(x) ∫ exp(Φ(x) − Φ(y)) dy, over a turn from x.

    It carries a current unless Φ comes back to where it began.
    """
    circle = equation.domain
    finest = finest_scale(circle.width, foci)
    nodes = max(
        _TURN_NODES << level,
        round(power_of_two(circle.width / finest / spacing(level))),
    )
    while nodes <= _MOST_TURN_NODES << level:
        logs = _logs_on_a_turn(equation, nodes)
        w = np.exp(logs - logs.max())
        bends = np.abs(2 * logs - np.roll(logs, 1) - np.roll(logs, -1))
        # For a normal law the mean bend is (spacing/width)², as fine as on the line.
        if np.average(bends, weights=w) < 4 * spacing(level) ** 2:
            x = circle.width * (np.arange(nodes) + 0.5) / nodes
            # Begin the turn opposite the law, so that its empty tails can be trimmed.
            first = round(DiscreteLaw(x, w, circle).location / x[0] / 2) - nodes // 2
            x += 2 * x[0] * first
            return cell_density(x, np.roll(w, -first), circle).trimmed()
        nodes *= 2
    raise ConvergenceError(_TOO_NARROW)


def _logs_on_a_turn(equation: FrozenEquation, nodes: int) -> Array:
    """Return the log-density in the middles of even cells, from four parts in each."""
    from scipy.special import exprel

    require_within("stored_values", 4 * nodes, "Use particles from simulate")
    gap = equation.domain.width / (4 * nodes)
    x = (np.arange(4 * nodes) + 0.5) * gap
    drift, variance = equation(x)
    rises = 2 * drift / variance * gap
    # The Euler-Maclaurin correction to the midpoint rule.
    rises += (np.roll(rises, 1) - 2 * rises + np.roll(rises, -1)) / 24
    phi = np.append(0, np.cumsum(rises))
    # The integral of exp(−Φ) over each part, where Φ is taken to be straight.
    parts = np.log(exprel(-np.abs(rises))) - np.minimum(phi[:-1], phi[1:])
    ahead = np.logaddexp.accumulate(parts[::-1])[::-1]
    behind = np.append(-np.inf, np.logaddexp.accumulate(parts)[:-1]) - phi[-1]
    logs = (phi[:-1] + np.logaddexp(ahead, behind))[2::4]
    logs -= np.log(equation(x[2::4] - gap / 2)[1])
    if not np.isfinite(logs).all():
        raise ConvergenceError(GOES_ROUND)
    return logs
