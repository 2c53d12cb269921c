"""The test of rest for particles: a comparison of their marginals at two times.

Two samples of N points from a law with distribution function F are about
∫ √(2F(1 − F)/N) dx apart in W₁ (Bobkov and Ledoux, Memoirs of the AMS, 2019). That
standard error has the coordinate's own unit, and it suits heavy tails too. A coordinate's
spread is its mean absolute deviation, and never less than the resolution of the test.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._equations import scales
from ..._equations.clock import NO_TIME
from ..._equations.measure import trusted_measure
from ..._equations.model import Model
from ..._inputs.arguments import Array

# For samples of one law W₁ averages 0.8 standard errors, and seldom passes this many.
_BY_CHANCE = 2.5
# A spread has collapsed if it fell to this share. Sampling noise seldom does that.
_COLLAPSED = 0.9
_ROUNDINGS = 2**12  # the rounding errors that a long run can add up
# In the first and last thirds of a run, an oscillation has this many periods and an
# amplitude of this many standard errors. It is undamped if it keeps the last share.
_PERIODS, _SWING, _UNDAMPED = 3, 10, 0.9
OSCILLATES = (
    "the law oscillates in time, and its swings die down too slowly to see, if at all. "
    "Follow it with simulate."
)


class Gap(NamedTuple):
    """The largest W₁ distance between marginals, and whether sampling explains them all."""

    size: float
    is_chance: bool


class RestTest:
    """Compares the clouds of one run, each coordinate down to its `resolution`."""

    def __init__(self, model: Model, x: Array) -> None:
        self.model, self.space = model, model.state_space
        self._origin = scales.location(x, space=self.space)
        self.extent = np.zeros(model.dim)  # the furthest that the run has reached
        self.update(x, x, 0)

    def include(self, x: Array) -> None:
        """Widen the `extent` to the particles of one or more systems."""
        reach = np.abs(self.space.gap(x, self._origin)).reshape(-1, self.model.dim)
        self.extent = np.maximum(self.extent, reach.max(axis=0))

    def update(self, earlier: Array, x: Array, elapsed: float) -> None:
        """Set the resolution for `x`, given the same particles `elapsed` time before.

        It is the rounding error, unless a coordinate is collapsing to a point. That would
        never end, so it is followed only to seven digits of the way that it has come.
        """
        self.include(x)
        rounding = _ROUNDINGS * scales.rounding(x) + np.finfo(float).tiny
        before, self.scale = (scales.scale(y, space=self.space) for y in (earlier, x))
        is_collapsing = self.scale <= _COLLAPSED * before + rounding
        self.resolution = rounding + is_collapsing * scales.SINGLE_EPSILON * self.extent
        is_point = self.scale <= self.resolution
        if elapsed and is_point.any():
            self.resolution += is_point * elapsed * self._drift_noise(x)
        self.spreads = self.scale + self.resolution

    def _drift_noise(self, x: Array) -> Array:
        """Return the sampling error of the drift, from its values under two half-clouds.

        It shakes a coordinate that all the particles share, such as a feedback variable.
        """
        one, other = (
            self.model.drift(x[:1], trusted_measure(half, NO_TIME, self.space, True))
            for half in np.array_split(x, 2)
        )
        return np.nan_to_num(np.abs(one - other) + 0 * x[:1])[0] / 2

    def gap(self, x: Array, others: Array, unit: Array | None = None) -> Gap:
        """Compare `x` with one or more `others` of its size, in each coordinate's `unit`.

        Marginals are taken along the axes, and along diagonals, which show correlations.
        """
        unit = self.spreads if unit is None else unit
        size, directions = len(x), _directions(self.model.dim)
        centre = scales.location(x, space=self.space)
        ours, theirs = (
            np.sort(directions @ (self.space.gap(y, centre) / unit).swapaxes(-1, -2))
            for y in (x, others)
        )
        distances = np.abs(ours - theirs).mean(axis=-1)
        levels = np.arange(1, size) / size
        stderr = np.diff(ours + theirs) / 2 @ np.sqrt(2 * levels * (1 - levels) / size)
        allowed = _BY_CHANCE * stderr + np.abs(directions) @ (self.resolution / unit)
        return Gap(float(distances.max()), bool((distances <= allowed).all()))

    @np.errstate(all="ignore")
    def oscillates(self, trace: Array, size: int) -> bool:
        """Say whether the successive `moments` of `size` particles swing without damping.

        A trend or a random walk has the peak of its periodogram at the lowest frequencies.
        """
        third = len(trace) // 3
        parts = np.stack([trace[:third], trace[-third:]], axis=1)
        periods = np.abs(np.fft.rfft(parts - parts.mean(axis=0), axis=0)).argmax(axis=0)
        early, late = parts.std(axis=0)
        noise = _SWING * trace[:, 1].mean(axis=0) / math.sqrt(size) + self.resolution
        swings = (periods >= _PERIODS).all(axis=0) & (early > noise)
        return bool(swings.any() and (late >= _UNDAMPED * early)[swings].all())


def _directions(dim: int) -> Array:
    """Return the axes, and both diagonals between each axis and the next, cyclically."""
    axes, pairs = np.eye(dim), dim if dim > 2 else dim - 1
    first, second = axes[:pairs], np.roll(axes, -1, 0)[:pairs]
    return np.vstack([axes, (first + second) / 2, (first - second) / 2])


def own_drift(model: Model, x: Array) -> Array:
    """Return the drift at each particle, under the measure of its own system."""
    return model.drift(x, trusted_measure(x, NO_TIME, model.state_space)) + 0 * x


def moments(x: Array) -> Array:
    """Return the mean and the standard deviation of each coordinate."""
    return np.array([x.mean(axis=0), x.std(axis=0)])
