"""A density on a tensor-product grid of one or two axes, and the adaptation of that grid.

Two error indicators steer it. The roughness, an eighth difference of the density, sets each
spacing. The share of the mass and variance in the last cell sets each open end. The error
that is stated comes from neither, but from the gaps between solutions on finer and finer grids.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._equations.domain import Space
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._inputs.limits import require_within
from ..._storage import Data, Stored
from .axis import ORDER, Axis

Answer = TypeVar("Answer")

# Each level has this many times the nodes along an axis, and so an eighth of the error.
REFINEMENT = 1.3
# What level 0 asks. Each level asks a decade more of the tails, until rounding would show.
_LEAST_SIZE, _ROUGHNESS, _TAIL, _LEAST_TAIL, _DECADE = 18, 1e-2, 1e-6, 1e-11, 10
# A grid is fitted in at most this many rounds. After the second number its box only grows,
# so that it cannot go round in a cycle.
_MOST_ROUNDS, _TRIMMED_ROUNDS = 40, 8
# The most nodes on the line, and in the plane with no, one and two axes that have a wall,
# whose matrices are full. They keep a factorisation within seconds, and under 1 GB.
_MOST_NODES = {1: (8192, 400), 2: (26_000, 9000, 3600)}
# A factorisation stores about this many times n^1.5 values for n nodes, by those walls.
_FILL = (12, 100, 400)
# An end that the law has reached moves out by between these shares of the box.
_WIDENING = (0.08, 0.5)
# A tail is heavy if it counts this many standard deviations out, on the line and in the
# plane, and takes this share of that way to fall a hundredfold. An exponential takes less.
_LONGEST_TAIL, _POWER_LAW = (200, 18), 0.35
# An end that the law has left moves in, to this many cells from the last node that counts.
_SPARE_CELLS = 1.5
# A grid is kept until one with this share of its nodes would do.
_WASTEFUL = 0.6
# A law on a circle can have many bumps, so its test functions have this many harmonics.
_HARMONICS = 8
# A law whose error may be above this is refused.
WORST_ERROR = 3e-3


class Unresolved(ConvergenceError):
    """No grid that is allowed holds the law."""


class Level(NamedTuple):
    """What is asked of a grid."""

    least_size: int
    roughness: float  # the mass that may be in waves of a few cells
    tail: float  # the share of the mass and the variance that may lie at an open end
    box: Array | None = None  # a low and a high for each axis, that it must cover

    @classmethod
    def of(cls, number: int, box: Array | None = None) -> "Level":
        """At level 0 a normal law has two nodes to a deviation, and moments good to 1e-4."""
        finer, tail = REFINEMENT**number, max(_TAIL / _DECADE**number, _LEAST_TAIL)
        return cls(round(_LEAST_SIZE * finer), _ROUGHNESS / finer**ORDER, tail, box)

    @property
    def tolerance(self) -> float:
        """The relative error of a step in time, which then adds less than the grid does."""
        return _DECADE * self.tail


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


@dataclass(frozen=True, eq=False)
class Density(Stored):
    """Masses `w` at the nodes of a grid. In the tails some are slightly negative."""

    grid: Grid
    w: Array

    def _to_data(self) -> Data:
        axes = [(a.domain, a.low, a.high, a.size) for a in self.grid.axes]
        return {"axes": axes, "w": self.w}

    def _from_data(self, data: Data) -> None:
        grid = object.__new__(Grid)  # whatever the limits are now, it opens
        vars(grid)["axes"] = tuple(Axis(*axis) for axis in data["axes"])
        vars(self).update(grid=grid, w=data["w"])

    def on(self, grid: Grid) -> "Density":
        w = self.grid.transfer(self.w, grid)
        return Density(grid, w / w.sum())

    def marginal(self, k: int) -> Array:
        masses = self.w.reshape(self.grid.shape)
        return masses if masses.ndim == 1 else masses.sum(axis=1 - k)

    @cached_property
    def bulk(self) -> tuple[Array, Array]:
        """The means and standard deviations. On a circle they are about the mean direction."""
        centres, widths = [], []
        for k, axis in enumerate(self.grid.axes):
            x, w = axis.nodes, self.marginal(k)
            centre = w @ x
            if axis.domain.is_periodic:
                turn = 2 * math.pi / axis.domain.width
                centre = np.angle(w @ np.exp(1j * turn * x)) / turn
            cells = axis.domain.shortest(x - centre) / axis.spacing
            centres.append(centre)
            # A point mass counts as half a cell wide.
            widths.append(axis.spacing * math.sqrt(max(float(w @ cells**2), 1 / 4)))
        return np.array(centres), np.array(widths)

    def test_functions(self, x: Array) -> Array:
        """Return, as rows, the first two powers of each coordinate, waves, and products.

        They are in this law's standard deviations. Their means tell nearby laws apart.
        """
        rows, firsts = [], []
        for axis, y, centre, width in zip(self.grid.axes, x.T, *self.bulk, strict=True):
            z = (y - centre) / width
            powers, angles = [z, z * z], np.outer([1, 2], z)
            firsts.append([z])
            if axis.domain.is_periodic:
                turn = 2 * math.pi * width / axis.domain.width
                powers = [np.sin(turn * z) / turn, 2 * (1 - np.cos(turn * z)) / turn**2]
                angles = np.outer(np.arange(1, _HARMONICS + 1), turn * z)
                firsts[-1] = [powers[0], np.cos(turn * z)]
            rows += [*powers, *np.sin(angles), *np.cos(angles)]
        if len(firsts) > 1:
            rows += [a * b for a in firsts[0] for b in firsts[1]]
        return np.array(rows)

    @cached_property
    def tests(self) -> Array:
        return self.test_functions(self.grid.points)

    def gap(self, other: "Density") -> float:
        """Return the most by which the mean of a test function differs under `other`."""
        theirs = self.test_functions(other.grid.points) @ other.w
        return float(np.abs(self.tests @ self.w - theirs).max())

    def roughness(self, k: int) -> float:
        """Return the mass in waves of a few cells along axis `k`."""
        grid = self.grid
        values = (self.w / grid.volumes).reshape(grid.shape)
        waves = grid.along(k, grid.axes[k].stencils.high_pass, values)
        return float(np.abs(waves).ravel() @ grid.volumes)

    def at_ends(self, k: int) -> Array:
        """Return the share of mass and variance in the first and last cell, where open."""
        axis = self.grid.axes[k]
        last = np.abs(axis.nodes - [[axis.low], [axis.high]]) < axis.spacing
        return np.abs(last @ self._loads[k]) * axis.open_ends

    def fits(self, level: Level) -> bool:
        return all(
            self.roughness(k) <= level.roughness
            and self.at_ends(k).max() <= self._negligible(k, level)
            and (level.box is None or axis.covers(*level.box[k]))
            for k, axis in enumerate(self.grid.axes)
        )

    def fitting_grid(self, level: Level, may_trim: bool = True) -> Grid:
        """Return a grid that is nearer to what `level` asks, or this one if it will do."""
        axes = []
        for k, axis in enumerate(self.grid.axes):
            # Aim at a third of the roughness, so that a changing law keeps its grid a while.
            finer = (3 * self.roughness(k) / level.roughness) ** (1 / ORDER)
            spacing = axis.spacing / min(max(finer, 1 / 2), 2)
            axes.append(self.fitting_axis(k, level, spacing, may_trim))
        is_lean = math.prod(axis.size for axis in axes) > _WASTEFUL * self.grid.size
        is_kept = (is_lean or not may_trim) and self.fits(level)
        try:
            return self.grid if is_kept else Grid(tuple(axes))
        except Unresolved:
            for k in range(len(axes)):  # a long tail may be why the grid is too large
                if self.at_ends(k).max() > self._negligible(k, level):
                    self._require_light_tail(k, _LONGEST_TAIL[1] / 2)
            raise

    def fitting_axis(
        self, k: int, level: Level, spacing: float, may_trim: bool
    ) -> Axis:
        """Return an axis whose ends are where the tails should be negligible."""
        axis = self.grid.axes[k]
        low, high = (self._fitting_end(k, side, level, may_trim) for side in (0, 1))
        if level.box is not None and not axis.domain.is_periodic:
            low, high = min(low, level.box[k, 0]), max(high, level.box[k, 1])
        # Gauss's nodes crowd at the wall, so a longer tail needs few more.
        if axis.has_wall:
            spacing *= math.sqrt(max((high - low) / (axis.high - axis.low), 1))
        return Axis.covering(axis.domain, low, high, spacing, level.least_size)

    def _fitting_end(self, k: int, side: int, level: Level, may_trim: bool) -> float:
        """Move the low (0) or high (1) end in past an empty stretch, or out along a tail."""
        axis = self.grid.axes[k]
        load = np.abs(self._loads[k]) * axis.spacing / axis.weights
        end, outwards = (axis.high, 1) if side else (axis.low, -1)
        last, negligible = self.at_ends(k)[side], self._negligible(k, level)
        if last <= negligible:
            held = axis.nodes[load >= min(negligible / _DECADE, load.max())][-side]
            spare = max(abs(end - held) - _SPARE_CELLS * axis.spacing, 0)
            return end - outwards * spare * (may_trim and not axis.domain.is_periodic)
        # The tail is taken to go on falling as it has over its last two decades.
        decades = abs(
            end - axis.nodes[load >= min(_DECADE**2 * last, load.max())][-side]
        )
        if decades > _POWER_LAW * abs(end - self.bulk[0][k]):
            self._require_light_tail(k, _LONGEST_TAIL[len(self.grid.axes) - 1])
        width = axis.high - axis.low
        more = decades * math.log10(_DECADE * last / negligible) / 2
        return end + outwards * width * float(np.clip(more / width, *_WIDENING))

    def _require_light_tail(self, k: int, longest: float) -> None:
        reach = (
            np.abs(self.grid.axes[k].nodes - self.bulk[0][k]).max() / self.bulk[1][k]
        )
        if reach > longest:
            raise Unresolved(
                f"Coordinate {k} has a tail too heavy for a grid, or escapes: its mass "
                f"still counts {reach:.0f} standard deviations out."
            )

    @cached_property
    def _loads(self) -> list[Array]:
        """For each axis, each node's share of the mass and the variance."""
        return [
            self.marginal(k)
            * (1 + ((axis.nodes - self.bulk[0][k]) / self.bulk[1][k]) ** 2)
            for k, axis in enumerate(self.grid.axes)
        ]

    def _negligible(self, k: int, level: Level) -> float:
        # Negative masses show the size of the grid's own ripples, which are no tail.
        return max(level.tail, -2 * self._loads[k].min())


