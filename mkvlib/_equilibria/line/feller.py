"""Feller's classification of boundaries: where a diffusion on the line ends up.

Walls and singular points cut the line into intervals. A path crosses a zero of the noise
only in the direction of the drift there, so it ends in an interval that it cannot leave.
If the speed measure, with density σ⁻² exp ∫2b/σ², is infinite near an end, that end
absorbs the law. Otherwise it is an entrance, or reflects, and the law has a density.
See Karlin and Taylor (1981), chapter 15.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._equations.scales import EPSILON
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.singular_points import first_failure, scan, singular_points
from ..._laws.line.stretching import power_of_two

# A mass within δ of an end that goes as a lower power of δ than this is infinite.
_LEAST_POWER = 1e-6
# Powers are read this near to an end, against the size of the interval. There the next
# term of the power law and the rounding of x are about as small. Near zero, floats allow less.
_NEAR = 1e-8
_FAR = 1e20  # lengths, where the coefficients are taken to follow their last power laws
# A point is known to the first share of itself, and the second takes a path clear of it.
_ROUNDING, _CLEAR = 1e-12, 1e-9
# Where σ² vanishes as this power or faster, and the drift is below this share of its
# value nearby, no path arrives: the boundary is natural.
_NATURAL_POWER, _NO_DRIFT = 1.9, 0.1
_MOST_CROSSINGS = 50  # of singular points, after which a path is taken never to stop
GOES_ROUND = (
    "The mass goes round the circle through points with no noise, or where a coefficient "
    "is not finite, and no grid holds that. Add a little noise."
)


class NoLaw(ConvergenceError):
    def __str__(self) -> str:
        return (
            "The equation has no invariant law of finite variance that x0 reaches, or "
            "none with tails light enough for a grid: the drift does not hold the mass "
            "in. Check the model, or try another x0."
        )


class Undefined(ValueError):
    """The law has got to where a coefficient is not a number."""


class Boundary(NamedTuple):
    """An end. Within a distance δ of it, up to `inner`, the coefficients are powers of δ."""

    position: float
    inner: float
    noise_power: float = 0.0  # of σ²
    drift_power: float = 0.0  # of exp ∫2b/σ²

    @classmethod
    def read(cls, equation: FrozenEquation, end: float, size: float) -> "Boundary":
        """Read the powers beside `end`, of an interval of about this signed `size`."""
        if math.isinf(end):
            return cls(end, end)
        near = max(
            _NEAR * min(abs(size), abs(end)),
            10 * _ROUNDING * abs(end),
            EPSILON * abs(size),
        )
        points = end + math.copysign(near, size) * np.array([1, 2])
        (drift, variance), gaps = equation(points), points - end
        power = np.log(variance[1] / variance[0]) / np.log(gaps[1] / gaps[0])
        power = np.nan_to_num(power, posinf=0)
        # A small error in a power can move much of the mass, so round what may be whole.
        # That error is from the power law's next term, and from the rounding of x.
        error = near / abs(size) + EPSILON * abs(end) / near
        if abs(power - round(power)) < 10 * error:
            power = round(power)
        return cls(end, points[0], power, 2 * drift[0] * gaps[0] / variance[0])

    @property
    def absorbs(self) -> bool:
        return 1 + self.drift_power - self.noise_power < _LEAST_POWER


class ClosedInterval(NamedTuple):
    """An interval that paths do not leave, and the points of it at which they rest."""

    low: Boundary
    high: Boundary
    rests: tuple[float, ...]


def destination(equation: FrozenEquation, x: float) -> ClosedInterval:
    """Return where a path from `x` ends up."""
    low, high = _last_interval(equation, x)
    if low == high:
        return ClosedInterval(Boundary(low, low), Boundary(high, high), (low,))
    sizes = [min(high - low, max(abs(x - end), equation.length)) for end in (low, high)]
    ends = [
        Boundary.read(
            equation, end, way * power_of_two(min(size, _FAR * equation.length))
        )
        for end, way, size in zip((low, high), (1, -1), sizes, strict=True)
    ]
    rests = tuple(end.position for end in ends if end.absorbs)
    if rests and math.isinf(high - low):
        # Far out, a drift above σ²/2x lets some paths escape before they are absorbed.
        far = math.copysign(_FAR * min(sizes), low + high)
        drift, variance = equation(np.array([rests[0] + far]))[:, 0]
        if 2 * drift * far / variance > 1 + _LEAST_POWER:
            raise NoLaw
    return ClosedInterval(ends[0], ends[1], rests)


def is_natural(equation: FrozenEquation, zero: float) -> bool:
    """Say whether no path reaches this zero of the noise in a finite time."""
    sides = [Boundary.read(equation, zero, way * equation.length) for way in (1, -1)]
    drift = np.abs(equation(np.array([zero, *(side.inner for side in sides)]))[0])
    is_flat = max(side.noise_power for side in sides) > _NATURAL_POWER
    return is_flat and drift[0] <= _NO_DRIFT * np.nanmax(drift)


def _last_interval(equation: FrozenEquation, x: float) -> tuple[float, float]:
    """Follow a path from interval to interval. Equal ends mean a resting point."""
    domain = equation.domain
    walls = (-np.inf, np.inf) if domain.is_periodic else (domain.low, domain.high)
    x = float(np.clip(x, *walls))
    for _ in range(_MOST_CROSSINGS):
        singular = singular_points(equation, x)
        drift, variance = equation(np.array([x]))[:, 0]
        if np.isnan(drift + variance) or (np.isinf(drift) and x in singular):
            raise Undefined(
                f"The coefficients are not defined at x={x:.6g}, where x0 or the drift "
                "takes the law. Start elsewhere, or extend them, as in np.maximum(x, 0)."
            )
        if variance > 0 and x not in singular:
            ends = np.union1d(walls, singular)
            low, high = ends[max(1, np.searchsorted(ends, x)) + np.array([-1, 0])]
            exits = [
                end
                for end, way in ((low, -1), (high, 1))
                if end not in walls and _direction(equation, end) == way
            ]
            if not exits:
                return low, high
            if len(exits) == 2:
                raise ConvergenceError(
                    "The noise vanishes at several points, and chance decides which of them "
                    "a path crosses. Start inside the interval whose invariant law you want."
                )
            x = exits[0]
        x, is_at_rest = _carried(equation, x)
        if is_at_rest:
            return x, x
    raise ConvergenceError(GOES_ROUND) if domain.is_periodic else NoLaw


def _carried(equation: FrozenEquation, x: float) -> tuple[float, bool]:
    """Return where the drift alone takes a path: back into noise, or else to rest."""
    way, domain = _direction(equation, x), equation.domain
    if not way:
        return x, True

    def is_carried(y: Array) -> Array:
        drift, variance = equation(y)
        return (way * drift > 0) & ~(variance > 0)

    def beyond(y: float) -> float:
        return y + way * _CLEAR * max(abs(y), _CLEAR * equation.length)

    points = scan(equation, x)
    ahead = points[way * (points - beyond(x)) > 0][::way]
    stops = ahead[~is_carried(ahead)] if ahead.size else ahead
    if stops.size:
        x = first_failure(is_carried, np.array([x]), stops[:1]).item()
        has_noise = equation(np.array([beyond(x)]))[1, 0] > 0
        goes_on = has_noise and _direction(equation, x) == way
        return (beyond(x), False) if goes_on else (x, True)
    if domain.is_periodic:
        raise ConvergenceError(GOES_ROUND)
    if math.isinf(wall := domain.high if way > 0 else domain.low):
        raise NoLaw
    return wall, True


def _direction(equation: FrozenEquation, x: float) -> int:
    """Return the sign of the drift, or zero if it changes within rounding of `x`."""
    near = _ROUNDING * max(abs(x), EPSILON * equation.length)
    drift = equation(x + np.array([-near, 0, near]))[0]
    signs = set(np.sign(drift[~np.isnan(drift)]))
    return int(signs.pop()) if len(signs) == 1 else 0
