"""The invariant law in one dimension that an initial condition reaches, on grids.

1. `arrival` follows the law in time until it nearly rests, by `pseudo_transient`
   continuation. That chooses among several invariant laws, and finds the `constraints`.
2. `picard` then solves the `self_consistency` equation μ = T(μ).
3. Its grids are refined until two agree, and `grid_check` tests the answer.
"""

from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.initial_condition import InitialCondition
from ..._equations.model import Model
from ..._inputs.errors import ConvergenceError
from ..._laws.discrete import DiscreteLaw
from ..._laws.line.distance import relative_distance
from ..._laws.line.thin_features import caveat
from ..._laws.refinement import Agreement, Refinement
from ..._schemes import EULER, Scheme
from ..grid_check import weak_residual
from .arrival import Arrival, equation_arrival, scheme_arrival
from .constraints import Constraints, slip
from .self_consistency import SCAN_SIZE, FixedPoint, SelfConsistency, Step
from .stationary_vector import require_no_overshoot

# Each level halves the spacing. The gaps are in W₂, as shares of the law's width.
_GRIDS = Refinement(range(6), aim=2e-4, accepted=2e-3, costly=3)
# The weak residual that rounding and the check's own differences explain, and the most
# that any grid may be forgiven.
_BALANCED, _WORST_BALANCE = 1e-6, 1e-2
# The check forgives these multiples of the gap between grids, of its own quadrature's
# error and of the grid's error in a law's speed, since a test function magnifies each.
_PER_GAP, _PER_QUADRATURE, _PER_SPEED_ERROR = 4, 2, 10
_MOST_CHECKS = 3  # on ever finer grids: if all fail, the grids are not to blame
_BESIDE = 0.37  # of a length: no round share, which could land on another resting point

_ROUGH = (
    "No grid holds the invariant law: the finest grids disagree by {:.2g} of its width, "
    "so it or the coefficients are too rough. Use particles from simulate."
)
_UNBALANCED = (
    "The search for an invariant law did not settle: it fails its check, since a test "
    "function still changes by {:.2g} of its gross change. The law probably drifts or "
    "rotates for ever: follow it with evolve_law."
)


class Solution(NamedTuple):
    law: DiscreteLaw
    coarser: DiscreteLaw  # on a grid with half the nodes, which shows the grid's error
    method: str


class LineSolver:
    """Invariant laws of one model from one initial condition, which is followed once."""

    @np.errstate(all="ignore")
    def __init__(self, model: Model, start: InitialCondition) -> None:
        self.problem = SelfConsistency(model, start)
        self.arrival = equation_arrival(self.problem)

    @np.errstate(all="ignore")
    def solve(
        self, h: float | None = None, scheme: Scheme = EULER, least_level: int = 1
    ) -> Solution:
        """Return the invariant law of the equation, or with `h` that of the scheme."""
        problem, step = self.problem, None if h is None else Step(scheme, h)
        arrival = scheme_arrival(problem, self.arrival, step) if step else self.arrival
        (coarse, fine, gap, _), residual = self._checked(arrival, step, least_level)
        if step:
            require_no_overshoot(
                problem.operator(scheme), step.h, problem.freeze(fine.law)
            )
        owner = f"the {scheme.name} scheme with h={h:g}" if step else "the equation"
        return Solution(
            fine.law,
            coarse.law,
            f"The invariant law of {owner}"
            f"{' up to a rotation' if arrival.constraints.order else ''}, on a grid, whose "
            f"error is about {max(gap, arrival.doubt):.0e} of its width. Under "
            f"{'one step' if step else 'the generator'}, test functions balance to "
            f"{residual:.0e} of their gross change. {caveat(SCAN_SIZE)}",
        )

    def _checked(
        self, arrival: Arrival, step: Step | None, least_level: int
    ) -> tuple[Agreement[FixedPoint], float]:
        """Return the first two laws that agree and pass the check, and its residual."""

        def solve(level: int, coarser: FixedPoint | None) -> FixedPoint:
            guess = coarser.law if coarser else arrival.law
            if arrival.is_split:
                return FixedPoint(guess, guess)
            return self.problem.solve(guess, arrival.constraints, level, step)

        grids = _GRIDS._replace(levels=_GRIDS.levels[least_level - 1 :])
        agreements = grids.agreements(
            solve, lambda coarse, fine: relative_distance(coarse.law, fine.law), _ROUGH
        )
        for found in islice(agreements, _MOST_CHECKS):
            residual, allowed = self._check(found, arrival.constraints, step)
            if residual <= allowed:
                return found, residual
        raise ConvergenceError(_UNBALANCED.format(residual))

    def _check(
        self, found: Agreement[FixedPoint], held: Constraints, step: Step | None
    ) -> tuple[float, float]:
        """Return how fast the law still changes, and how much of that the grid explains."""
        problem, (law, state) = self.problem, found.fine
        if not step and held.place is not None and not held.order:
            # The phase condition would hold a travelling wave still, however slow. On the
            # line the mean drift is the equation's speed exactly, so it is the sharper test.
            speeds = [slip(problem.freeze(each)) for each in (found.coarse.law, law)]
            if abs(speeds[1]) > _PER_SPEED_ERROR * np.ptp(speeds):
                return abs(speeds[1]), 0.0
        mu = law.measure(NO_TIME)
        residual, quadrature = weak_residual(
            problem.model,
            state.x[:, None],
            state.w,
            mu,
            step=partial(problem.operator(step.scheme).move, mu=mu, h=step.h)
            if step
            else None,
            beside=0.0 if state.is_density else _BESIDE * problem.length,
        )
        allowed = _BALANCED + _PER_GAP * found.gap + _PER_QUADRATURE * quadrature
        return residual, min(allowed, _WORST_BALANCE)
