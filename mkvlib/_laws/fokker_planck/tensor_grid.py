"""A tensor-product grid of one or two axes, and the levels of accuracy asked of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._equations.domain import Space
from ..._inputs.arguments import Array
from ..._inputs.limits import require_within
from ..refinement import SLOW_CONVERGENCE, Refinement, Unresolved
from .axis import ORDER, Axis

# Each level has this many times the nodes along an axis, and so an eighth of the error.
REFINEMENT = 1.3
# What level 0 asks. Each level asks a decade more of the tails, until rounding would show.
_LEAST_SIZE, _ROUGHNESS, _TAIL, _LEAST_TAIL, DECADE = 18, 1e-2, 1e-6, 1e-11, 10
# The most nodes on the line, and in the plane with no, one and two axes that have a wall,
# whose matrices are full. They keep a factorisation within seconds, and under 1 GB.
_MOST_NODES = {1: (8192, 400), 2: (26_000, 9000, 3600)}
# A factorisation stores about this many times n^1.5 values for n nodes, by those walls.
_FILL = (12, 100, 400)
# A law whose error may be above this is refused.
WORST_ERROR = 3e-3


class Level(NamedTuple):
    """What is asked of a grid."""

    least_size: int
    roughness: float  # the mass that may be in waves of a few cells
    tail: float  # the share of the mass and the variance that may lie at an open end
    box: Array | None = None  # a low and a high for each axis, that it must cover

    @classmethod
    def of(cls, number: int, box: Array | None = None) -> "Level":
        """At level 0 a normal law has two nodes to a deviation, and moments good to 1e-4."""
        finer, tail = REFINEMENT**number, max(_TAIL / DECADE**number, _LEAST_TAIL)
        return cls(round(_LEAST_SIZE * finer), _ROUGHNESS / finer**ORDER, tail, box)

    @property
    def tolerance(self) -> float:
        """The relative error of a step in time, which then adds less than the grid does."""
        return DECADE * self.tail


@dataclass(frozen=True)
class Grid:
    """All pairs of nodes, with the last coordinate running fastest."""

    axes: tuple[Axis, ...]

    def __post_init__(self) -> None:
        walls = sum(axis.has_wall for axis in self.axes)
        if self.size > _MOST_NODES[len(self.axes)][walls]:
            raise Unresolved(
                f"The law needs a grid of more than {self.label} nodes: it has features too "
                "thin for its extent, as when the noise is weak or does not spread it in "
                "every direction, or a coefficient jumps."
            )
        stored = _FILL[walls] * self.size**1.5
        require_within("stored_values", stored, "Use particles in place of a grid")

    @property
    def label(self) -> str:
        return " × ".join(map(str, self.shape))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def spacings(self) -> Array:
        return np.array([axis.spacing for axis in self.axes])

    @cached_property
    def points(self) -> Array:
        return pairs([axis.nodes for axis in self.axes])

    @cached_property
    def volumes(self) -> Array:
        """The quadrature weight of each node, in mean cells."""
        return pairs([axis.weights / axis.spacing for axis in self.axes]).prod(axis=1)

    def refined(self, factor: float = REFINEMENT) -> "Grid":
        return Grid(tuple(axis.resized(factor) for axis in self.axes))

    def widened(self, share: float) -> "Grid":
        """Return this grid with each open end moved out by a `share` of the box."""
        reaches = [share * (axis.high - axis.low) for axis in self.axes]
        return Grid(
            tuple(
                Axis.covering(a.domain, a.low - by, a.high + by, a.spacing, a.size)
                for a, by in zip(self.axes, reaches, strict=True)
            )
        )

    def shifted(self, shift: Array) -> "Grid":
        return Grid(
            tuple(
                replace(axis, low=axis.low + by, high=axis.high + by)
                for axis, by in zip(self.axes, shift.tolist(), strict=True)
            )
        )

    def moved_to(self, space: Space) -> "Grid":
        """Return this grid with its walls and periods where `space` has them."""
        axes = tuple(axis.moved_to(space.axis(k)) for k, axis in enumerate(self.axes))
        return self if axes == self.axes else Grid(axes)

    def wave(self, k: int) -> Array:
        """Return at each node the complex wave whose period is the length of axis `k`."""
        axis = self.axes[k]
        return np.exp(2j * np.pi * self.points[:, k] / (axis.high - axis.low))

    def along(self, k: int, matrix: Any, values: Array) -> Array:
        """Apply `matrix` along axis `k` of `values`, which has one axis for each of ours."""
        return matrix @ values if k == 0 else (matrix @ values.T).T

    def transfer(self, masses: Array, other: "Grid") -> Array:
        """Return signed `masses` on the nodes of `other`."""
        masses = masses.reshape(self.shape)
        for k, (old, new) in enumerate(zip(self.axes, other.axes, strict=True)):
            masses = masses if old == new else self.along(k, old.transfer(new), masses)
        return masses.ravel()


def refinement(levels: Sequence[int], aim: float) -> Refinement:
    """Return the refinement that, if the grids run out, settles for `WORST_ERROR`."""
    return Refinement(levels, aim, WORST_ERROR / SLOW_CONVERGENCE)


def pairs(columns: list[Array]) -> Array:
    """Return every choice of one entry from each column, as rows."""
    return np.stack(np.meshgrid(*columns, indexing="ij"), -1).reshape(-1, len(columns))


def product(factors: list[Array]) -> Array:
    return reduce(np.multiply.outer, factors).ravel()
