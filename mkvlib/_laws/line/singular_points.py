"""The points at which a diffusion is not regular: σ vanishes, or b is not integrable.

They are bracketed on a geometric scan, and the brackets are narrowed down to rounding.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._inputs.arguments import Array
from .frozen import FrozenEquation
from .stretching import power_of_two

_DISTANCES = np.geomspace(1e-12, 1e12, 241)  # in lengths of the law
_OFFSETS = np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES])
_EVEN_POINTS = 512  # in a turn of a circle
# A bracket is cut into so many parts, so many times: more than the digits of a float.
_PARTS, _ROUNDS = 64, 11
_DIP = 1.01  # a neighbour this many times larger marks a dip, and not rounding
_VANISHED = 1e-12  # of σ² at the rim of a dip: what rounding leaves of a zero
# A pole is read at this share of its bracket. It counts if b·distance is still the second
# share of σ², and of its value at the rim. For a weaker one ∫b converges, and paths pass.
_BESIDE_POLE, _LEAST_RESIDUE = 1e-9, 1e-3


def scan(equation: FrozenEquation, x: float) -> Array:
    """Return points at all distances from `x`, and from zero, where floats are finest."""
    domain = equation.domain
    if domain.is_periodic:
        turns = np.arange(-_EVEN_POINTS, 2 * _EVEN_POINTS + 1) / _EVEN_POINTS
        return domain.width * (math.floor(x / domain.width) + turns)
    offsets = power_of_two(equation.length) * _OFFSETS
    points = np.append(offsets, x + offsets)
    return np.unique(domain.nearest(points))


def singular_points(equation: FrozenEquation, x: float) -> Array:
    """Return them in order, with the ends of any region where a coefficient is undefined."""

    def is_regular(values: Array) -> Array:
        return (values[1] > 0) & ~np.isnan(values[0])

    points = scan(equation, x)
    values = equation(points)
    regular = is_regular(values)
    k = np.flatnonzero(regular[:-1] != regular[1:])
    inside, outside = points[k + ~regular[k]], points[k + regular[k]]
    edges = first_failure(lambda y: is_regular(equation(y)), inside, outside)
    zeros = _zeros(equation, points, np.where(regular, values[1], 0))
    return np.unique([*edges, *zeros, *_poles(equation, points, values[0])])


def first_failure(
    holds: Callable[[Array], Array], inside: Array, outside: Array
) -> Array:
    """Return, for each bracket, the first point from `inside` at which `holds` fails."""
    rows = np.arange(len(inside))
    for _ in range(_ROUNDS):
        if (np.nextafter(inside, outside) == outside).all():
            break
        y = np.linspace(inside, outside, _PARTS + 1, axis=-1)
        passes = holds(y)
        passes[:, 0], passes[:, -1] = True, False
        first = passes.argmin(axis=1)
        inside, outside = y[rows, first - 1], y[rows, first]
    return outside


def _zeros(equation: FrozenEquation, points: Array, variance: Array) -> Array:
    """Return the points at which σ² touches zero between two points of the scan."""
    middle, sides = variance[1:-1], np.array([variance[:-2], variance[2:]])
    rim = sides.max(axis=0)
    k = np.flatnonzero(
        (middle > 0) & (middle <= sides.min(axis=0)) & (_DIP * middle < rim)
    )
    left, right, floor = points[k], points[k + 2], _VANISHED * rim[k]
    for _ in range(_ROUNDS):
        if not len(left):
            return left
        y = np.linspace(left, right, _PARTS + 1, axis=-1)
        values = np.nan_to_num(equation(y)[1])
        least = values.min(axis=1)
        # A dip that has levelled out above its floor is no zero.
        rows = np.flatnonzero((_DIP * least < values.max(axis=1)) | (least < floor))
        k, floor = values[rows].argmin(axis=1), floor[rows]
        left, right = y[rows, (k - 1).clip(0)], y[rows, (k + 1).clip(0, _PARTS)]
    return y[rows, k][least[rows] < floor]


def _poles(equation: FrozenEquation, points: Array, drift: Array) -> Array:
    """Return the points at which the drift changes sign through infinity, as 1/x does."""
    size, is_positive = np.abs(drift), drift > 0
    grows = (size[1:-2] > size[:-3]) & (size[2:-1] > size[3:])
    k = 1 + np.flatnonzero(grows & (is_positive[1:-2] != is_positive[2:-1]))
    if "pairs" in equation.reads:  # a singular kernel has a pole at each of the nodes
        k = k[np.isinf(size[k] + size[k + 1])]
    if not k.size:
        return points[k]
    sign = np.sign(drift[k, None])

    def has_same_sign(y: Array) -> Array:
        drift = sign * equation(y)[0]
        return (drift > 0) & (drift < np.inf)

    poles = first_failure(has_same_sign, points[k], points[k + 1])
    beside = _BESIDE_POLE * (points[k + 1] - points[k])
    drift, variance = equation(poles + beside)
    rim = np.minimum(size[k], size[k + 1])
    return poles[
        np.abs(drift) * beside
        > _LEAST_RESIDUE * np.maximum(variance, rim * beside / _BESIDE_POLE)
    ]
