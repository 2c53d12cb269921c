"""Which of several invariant laws an initial condition reaches, and what it keeps.

The law is followed in time, and the fixed point near its end is found. That is repeated
with finer steps and grids, until two attempts lead to the same fixed point.
"""

import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mkvlib._inputs.arguments import Array

from ..._equations.measure import GridMeasure, support
from ..._inputs.errors import ConvergenceError
from ..._inputs.timegrid import TimeGrid
from ..._laws.discrete import DiscreteLaw, weak_gap
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.initial import initial_masses
from ..._laws.line.scheme_law import walk
from ..._laws.line.transfer import TransferOperator, gauss_rule
from ..._laws.refinement import Refinement
from ..invariants import Moves
from .constraints import Constraints, find_constraints, symmetries, trials_of
from .feller import destination
from .pseudo_transient import Transient, follow
from .self_consistency import SelfConsistency, Step

# Each level costs four times the last. On the coarsest, a jump can pass for a cycle.
_FLOWS = Refinement(range(4), aim=2e-4, accepted=2e-3, costly=2, trusted=1)
_MOST_STEPS = 20_000  # of a scheme that is followed, which take some tens of seconds
_MOVE_RULE = gauss_rule(20)  # integrates a smooth step to rounding
_STRAY = 1e-6  # less mass than this may end up in another interval unreported
_PARTS = 17  # quantiles of a law on a circle whose ends are compared
_SAME_END = 1e-3  # two ends are one within this share of the way from x0
_UNDECIDED = (
    "The search for an invariant law did not settle: two attempts differ by {:.2g} of its "
    "width. The law may drift for ever, or x0 may lie on the border between two laws' "
    "basins. Follow it with evolve_law."
)


class Arrival(NamedTuple):
    """Where the initial condition has got to, what it keeps, and how sure that is."""

    law: DiscreteLaw
    constraints: Constraints = Constraints()
    time: float = 0.0
    doubt: float = 0.0
    is_split: bool = False  # between resting points, so that it is the answer


def equation_arrival(problem: SelfConsistency) -> Arrival:
    initial = problem.initial
    first = problem.freeze(initial)
    if problem.is_linear and _ends(first, initial, initial) is None:
        # With one interval to end in, the path does not matter.
        return Arrival(problem.solve(initial, Constraints()).law)

    def reach(level: int, coarser: Arrival | None) -> Transient:
        start = problem.freeze(initial_masses(problem.start, level))
        # A symmetry must hold where the law goes, which the level before has seen.
        trials = trials_of(problem.freeze(coarser.law) if coarser else start)
        return follow(start, level, problem.survey.foci, symmetries(trials, initial))

    return _arrive(problem, reach)


def scheme_arrival(problem: SelfConsistency, arrival: Arrival, step: Step) -> Arrival:
    """Return the equation's `arrival`, unless the scheme moves along a family of laws."""
    (scheme, h), held = step, arrival.constraints
    problem.freeze(problem.initial).require_usable(scheme)
    if arrival.is_split:
        raise ConvergenceError(
            "This x0 is split between resting points, and the scheme's shares are "
            "not the equation's. Use h=None, or evolve_law."
        )
    # The dimension of the family. On a circle a law is given only up to a rotation.
    size = max(held.n_conserved, held.place is not None and not held.order)
    moves = partial(_moves, problem.operator(scheme), h)
    equation = problem.freeze(arrival.law)
    if (
        not size
        or find_constraints(equation, problem.initial, moves).n_conserved >= size
    ):
        return arrival
    # The scheme ends elsewhere in the family. It is followed for twice the equation's time,
    # by when the distance that was left, about a hundredth, has been squared.
    steps = 1 + int(2 * arrival.time / h)
    if steps > _MOST_STEPS:
        raise ConvergenceError(
            f"Where the scheme's law ends up depends on its whole path, of {steps} "
            "steps. Follow it with evolve_law."
        )
    grid = TimeGrid(h, steps * h)

    def reach(level: int, _: object) -> Transient:
        laws = walk(problem.model, problem.start, grid, scheme, level, [steps])
        (law,) = deque(laws, 1)
        return Transient(law, law, grid.t_end)

    return _arrive(problem, reach, moves)


