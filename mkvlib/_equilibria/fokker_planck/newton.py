"""An equilibrium from a density near it: Newton's method for A(w) w = 0.

The Jacobian is kept for as long as the steps shrink quickly, which is the chord method
(Kelley, *Iterative Methods for Linear and Nonlinear Equations*, 1995).
"""

from collections.abc import Callable

import numpy as np

from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._laws.fokker_planck.density import Density, fitted
from ..._laws.fokker_planck.linearised import Linearised
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..._laws.fokker_planck.tensor_grid import Grid, Level
from ..._laws.refinement import Unresolved
from .neutral import Neutral

# Newton's steps are measured by the mass that they move. It stops when the next should
# be below the first, or when they are below the second and rounding keeps them there.
_CONVERGED, _STALLED = 1e-10, 1e-6
# The Jacobian is renewed after a step above the first, or one that shrank by less than
# the second.
_LARGE_STEP, _SLOW = 0.05, 0.1
_MOST_STEPS = 20
_FORCING = 1e-4  # each step is solved for to this share


class NoRoot(Unresolved):
    """Newton's method did not converge."""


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
