"""An equilibrium from a density near it: Newton's method for A(w) w = 0, and finer grids.

The Jacobian is kept for as long as the steps shrink quickly, which is the chord method
(Kelley, *Iterative Methods for Linear and Nonlinear Equations*, 1995).
"""

import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._inputs.errors import AccuracyWarning, ConvergenceError
from ..._laws.fokker_planck.axis import ORDER, Axis
from ..._laws.fokker_planck.grid_law import PlanarDensity, as_law
from ..._laws.fokker_planck.operator import DensityMeasure, FokkerPlanck, Linearised
from ..._laws.fokker_planck.tensor_grid import (
    REFINEMENT,
    WORST_ERROR,
    Density,
    Grid,
    Level,
    Unresolved,
    fitted,
    product,
    refined,
)
from ..._laws.law import Law
from ..weak_form import TestFunctions, generator_values
from .neutral import Neutral
from .rest_points import Wells

# Newton's steps are measured by the mass that they move. It stops when the next should
# be below the first, or when they are below the second and rounding keeps them there.
_CONVERGED, _STALLED = 1e-10, 1e-6
# The Jacobian is renewed after a step above the first, or one that shrank by less than
# the second.
_LARGE_STEP, _SLOW = 0.05, 0.1
_MOST_STEPS = _MOST_GRIDS = 20
# Each step is solved for to this share, and the ends of a grid hold this share of the aim.
_FORCING, _TAIL_PER_GAP = 1e-4, 0.01
# The gap between two grids that ends their refinement, on the line and in the plane. The
# finer grid's own error is some eight times smaller.
_AIM = (1e-8, 5e-6)
# A law's roughness is about this many times its error, which guides the refinement.
_ROUGHNESS_PER_GAP = 10
# The weak residual, as a share of its terms, above which a law is refused.
_WORST_RESIDUAL = 3e-3
# A difference is real, and not the grid's doing, beyond this many times the stated error.
MARGIN = 10


class NoRoot(Unresolved):
    """Newton's method did not converge."""


class Travels(ConvergenceError):
    """The law keeps its shape, but moves along a symmetry."""


class Equilibrium(NamedTuple):
    density: Density
    error: float


def iterate(linearise: Callable[[Array], Callable[[Array], Array]], u: Array) -> Array:
    """Return the root near `u`. `linearise(u)` gives the map from a point to its step."""
    step, last = linearise(u), np.inf
    for _ in range(_MOST_STEPS):
        change = step(u)
        u, size = u + change, np.abs(change).sum()
        shrinking = size / last if last < np.inf else 1.0
        if size * shrinking <= _CONVERGED or (size <= _STALLED and size > last / 2):
            return u
        # It diverges if a step doubles, or is twice the distance between any two laws.
        if not size < 2 * min(last, 2):
            break
        if size > _LARGE_STEP or size > _SLOW * last:
            step = linearise(u)
        last = size
    raise NoRoot(
        "Newton's method does not converge on the grid. The model may be at a "
        "bifurcation, or have wells between which a particle hops too rarely to resolve."
    )


class Newton:
    """Newton's step for one model on one grid, bordered by what is `neutral`."""

    def __init__(self, operator: FokkerPlanck, neutral: Neutral, w: Array) -> None:
        self.operator, self.neutral = operator, neutral
        self.linearised = Linearised(operator, w)
        density = Density(operator.grid, w)
        self.rate = operator.rates(density, self.linearised.coefficients).max()

    def border(self, w: Array) -> tuple[Array, Array, Array]:
        columns, rows, missing = self.neutral.border(self.operator, w, self.rate)
        return columns, np.hstack([rows, np.zeros((len(rows),) * 2)]), missing

    def solve(self, w: Array) -> Array:
        """Return the step, followed by the speed along each neutral direction."""
        linearised = self.linearised
        rates = (
            linearised.coefficients
            if w is linearised.w
            else self.operator.coefficients(w)
        )
        try:
            return linearised.solve(
                self.operator.apply(rates, w),
                self.border(w),
                _FORCING,
                _CONVERGED / np.sqrt(len(w)),
            )
        except np.linalg.LinAlgError:
            return np.full(len(w), np.nan)

    def __call__(self, w: Array) -> Array:
        return self.solve(w)[: len(w)]


def solve(model: Model, density: Density, neutral: Neutral) -> Density:
    """Return the equilibrium near `density`, on its grid. It may travel: see `speed`."""
    operator = FokkerPlanck(model, density.grid)
    return Density(
        density.grid, iterate(lambda w: Newton(operator, neutral, w), density.w)
    )


def solve_fitted(
    model: Model, density: Density, neutral: Neutral, level: Level
) -> Density:
    def on(grid: Grid) -> Density:
        nonlocal density
        density = solve(model, density.on(grid), neutral)
        return density

    return fitted(on, density.grid, level)


def speed(model: Model, density: Density) -> float:
    """Return how fast a law changes, against the speed of its particles."""
    operator = FokkerPlanck(model, density.grid)
    rates = operator.coefficients(density.w)
    change = density.tests @ operator.apply(rates, density.w)
    return float(np.abs(change).max() / operator.rates(density, rates).max())


def refine(
    model: Model, density: Density, neutral: Neutral, box: Array | None = None
) -> Equilibrium:
    """Solve on ever finer grids until two agree. They cover `box`, or else the tails."""
    aim = _AIM[model.dim - 1]
    wells = Wells.of(model, density).box if box is None else None
    level = Level(0, _ROUGHNESS_PER_GAP * aim, _TAIL_PER_GAP * aim, wells)

    def solutions(density: Density) -> Iterator[Density]:
        for _ in range(_MOST_GRIDS):
            yield density
            density = solve(model, density.on(_finer(density, level, box)), neutral)

    # The first density may be only a guess, so one gap alone says nothing of the grids.
    density, gap = refined(solutions(density), Density.gap, aim, least_gaps=2)
    error = float(gap) + sum(density.at_ends(k).sum() for k in range(model.dim))
    if not neutral.is_empty and speed(model, density) > max(aim, MARGIN * error):
        raise Travels(
            "The law oscillates: it keeps its shape, but travels round for ever."
        )
    if error > WORST_ERROR:
        raise Unresolved("The finest grids disagree about the law.")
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
    """Return the `Law`, once it has passed a check that uses none of the grid's matrices."""
    if (
        residual := _weak_residual(model, found.density)
    ) > _WORST_RESIDUAL + MARGIN * found.error:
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
        if (
            not density.gap(Density(grid, linearised.stationary(start)))
            < _WORST_RESIDUAL
        ):
            return (
                f"A particle leaves the well at x = {well} too rarely for a grid to tell. So "
                "the share of each well may be wrong, and this law only a long pause."
            )
    return ""


def _weak_residual(model: Model, density: Density) -> float:
    """Return the largest ∫ Lφ dπ over test functions φ, against ∫ |Lφ| dπ, on other nodes."""
    x, w = PlanarDensity(density).on_finer_nodes(REFINEMENT)
    x = model.state_space.fold(x)
    tests = TestFunctions(x, w, model.state_space, waves=(1,))
    terms = w[:, None] * generator_values(
        model, x, DensityMeasure(model, density), tests
    )
    gross = np.abs(terms).sum(axis=0)
    # A function that the generator all but annihilates is judged against the others.
    gross = np.maximum(gross, _WORST_RESIDUAL * gross.max())
    return float((np.abs(terms.sum(axis=0)) / gross).max())