def fitted(
    solve: Callable[[Grid], Density], grid: Grid, level: Level, may_trim: bool = True
) -> Density:
    """Solve on `grid`, and again on better ones until the answer fits its grid."""
    for attempt in range(_MOST_ROUNDS):
        density = solve(grid)
        grid = density.fitting_grid(level, may_trim and attempt < _TRIMMED_ROUNDS)
        if grid is density.grid:
            return density
    raise Unresolved(
        "The law spreads over every box: its tails are heavy, or it escapes."
    )


def pairs(columns: list[Array]) -> Array:
    """Return every choice of one entry from each column, as rows."""
    return np.stack(np.meshgrid(*columns, indexing="ij"), -1).reshape(-1, len(columns))


def product(factors: list[Array]) -> Array:
    return reduce(np.multiply.outer, factors).ravel()


def refined(
    answers: Iterator[Answer],
    gap: Callable[[Answer, Answer], Any],
    aim: float,
    least_gaps: int,
) -> tuple[Answer, Any]:
    """Take `answers` on finer grids until two agree. Return the last, and its error.

    If the grids run out after `least_gaps` comparisons, a tolerable error will do.
    """
    fine, gaps = next(answers), []
    try:
        for answer in answers:
            gaps.append(gap(answer, fine))
            fine = answer
            if np.max(gaps[-1]) <= aim:
                break
    except Unresolved:
        if len(gaps) < least_gaps or _error_bound(gaps, aim).max() > WORST_ERROR:
            raise
    return fine, _error_bound(gaps, aim)


def _error_bound(gaps: list[Any], aim: float) -> Any:
    """Return a bound from the gaps between successive grids.

    Once the aim is met, the last gap is mostly the coarser grid's error. Otherwise the
    convergence is slow, and may be uneven. At first order, the error is 3.3 gaps.
    """
    return np.where(gaps[-1] <= aim, gaps[-1], 4 * np.max(gaps[-2:], axis=0))
