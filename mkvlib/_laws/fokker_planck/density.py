"""A density on a tensor-product grid, and the adaptation of that grid to it.

Two error indicators steer it. The roughness, an eighth difference of the density, sets each
spacing. The share of the mass and variance in the last cell sets each open end. The error
that is stated comes from neither, but from the gaps between solutions on finer grids.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mkvlib._inputs.arguments import Array

from ..._equations.domain import Space
from ..._equations.model import Model
from ..._equations.probing import require_fit_for_grids
from ..._equations.scales import location
from ..._storage import Data, Stored
from ..moments import moment_functions
from ..refinement import Unresolved
from .axis import ORDER, Axis
from .tensor_grid import DECADE, Grid, Level

# A grid is fitted in at most this many rounds. After the second number its box only grows,
# so that it cannot go round in a cycle.
_MOST_ROUNDS, _TRIMMED_ROUNDS = 40, 8
# An end that the law has reached moves out by between these shares of the box.
_WIDENING = np.array([0.08, 0.5])
# A tail is heavy if it counts this many standard deviations out, on the line and in the
# plane, and takes this share of that way to fall a hundredfold. An exponential takes less.
_LONGEST_TAIL, _POWER_LAW = (200, 18), 0.35
# An end that the law has left moves in, to this many cells from the last node that counts.
_SPARE_CELLS = 1.5
# A grid is kept until one with this share of its nodes would do.
_WASTEFUL = 0.6
_WAVES = (
    4  # in the moments. A grid of high order resolves shorter ones than a Markov chain
)
_PROBES = 7  # points at which the coefficients are tried for slips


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
            centres.append(location(x, w, Space([axis.domain])))
            cells = axis.domain.shortest(x - centres[-1]) / axis.spacing
            # A point mass counts as half a cell wide.
            widths.append(axis.spacing * math.sqrt(max(float(w @ cells**2), 1 / 4)))
        return np.array(centres), np.array(widths)

    def test_functions(self, x: Array) -> Array:
        """Return, as rows, each coordinate's `moment_functions` at `x`, and some products."""
        rows = [
            moment_functions(y, centre, width, axis.domain, _WAVES)
            for axis, y, centre, width in zip(
                self.grid.axes, x.T, *self.bulk, strict=True
            )
        ]
        if len(rows) > 1:  # of the first odd function and the first even wave of each
            rows.append(np.array([a * b for a in rows[0][:3:2] for b in rows[1][:3:2]]))
        return np.concatenate(rows)

    @cached_property
    def tests(self) -> Array:
        return self.test_functions(self.grid.points)

    def gap(self, other: "Density") -> float:
        """Return the most by which the mean of a test function differs under `other`."""
        theirs = self.test_functions(other.grid.points) @ other.w
        return float(np.abs(self.tests @ self.w - theirs).max())

    def require_usable(self, model: Model, t: float) -> None:
        """Refuse coefficients that would take the nodes for particles."""
        centre, width = self.bulk
        z = np.random.default_rng(0).uniform(-1, 1, (_PROBES, model.dim))
        x = model.state_space.fold(centre + width * z)
        require_fit_for_grids(model, x, x, t)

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
        return self.grid if is_kept else Grid(tuple(axes))

    def fitting_axis(
        self, k: int, level: Level, spacing: float, may_trim: bool
    ) -> Axis:
        """Return an axis whose ends are where the tails should be negligible."""
        axis = self.grid.axes[k]
        low, high = (self._fitting_end(k, side, level, may_trim) for side in (0, 1))
        if level.box is not None and not axis.domain.is_periodic:
            low, high = min(low, level.box[k, 0]), max(high, level.box[k, 1])
        return Axis.covering(axis.domain, low, high, spacing, level.least_size)

    def _fitting_end(self, k: int, side: int, level: Level, may_trim: bool) -> float:
        """Move the low (0) or high (1) end in past an empty stretch, or out along a tail."""
        axis = self.grid.axes[k]
        load = np.abs(self._loads[k]) * axis.spacing / axis.weights
        end, outwards = (axis.high, 1) if side else (axis.low, -1)
        last, negligible = self.at_ends(k)[side], self._negligible(k, level)
        if last <= negligible:
            held = axis.nodes[load >= min(negligible / DECADE, load.max())][-side]
            spare = max(abs(end - held) - _SPARE_CELLS * axis.spacing, 0)
            return end - outwards * spare * (may_trim and not axis.domain.is_periodic)
        # The tail is taken to go on falling as it has over its last two decades.
        decades = abs(
            end - axis.nodes[load >= min(DECADE**2 * last, load.max())][-side]
        )
        if decades > _POWER_LAW * abs(end - self.bulk[0][k]):
            self._require_light_tail(k)
        more = decades * math.log10(DECADE * last / negligible) / 2
        return end + outwards * np.clip(more, *_WIDENING * (axis.high - axis.low))

    def _require_light_tail(self, k: int) -> None:
        reach = (
            np.abs(self.grid.axes[k].nodes - self.bulk[0][k]).max() / self.bulk[1][k]
        )
        if reach > _LONGEST_TAIL[len(self.grid.axes) - 1]:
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
