"""Where the nodes of a grid go: evenly in u(x) = Σ arcsinh((x − centre) / scale).

This is the sinh transformation, with one term for each place that needs nodes. Near such
a focus they are a fixed share of its scale apart, and elsewhere a fixed share of their
distance from it. The map is smooth, so the trapezoid rule in u converges geometrically
(Trefethen and Weideman, 2014).
"""

import math
from collections.abc import Iterable
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ..._inputs.arguments import Array
from ..._inputs.limits import require_within
from ..discrete import HUGE

# A scale is at least this share of its centre, or nodes would coincide as floats.
_LEAST_SCALE = 1e-11
# Sizes are rounded this far from round numbers, on which a law is likely to rest and
# would flicker between two grids.
_OFF_POWER, _OFF_HALF = 0.13, 0.4871
# A table with this spacing inverts u to three digits, and Newton's steps do the rest.
_TABLE_SPACING, _NEWTON_STEPS = 0.1, 3


def power_of_two(size: float) -> float:
    """Round a size down, so that a law that hardly changes keeps its grid."""
    return 2.0 ** math.floor(math.log2(size) + _OFF_POWER)


class Focus(NamedTuple):
    """A place that needs nodes."""

    centre: float
    scale: float

    def rounded(self) -> "Focus":
        scale = power_of_two(max(self.scale, _LEAST_SCALE * abs(self.centre), 1 / HUGE))
        steps = int(abs(self.centre) / scale + _OFF_HALF)
        return Focus(math.copysign(steps * scale, self.centre), scale)


def finest_scale(scale: float, foci: Iterable[Focus]) -> float:
    """Return the scale that even nodes must resolve. A focus spans twice its own."""
    return min([scale, *(2 * focus.scale for focus in foci)])


class Stretching(tuple[Focus, ...]):
    """The map u(x) of some foci."""

    @classmethod
    def around(cls, foci: Iterable[Focus]) -> "Stretching":
        """Take each focus in turn, unless those before it give it a quarter of its nodes."""
        kept = cls()
        for focus in foci:
            if not kept or kept.slope(focus.centre) > 4 * focus.scale:
                kept = cls([*kept, focus])
        return kept

    def u(self, x: Array | float) -> Array:
        return reduce(add, (np.arcsinh((x - centre) / scale) for centre, scale in self))

    def slope(self, x: Array | float) -> Array:
        """Return dx/du."""
        return 1 / reduce(add, (1 / np.hypot(x - c, scale) for c, scale in self))

    def span(self, low: float, high: float, du: float, margin: float = 0.0) -> range:
        """Return the k for which u = k du covers [low, high], and a `margin` in u."""
        first, last = (
            sum(math.asinh((x - c) / s) for c, s in self) for x in (low, high)
        )
        steps = range(
            math.floor((first - margin) / du), math.ceil((last + margin) / du) + 1
        )
        require_within(
            "stored_values", len(steps) * len(self), "Use particles from simulate"
        )
        return steps

    def nodes(self, low: float, high: float, du: float) -> Array:
        steps = self.span(low, high, du)
        return self.position(du * np.arange(steps.start, steps.stop))

    def position(self, u: Array) -> Array:
        """Return x at increasing values of u."""
        if len(self) == 1:
            return self[0].centre + self[0].scale * np.sinh(u)
        # Every term has passed its share of u by the farthest of these points.
        ends = [Stretching([focus]).position(u[[0, -1]] / len(self)) for focus in self]
        tables = [
            Stretching([focus]).nodes(np.min(ends), np.max(ends), _TABLE_SPACING)
            for focus in self
        ]
        table = np.unique(np.concatenate(tables))
        x = np.interp(u, self.u(table), table)
        for _ in range(_NEWTON_STEPS):
            x -= (self.u(x) - u) * self.slope(x)
        return x


def spacing(level: int) -> float:
    """Return the distance between nodes in the bulk of a law, as a share of its scale."""
    return 0.1 / 2**level
