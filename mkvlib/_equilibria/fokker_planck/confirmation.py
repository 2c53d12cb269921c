"""From a root on a coarse grid to a `Law`: grid refinement, and then two checks.

One is the weak residual. The other asks whether the law may be that of one well only.
"""

import warnings
from typing import NamedTuple

import numpy as np

from mkvlib._inputs.arguments import Array

from ..._equations.model import Model
from ..._inputs.errors import AccuracyWarning, ConvergenceError
from ..._laws.fokker_planck.axis import ORDER, Axis
from ..._laws.fokker_planck.density import Density
from ..._laws.fokker_planck.density_measure import DensityMeasure
from ..._laws.fokker_planck.grid_law import PlanarDensity, as_law
from ..._laws.fokker_planck.linearised import Linearised
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..._laws.fokker_planck.tensor_grid import (
    REFINEMENT,
    WORST_ERROR,
    Grid,
    Level,
    product,
    refinement,
)
from ..._laws.law import Law
from ..._laws.refinement import Unresolved
from ..grid_check import weak_residual
from .neutral import Neutral
from .newton import solve, speed
from .rest_points import Wells

_MOST_GRIDS = 20
_TAIL_PER_GAP = 0.01  # the share of the aim that the ends of a grid may hold
# The gap between two grids that ends their refinement, on the line and in the plane. The
# finer grid's own error is some eight times smaller.
_AIM = (1e-8, 5e-6)
# A law's roughness is about this many times its error, which guides the refinement.
_ROUGHNESS_PER_GAP = 10
# The weak residual, as a share of its terms, above which a law is refused.
_WORST_RESIDUAL = 3e-3
# A difference is real, and not the grid's doing, beyond this many times the stated error.
MARGIN = 10
_DISAGREE = "The finest grids disagree about the law, by {:.1g} of its width."


class Travels(ConvergenceError):
    """The law keeps its shape, but moves along a symmetry."""


class Equilibrium(NamedTuple):
    density: Density
    error: float


def refine(
    model: Model, density: Density, neutral: Neutral, box: Array | None = None
) -> Equilibrium:
    """Solve on ever finer grids until two agree. They cover `box`, or else the tails."""
    aim = _AIM[model.dim - 1]
    wells = Wells.of(model, density).box if box is None else None
    level = Level(0, _ROUGHNESS_PER_GAP * aim, _TAIL_PER_GAP * aim, wells)

    def solve_finer(_: int, coarser: Density | None) -> Density:
        if coarser is None:
            return density
        return solve(model, coarser.on(_finer(coarser, level, box)), neutral)

    grids = refinement(range(_MOST_GRIDS), aim)
    _, density, _, gap = next(grids.agreements(solve_finer, Density.gap, _DISAGREE))
    error = float(gap) + sum(density.at_ends(k).sum() for k in range(model.dim))
    if not neutral.is_empty and speed(model, density) > max(aim, MARGIN * error):
        raise Travels(
            "The law oscillates: it keeps its shape, but travels round for ever."
        )
    if error > WORST_ERROR:
        raise Unresolved(_DISAGREE.format(error))
    return Equilibrium(density, error)


def _finer(density: Density, level: Level, box: Array | None) -> Grid:
    """Return a grid one or two levels finer, so that a gap always compares two spacings."""
    axes = []
    for k, axis in enumerate(density.grid.axes):
        needed = (density.roughness(k) / level.roughness) ** (1 / ORDER)
        spacing = axis.spacing / np.clip(needed, REFINEMENT, REFINEMENT**2)
        if box is None or axis.domain.is_periodic:
            axes.append(density.fitting_axis(k, level, spacing, may_trim=True))
        else:
            low, high = box[k]
            axes.append(Axis.covering(axis.domain, low, high, spacing, axis.size))
    return Grid(tuple(axes))


def checked_law(model: Model, found: Equilibrium, what: str, more: str = "") -> Law:
    """Return the `Law`, once it has passed a check that shares no matrix and no node."""
    x, w = PlanarDensity(found.density).on_finer_nodes(REFINEMENT)
    x, mu = model.state_space.fold(x), DensityMeasure(model, found.density)
    residual = weak_residual(model, x, w, mu, waves=(1,)).size
    if residual > _WORST_RESIDUAL + MARGIN * found.error:
        raise Unresolved(
            f"The law on the grid fails its check, by {residual:.0e}: a coefficient has "
            "a feature between the nodes."
        )
    if doubt := _doubt(model, found):
        warnings.warn(doubt, AccuracyWarning, stacklevel=4)
        more = f"{more} {doubt}"
    check = f" Under the generator, test functions balance within {residual:.0e}."
    return as_law(found.density, model, what, found.error, check + more)


def _doubt(model: Model, found: Equilibrium) -> str:
    """Say why the law may be that of one well only, if there is a reason."""
    density, grid = found.density, found.density.grid
    wells = Wells.of(model, density)
    if len(wells.outside):
        return (
            f"The drift does not lead back from x = {wells.outside[0]}, outside the grid. "
            "So this may be the law within one well, which particles leave only rarely."
        )
    if len(wells.attractors) < 2:
        return ""
    linearised = Linearised(FokkerPlanck(model, grid), density.w)
    for well in wells.attractors:
        # With the measure frozen, a particle from any well should end with the same law.
        start = product(
            [
                a.interpolation(x[None]).toarray()[0]
                for a, x in zip(grid.axes, well, strict=True)
            ]
        )
        if not density.gap(Density(grid, linearised.stationary(start))) < WORST_ERROR:
            return (
                f"A particle leaves the well at x = {well} too rarely for a grid to tell. So "
                "the share of each well may be wrong, and this law only a long pause."
            )
    return ""
