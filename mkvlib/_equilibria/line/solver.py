"""The invariant law in one dimension that an initial condition reaches, on grids.

1. `pseudo_transient` follows the law in time until it nearly rests, which chooses among
   several invariant laws, and `conserved` finds what it keeps on the way.
2. `picard` then solves μ = T(μ), where T(μ) is the `speed_measure` of the equation frozen
   at μ, or the `stationary_vector` of a scheme.
3. The grids of both are refined until two agree, and `grid_check` tests the answer.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._equations.domain import LINE
from ..._equations.initial_condition import InitialCondition
from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._inputs.timegrid import TimeGrid
from ..._laws.discrete import DiscreteLaw, weak_gap
from ..._laws.evolve import walk
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.initial import initial_masses, require_usable
from ..._laws.line.thin_features import Survey, caveat
from ..._laws.line.transfer import TransferOperator, gauss_rule
from ..._laws.refinement import AIM, LEVELS, Refinement, Unresolved, relative_distance
from ..._schemes import EULER, Scheme
from .constraints import Constraints, Moves, find_constraints, slip, symmetries
from .feller import destination
from .grid_check import weak_residual
from .picard import fixed_point
from .pseudo_transient import Transient, follow
from .speed_measure import speed_measure
from .stationary_vector import require_no_overshoot, stationary_vector

# Each level costs four times the last. On the coarsest, a jump can pass for a cycle.
_FLOWS = Refinement(range(4), costly=2, trusted=1)
_SCAN_SIZE = 2**15  # points of a search for spikes, which then costs less than a flow
_MOST_SCHEME_STEPS = 20_000  # followed one by one, which takes some tens of seconds
_MOVE_RULE = gauss_rule(20)  # integrates a smooth step to rounding
# The weak residual that rounding and the check's own differences explain, and the most
# that any grid may be forgiven.
_BALANCED, _WORST_BALANCE = 1e-6, 1e-2
# The check forgives these multiples of the gap between grids, of its own quadrature's
# error and of the grid's error in a law's speed, since a test function magnifies each.
_PER_GAP, _PER_QUADRATURE, _PER_SPEED_ERROR = 4, 2, 10
_MOST_CHECKS = 3  # on ever finer grids: if all fail, the grids are not to blame
_STRAY = 1e-6  # less mass than this may end up in another interval unreported
# Two ends are one within these shares of the range of x0, and of their size as floats.
_SAME_END, _END_ROUNDING = 1e-3, 1e-9

_ROUGH = (
    "No grid holds the invariant law: the finest grids disagree by {:.2g} of its width, "
    "so it or the coefficients are too rough. Use particles from simulate."
)
_UNBALANCED = (
    "The search for an invariant law did not settle: it fails its check, since a test "
    "function still changes by {:.2g} of its gross change. The law probably drifts or "
    "rotates for ever: follow it with evolve_law."
)
_UNDECIDED = (
    "The search for an invariant law did not settle: two attempts differ by {:.2g} of its "
    "width. The law may drift for ever, or x0 may lie on the border between two laws' "
    "basins. Follow it with evolve_law."
)


class Solution(NamedTuple):
    law: DiscreteLaw
    coarser: DiscreteLaw  # on a grid with half the nodes, which shows the grid's error
    method: str


class _Arrival(NamedTuple):
    """Where the initial condition has got to, what it keeps, and how sure that is."""

    law: DiscreteLaw
    constraints: Constraints = Constraints()
    time: float = 0.0
    doubt: float = 0.0
    is_split: bool = False  # between resting points, so that it is the answer


class _Fixed(NamedTuple):
    """A fixed point, and the law of its chain, which differs for a scheme with memory."""

    law: DiscreteLaw
    state: DiscreteLaw


class LineSolver:
    """Invariant laws of one model from one initial condition, which is followed once."""

    @np.errstate(all="ignore")
    def __init__(self, model: Model, start: InitialCondition) -> None:
        self.model, self.start, self.initial = model, start, initial_masses(start, 1)
        first = FrozenEquation(model, self.initial)
        require_usable(first, EULER)
        self.length, self.is_linear = first.length, not first.reads
        self.survey = Survey(first, _SCAN_SIZE)
        if self.is_linear and self._ends(first, self.initial) is None:
            # With one interval to end in, the path does not matter.
            self.arrival = _Arrival(self._iterate(self.initial, Constraints(), 0).law)
            return
        constraints = find_constraints(first, self.initial)
        if constraints.is_uniform:
            self.arrival = _Arrival(self.initial, constraints)
        else:
            self.arrival = self._arrive(self._follow)

    @np.errstate(all="ignore")
    def solve(
        self, h: float | None = None, scheme: Scheme = EULER, least_level: int = 1
    ) -> Solution:
        """Return the invariant law of the equation, or with `h` that of the scheme."""
        arrival = self.arrival if h is None else self._scheme_arrival(h, scheme)

        def iterate(level: int, coarser: _Fixed | None) -> _Fixed:
            guess = coarser.law if coarser else arrival.law
            if arrival.is_split:
                return _Fixed(guess, guess)
            return self._iterate(guess, arrival.constraints, level, h, scheme)

        agreements = Refinement(LEVELS[least_level - 1 :]).agreements(
            iterate, lambda coarse, fine: relative_distance(coarse.law, fine.law)
        )
        coarse, fine, error, residual = self._balanced(agreements, arrival, h, scheme)
        if h is not None:
            operator = TransferOperator(self.model, scheme, 0, self.survey)
            require_no_overshoot(operator, h, self._freeze(fine))
        owner = (
            "the equation" if h is None else f"the {scheme.name} scheme with h={h:g}"
        )
        return Solution(
            fine,
            coarse,
            f"The invariant law of {owner}"
            f"{' up to a rotation' if arrival.constraints.phase else ''}, on a grid, whose "
            f"error is about {max(error, arrival.doubt):.0e} of its width. Under "
            f"{'one step' if h else 'the generator'}, test functions balance to "
            f"{residual:.0e} of their gross change. {caveat(_SCAN_SIZE)}",
        )

    def _balanced(
        self,
        agreements: Iterator[tuple[_Fixed, _Fixed, float]],
        arrival: _Arrival,
        h: float | None,
        scheme: Scheme,
    ) -> tuple[DiscreteLaw, DiscreteLaw, float, float]:
        """Return the first two laws that pass the check, their gap and its residual."""
        failures = []
        try:
            for coarse, fine, gap in islice(agreements, _MOST_CHECKS):
                step = None if h is None else (scheme, h, fine.state)
                residual, allowed = self._check(
                    coarse.law, fine.law, gap, step, arrival
                )
                if residual <= allowed:
                    return coarse.law, fine.law, gap, residual
                failures.append(residual)
        except Unresolved as last:
            raise ConvergenceError(
                _ROUGH.format(max([*last.args, *failures]))
            ) from None
        raise ConvergenceError(_UNBALANCED.format(failures[-1]))

    def _freeze(self, law: DiscreteLaw) -> FrozenEquation:
        return FrozenEquation(self.model, law, length=self.length)

    def _iterate(
        self,
        guess: DiscreteLaw,
        constraints: Constraints,
        level: int,
        h: float | None = None,
        scheme: Scheme = EULER,
    ) -> _Fixed:
        """Solve μ = T(μ) on the grids of one `level`."""
        operator = TransferOperator(self.model, scheme, level, self.survey)
        state = guess  # of the chain, from the last response

        def respond(frozen: DiscreteLaw) -> DiscreteLaw:
            nonlocal state
            self.survey.update(equation := self._freeze(frozen))
            if h is None:
                return constraints.hold(
                    speed_measure(equation, level, self.survey.foci)
                )
            state = stationary_vector(operator, h, equation)
            return constraints.hold(
                operator.position(state, equation.mu, h, dense=True)
            )

        if self.is_linear:
            law = respond(guess)
        else:
            law = fixed_point(respond, self._freeze, constraints.hold(guess), level)
        return _Fixed(law, state if h and scheme.uses_previous_increment else law)

    def _check(
        self,
        coarse: DiscreteLaw,
        fine: DiscreteLaw,
        gap: float,
        step: tuple[Scheme, float, DiscreteLaw] | None,
        arrival: _Arrival,
    ) -> tuple[float, float]:
        """Return how fast the law still changes, and how much of that the grid explains."""
        if step is None and arrival.constraints.can_slide and fine.domain == LINE:
            # The phase condition would hold a travelling wave still, however slow.
            speeds = [slip(self._freeze(law)) for law in (coarse, fine)]
            if abs(speeds[1]) > _PER_SPEED_ERROR * np.ptp(speeds):
                return abs(speeds[1]), 0.0
        residual, quadrature = weak_residual(self.model, fine, step, self.length)
        allowed = _BALANCED + _PER_GAP * gap + _PER_QUADRATURE * quadrature
        return residual, min(allowed, _WORST_BALANCE)

    def _follow(self, level: int, coarser: _Arrival | None) -> Transient:
        start = self._freeze(initial_masses(self.start, level))
        # A symmetry must hold where the law goes, which the level before has seen.
        seen = self._freeze(coarser.law) if coarser else start
        return follow(start, level, self.survey.foci, symmetries(seen, self.initial))

    def _arrive(
        self,
        reach: Callable[[int, _Arrival | None], Transient],
        moves: Moves | None = None,
    ) -> _Arrival:
        """Follow the law ever more closely, until the fixed point that it leads to stays."""

        def arrive(level: int, coarser: _Arrival | None) -> _Arrival:
            flow = reach(level, coarser)
            equation = self._freeze(flow.law)
            constraints = find_constraints(equation, self.initial, moves)
            if coarser and coarser.constraints.phase:  # compare at the same rotation
                constraints = coarser.constraints
            if atoms := self._resting_atoms(equation, flow.ahead):
                return _Arrival(atoms, constraints, flow.time, is_split=True)
            found = constraints.symmetries
            law = self._iterate(constraints.turned(flow.law), constraints, 0).law
            # The flow may have paused in a well that is more symmetric than the model.
            kept = symmetries(self._freeze(law), self.initial) if found else ()
            if not set(found) <= set(kept):
                constraints = constraints._replace(symmetries=kept)
                law = self._iterate(law, constraints, 0).law
            return _Arrival(law, constraints, flow.time)

        try:
            _, arrival, doubt = next(
                _FLOWS.agreements(arrive, lambda a, b: weak_gap(a.law, b.law))
            )
        except Unresolved as failure:
            raise ConvergenceError(_UNDECIDED.format(*failure.args)) from None
        return arrival._replace(doubt=doubt)

    def _scheme_arrival(self, h: float, scheme: Scheme) -> _Arrival:
        """Return the equation's arrival, unless the scheme moves along a family of laws."""
        require_usable(self._freeze(self.initial), scheme)
        arrival, operator = self.arrival, TransferOperator(self.model, scheme)
        if arrival.is_split:
            raise ConvergenceError(
                "This x0 is split between resting points, and the scheme's shares are "
                "not the equation's. Use h=None, or evolve_law."
            )

        def moves(equation: FrozenEquation, x: Array) -> Array:
            steps = operator.move(x, equation.mu, h, _MOVE_RULE) - x
            return _MOVE_RULE.masses @ np.array([steps, steps**2])

        held = arrival.constraints
        if not held.moments:
            return arrival
        kept = find_constraints(self._freeze(arrival.law), self.initial, moves)
        if kept.conserved == len(held.moments):
            return arrival
        # The scheme ends elsewhere in the family, so follow it, for twice the equation's
        # time and for some steps at the least.
        steps = max(8, math.ceil(2 * arrival.time / h))
        if steps > _MOST_SCHEME_STEPS:
            raise ConvergenceError(
                f"Where the scheme's law ends up depends on its whole path, of {steps} "
                "steps. Follow it with evolve_law."
            )
        grid = TimeGrid(h, steps * h)

        def reach(level: int, _: object) -> Transient:
            (law,) = deque(
                walk(self.model, self.start, grid, scheme, level, [steps]), 1
            )
            return Transient(law, law, grid.t_end)

        return self._arrive(reach, moves)

    def _ends(self, equation: FrozenEquation, law: DiscreteLaw) -> Array | None:
        """Return the intervals that the tails of `law` end in, unless they are one."""
        below = np.cumsum(law.w.clip(0))
        tails = law.x[
            np.searchsorted(below, below[-1] * np.array([_STRAY, 1 - _STRAY]))
        ]
        places = []
        for x in np.unique(tails):
            low, high, rests = destination(equation, x)
            places += [(rest, rest) for rest in rests] or [
                (low.position, high.position)
            ]
        ends = np.array(places)
        near = (
            _SAME_END * np.ptp([*self.initial.x, *tails])
            + _END_ROUNDING * np.abs(tails).max()
        )
        gaps = np.abs(law.domain.shortest(ends - ends[0]))
        return ends if (gaps > near).any() else None

    def _resting_atoms(
        self, equation: FrozenEquation, ahead: DiscreteLaw
    ) -> DiscreteLaw | None:
        """Return the atoms that the law comes to rest in, if it is split between them."""
        ends, law = self._ends(equation, ahead), equation.law
        if ends is None:
            return None
        if not np.any(np.nan_to_num(np.abs(equation(law.x))) @ np.abs(law.w)):
            return self.initial  # nothing moves
        x = np.array([ends.min(), ends.max()])
        # The two outermost ends must be points, and have all of the mass near them.
        shares = (np.abs(ahead.x - x[:, None]) < np.ptp(x) / 4) @ ahead.w
        if (ends[:, 0] == ends[:, 1]).all() and shares.sum() > 1 - AIM:
            return DiscreteLaw(x, shares / shares.sum(), law.domain)
        raise ConvergenceError(
            "This x0 is split between regions that no path crosses, since the noise vanishes "
            "between them: its ends settle in [{:.6g}, {:.6g}] and [{:.6g}, {:.6g}]. Start "
            "inside one of them, or use evolve_law.".format(*ends[0], *ends[-1])
        )
