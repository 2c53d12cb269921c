"""The distance on the line: the integral of |F⁻¹(u) − G⁻¹(u)|ᵖ over 0 < u < 1.

Floats are dense near 0 and sparse near 1, so each half is integrated from its own end:
u is the mass below a quantile in the lower half, and above it in the upper half.
"""

from collections.abc import Callable

import numpy as np

from .._inputs.arguments import Array
from .._inputs.distributions import Distribution
from .._inputs.errors import ConvergenceError

# Nine-point Clenshaw-Curtis on [0, 1]. Both ends are nodes, so no jump slips past.
_ANGLES = np.linspace(np.pi, 0, 9)
_NODES = (1 + np.cos(_ANGLES)) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.cos(np.outer(np.arange(9), _ANGLES)))
_WEIGHTS = _TO_CHEBYSHEV[:, ::2] @ (1 / (1 - np.arange(0, 9, 2) ** 2))
# Relative errors of the integral: the one sought, and the worst that is returned.
_AIM, _ACCEPT = 1e-8, 1e-4
_MOST_SPLITS = 50_000
# An atom of less mass, or an error below this share of the quartiles' range, is ignored.
_NEGLIGIBLE = 1e-9
_ROUNDING = 1e-14  # of a quantile, relative to its size
# A tail's share of a moment that falls like a lower power of its mass seems not to fall.
_LEAST_DECAY = 1e-3
# A tail's power law is fitted at the last edge, and this many halvings before it. Its
# error is taken as this many times the gap between the two fits.
_TAIL_OCTAVES, _TAIL_SAFETY = np.array([[16], [8], [0]]), 10
_QUARTILES, _TINY = np.array([0.25, 0.75]), np.finfo(float).tiny


class Atoms:
    """The quantiles of a weighted sample, which are constant between `jumps`."""

    def __init__(self, points: Array, masses: Array) -> None:
        order = np.argsort(points)
        ends = order, order[::-1]
        self.values = [points[end] for end in ends]
        self.jumps = [np.cumsum(masses[end]) / masses.sum() for end in ends]

    def quantiles(self, u: Array, upper: bool) -> Array:
        """Return one value for each row of `u`, which lies between two jumps."""
        middle = u.mean(axis=-1, keepdims=True)
        return self.values[upper][np.searchsorted(self.jumps[upper], middle)]


class Continuum:
    """The quantiles of a law."""

    def __init__(self, law: Distribution) -> None:
        self.name, self.median = law.name, law.median
        self.quantiles, self.depth = law.quantiles, law.depth
        self.jumps = [np.empty(0), np.empty(0)]
        if law.lattice:  # a heavy tail of atoms, whose first steps must not be missed
            ends = law.lattice.w, law.lattice.w[::-1]
            self.jumps = [np.cumsum(w)[w > _NEGLIGIBLE] for w in ends]

    def decay(self, tail: Array, upper: bool, p: float) -> float:
        """Return the power of u at which a tail's share of the p-th moment falls."""
        power = _powers(tail, self.quantiles(tail, upper) - self.median, p)[-1]
        if power < _LEAST_DECAY:
            raise ValueError(
                f"{self.name} has no finite moment of order p={p:g}, or a tail too "
                "heavy to integrate. Use a smaller p."
            )
        return power


def quantile_distance(a: Atoms | Continuum, b: Atoms | Continuum, p: float) -> float:
    with np.errstate(all="ignore"):
        scales, totals, errors = np.transpose(
            [_half(a, b, p, upper) for upper in (False, True)]
        )
        scale = scales.max()
        total, error = np.array([totals, errors]) @ (scales / scale) ** p
    if not error <= _ACCEPT * total:
        raise ConvergenceError(
            "The integral over the quantiles of a and b did not converge: they are "
            "too rough, not finite, or too heavy in the tails. Compare samples instead."
        )
    return float(scale * total ** (1 / p))


