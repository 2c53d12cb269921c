"""A law of one coordinate as masses at points: the form that every grid solver uses."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from .._equations.domain import LINE, Domain, Space
from .._equations.measure import GridMeasure
from .._inputs.arguments import Array
from .interpolant import Chart, Interpolant, interpolate
from .moments import moment_functions

# A tail is dropped when it holds less than this share of the mass and the variance.
NEGLIGIBLE = 1e-14
# The largest size of a law, and one over the least: their squares are still floats.
HUGE = 1e140
# A law narrower than this share of its location is compared as if it were that wide,
# since its nodes have only nine more digits.
_NARROWEST = 1e-7
_EMPTY = 1e-30  # a mass far below the rounding of any sum
# Places across a law, in scales from its location. No two are mirror images.
_PROBES = np.array([-1.9, -1.1, -0.4, 0.3, 0.9, 1.7])


@dataclass(frozen=True, eq=False)
class DiscreteLaw:
    """Masses `w` at points `x`, which on a circle may lie in any one turn.

    With a `chart` they sample a density on a smooth grid. If `binned` they are a
    histogram on a rough one. Otherwise they are atoms.
    """

    x: Array
    w: Array
    domain: Domain = LINE
    chart: Chart | None = None
    binned: bool = False

    @property
    def is_density(self) -> bool:
        return self.chart is not None

    @cached_property
    def _sizes(self) -> Array:
        sizes = np.abs(self.w)
        return sizes / sizes.sum()

    @cached_property
    def location(self) -> float:
        """The mean or, for a law that is spread round a circle, the mean direction."""
        size = self._sizes
        centre = size @ self.x
        if self.domain.is_periodic and np.ptp(self.x) > self.domain.width / 2:
            turn = 2 * math.pi / self.domain.width
            angles = turn * (self.x - centre)
            centre += math.atan2(size @ np.sin(angles), size @ np.cos(angles)) / turn
        return float(centre)

    @cached_property
    def offsets(self) -> Array:
        return self.domain.shortest(self.x - self.location)

    @cached_property
    def scale(self) -> float:
        """The mean distance from the location, which heeds tails less than a variance."""
        return float(self._sizes @ np.abs(self.offsets))

    @property
    def resolution(self) -> float:
        """The least width against which the law is compared with another."""
        return max(_NARROWEST * abs(self.location), 1 / HUGE)

    @property
    def unit(self) -> float:
        """The length in which its moments are compared with another law's."""
        return max(self.scale, self.resolution)

    @property
    def std(self) -> float:
        """The standard deviation, on a circle about the mean direction."""
        return math.sqrt(max(self.w @ self.offsets**2, 0))

    @cached_property
    def interpolant(self) -> Interpolant:
        """The distribution function, the quantiles and any density."""
        return interpolate(self.x, self.w, self.domain, self.chart, self.binned)

    def significant(self, share: float = NEGLIGIBLE) -> Array:
        """Mark the points that hold over this share of the mass or the variance."""
        return self._sizes * (1 + (self.offsets / (self.scale or 1)) ** 2) > share

    def moments(self, centre: float, scale: float) -> Array:
        """Return the means of the `moment_functions`."""
        return moment_functions(self.x, centre, scale, self.domain) @ self.w

    def trimmed(self) -> "DiscreteLaw":
        first, last = np.flatnonzero(self.significant())[[0, -1]]
        kept, chart = slice(first, last + 1), self.chart
        if chart is not None:
            low, high = chart.flush
            flush = bool(low and first == 0), bool(high and last == len(self.x) - 1)
            chart = chart._replace(v=chart.v[kept], flush=flush)
        w = self.w[kept]
        return replace(self, x=self.x[kept], w=w / w.sum(), chart=chart)

    def shifted(self, shift: float) -> "DiscreteLaw":
        chart = self.chart and self.chart.shifted(shift)
        return replace(self, x=self.x + shift, chart=chart)

    def probes(self) -> Array:
        """Return a few points across the law, at which to compare coefficients."""
        spots = self.location + self.scale * _PROBES
        if self.domain.is_periodic:
            return spots
        return spots.clip(self.x.min(), self.x.max())

    def measure(self, t: float) -> "LineMeasure":
        """Return the law as the ``mu`` that coefficients read."""
        if not self.binned:
            return LineMeasure(self, t)
        # An empty node may lie where what the coefficients average is not defined.
        held = np.abs(self.w) > _EMPTY
        return LineMeasure(replace(self, x=self.x[held], w=self.w[held]), t)


class LineMeasure(GridMeasure):
    """The measure of a `DiscreteLaw`, whose ranks are read between the nodes."""

    def __init__(self, law: DiscreteLaw, t: float) -> None:
        super().__init__(law.x[:, None], law.w, t, _space(law.domain))
        self.law = law

    def _quantile(self, q: Array) -> Array:
        return self.law.interpolant.ppf(q + np.zeros((1, 1)))

    def _cdf(self, x: Array) -> Array:
        return self.law.interpolant.cdf(x + np.zeros((1, 1)))


@lru_cache(maxsize=16)
def _space(domain: Domain) -> Space:
    return Space.of(domain, 1)


def point_mass(x: float, domain: Domain) -> DiscreteLaw:
    return DiscreteLaw(np.array([float(x)]), np.ones(1), domain)


def cell_density(centres: Array, masses: Array, domain: Domain = LINE) -> DiscreteLaw:
    """Return the density with these `masses` in even cells, which on a circle fill a turn."""
    chart = Chart(centres, flush=(True, True))
    return DiscreteLaw(centres, masses / masses.sum(), _space(domain).axis(), chart)


def weak_gap(a: DiscreteLaw, b: DiscreteLaw) -> float:
    """Return how far two laws differ in their generalised moments, in scales of `b`."""
    frame = b.location, b.unit
    return float(np.abs(a.moments(*frame) - b.moments(*frame)).max())