def _moves(
    operator: TransferOperator, h: float, x: Array, mu: GridMeasure
) -> tuple[Array, Array]:
    points, weights = support(mu)
    law = DiscreteLaw(
        points[:, 0], np.asarray(weights), operator.model.state_space.axis()
    )
    steps = operator.move(x[:, 0], law.measure(mu.t), h, _MOVE_RULE) - x[:, 0]
    mean, square = _MOVE_RULE.masses @ np.array([steps, steps**2])
    return mean[:, None], square[:, None, None]


def _arrive(
    problem: SelfConsistency,
    reach: Callable[[int, Arrival | None], Transient],
    moves: Moves | None = None,
) -> Arrival:
    initial = problem.initial

    def arrive(level: int, coarser: Arrival | None) -> Arrival:
        flow = reach(level, coarser)
        equation = problem.freeze(flow.law)
        if coarser and coarser.constraints.order:  # compare at the same rotation
            constraints = coarser.constraints
        else:
            constraints = find_constraints(equation, initial, moves)
        if atoms := _resting_atoms(equation, flow.ahead, initial):
            return Arrival(atoms, constraints, flow.time, is_split=True)
        found = constraints.symmetries
        law = problem.solve(constraints.turned(flow.law), constraints).law
        # The flow may have paused in a well that is more symmetric than the model.
        kept = symmetries(trials_of(problem.freeze(law)), initial) if found else ()
        if not set(found) <= set(kept):
            constraints = constraints._replace(symmetries=kept)
            law = problem.solve(law, constraints).law
        return Arrival(law, constraints, flow.time)

    agreements = _FLOWS.agreements(
        arrive, lambda a, b: weak_gap(a.law, b.law), _UNDECIDED
    )
    found = next(agreements)
    return found.fine._replace(doubt=found.gap)


def _ends(
    equation: FrozenEquation, law: DiscreteLaw, initial: DiscreteLaw
) -> Array | None:
    """Return the intervals that the parts of `law` end in, unless they are one.

    On the line paths keep their order, so the two tails tell. Round a circle they can
    meet with other mass between them, so that is tried too.
    """
    levels = np.linspace(_STRAY, 1 - _STRAY, _PARTS if law.domain.is_periodic else 2)
    below, places = np.cumsum(law.w.clip(0)), []
    for x in (parts := np.unique(law.x[np.searchsorted(below, below[-1] * levels)])):
        low, high, rests = destination(equation, x)
        if law.domain.is_periodic and math.isinf(low.position):
            return None  # nothing cuts the circle
        places += [(rest, rest) for rest in rests] or [(low.position, high.position)]
    gaps = np.abs(law.domain.shortest(np.array(places) - places[0]))
    is_split = (gaps > _SAME_END * np.ptp([*initial.x, *parts])).any()
    return np.array(places) if is_split else None


def _resting_atoms(
    equation: FrozenEquation, ahead: DiscreteLaw, initial: DiscreteLaw
) -> DiscreteLaw | None:
    """Return the atoms that the law comes to rest in, if it is split between them."""
    ends, law = _ends(equation, ahead, initial), equation.law
    if ends is None:
        return None
    if not np.any(np.nan_to_num(np.abs(equation(law.x))) @ np.abs(law.w)):
        return initial  # nothing moves
    # The two ends that are farthest apart must be points, and have all of the mass.
    apart = np.abs(law.domain.shortest(ends[:, 0] - ends[0, 0]))
    x = np.sort(ends[[0, int(apart.argmax())], 0])
    shares, near = np.zeros(2), _SAME_END * apart.max()
    for node, mass in zip(ahead.x, ahead.w, strict=True):
        if mass > _STRAY:  # it counts for the nearer end, if it can come to rest there
            k = np.abs(law.domain.shortest(node - x)).argmin()
            gaps = law.domain.shortest(
                np.array(destination(equation, node).rests) - x[k]
            )
            shares[k] += mass * (np.abs(gaps) < near).any()
    if (ends[:, 0] == ends[:, 1]).all() and shares.sum() > 1 - _FLOWS.aim:
        return DiscreteLaw(x, shares / shares.sum(), law.domain)
    raise ConvergenceError(
        "This x0 is split between regions that no path crosses, since the noise vanishes "
        "between them: its ends settle in [{:.6g}, {:.6g}] and [{:.6g}, {:.6g}]. Start "
        "inside one of them, or use evolve_law.".format(*ends[0], *ends[-1])
    )