def _half(
    a: Atoms | Continuum, b: Atoms | Continuum, p: float, upper: bool
) -> tuple[float, float, float]:
    """Return a scale, the integral of |gap / scale|ᵖ over one half, and its error.

    The scale is the largest gap, which keeps a large p from overflowing.
    """
    laws = [law for law in (a, b) if isinstance(law, Continuum)]
    depth = min((law.depth(upper) for law in laws), default=1)
    edges = np.concatenate(
        [a.jumps[upper], b.jumps[upper], 2.0 ** -np.arange(1, depth + 1)]
    )
    edges = np.unique(edges.clip(2.0**-depth if laws else 0, 0.5))

    def gap(u: Array) -> Array:
        return np.abs(a.quantiles(u, upper) - b.quantiles(u, upper))

    if not laws:
        return _sum_of_steps(gap, edges, p)
    tail = 2.0 ** (_TAIL_OCTAVES - depth)
    scale = max(
        gap(np.append(edges, edges[1:] - np.diff(edges) / 2)[:, None]).max(), _TINY
    )
    spread = np.ptp(laws[0].quantiles(_QUARTILES, False))

    def integrand(u: Array) -> tuple[Array, Array]:
        first = a.quantiles(u, upper)
        gaps = np.abs(first - b.quantiles(u, upper))
        rounded = gaps + _ROUNDING * (np.abs(first) + spread)
        return (gaps / scale) ** p, (rounded / scale) ** p

    total, error = _adaptive_integral(integrand, edges)
    rest = _beyond(
        tail, gap(tail), scale, p, min(law.decay(tail, upper, p) for law in laws)
    )
    error += _TAIL_SAFETY * np.ptp(rest)
    if scale * error ** (1 / p) < _NEGLIGIBLE * spread:  # the laws are equal
        error = 0.0
    return scale, total + rest[-1], error


def _sum_of_steps(
    gap: Callable[[Array], Array], edges: Array, p: float
) -> tuple[float, float, float]:
    """Return what `_half` does, for two samples, whose gap is constant between `edges`."""
    widths = np.diff(edges, prepend=0)
    gaps = gap((edges - widths / 2)[widths > 0, None])[:, 0]
    scale = max(gaps.max(), _TINY)
    return scale, float(widths[widths > 0] @ (gaps / scale) ** p), 0.0


def _beyond(tail: Array, gaps: Array, scale: float, p: float, slowest: float) -> Array:
    """Follow the tail's power law beyond the last edge. Two fits show the error."""
    return (
        tail[-1] * (gaps[-1] / scale) ** p / np.maximum(_powers(tail, gaps, p), slowest)
    )


def _adaptive_integral(
    integrand: Callable[[Array], tuple[Array, Array]], edges: Array
) -> tuple[float, float]:
    """Return the integral and its error, halving the cells with the largest errors.

    The integrand gives its values, and what rounding could have made of them. A cell's
    error is the size of its last two Chebyshev coefficients, less that rounding.
    """

    def integrate(left: Array, width: Array) -> Array:
        values, rounded = integrand(left[:, None] + width[:, None] * _NODES)
        error = np.abs(values @ _TO_CHEBYSHEV[:, -2:]).sum(axis=1)
        error -= (rounded - values).max(axis=1)
        return np.array([left, width, width * (values @ _WEIGHTS), width * error])

    cells, splits = integrate(edges[:-1], np.diff(edges)), 0
    while True:
        total, error = cells[2].sum(), cells[3].clip(0).sum()
        rough = cells[3] > _AIM * total / cells.shape[1]
        splits += rough.sum()
        if not (error > _AIM * total and rough.any()) or splits > _MOST_SPLITS:
            return total, error
        left, width = cells[0, rough], cells[1, rough] / 2
        halves = integrate(np.append(left, left + width), np.tile(width, 2))
        cells = np.hstack([cells[:, ~rough], halves])


def _powers(u: Array, values: Array, p: float) -> Array:
    """Return the slopes of log(u |values|ᵖ) against log u. Zeros count as constant."""
    slopes = np.diff(np.log(np.abs(values)), axis=0) / np.diff(np.log(u), axis=0)
    return 1 + p * np.nan_to_num(slopes.ravel(), nan=0, posinf=0, neginf=0)
