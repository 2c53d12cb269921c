"""The self-consistency equation μ = T(μ), on the grids of one level.

T(μ) is the stationary law of the coefficients frozen at μ: the `speed_measure` of the
equation, or the `stationary_vector` of a scheme.
"""

from typing import NamedTuple

from ..._equations.initial_condition import InitialCondition
from ..._equations.model import Model
from ..._laws.discrete import DiscreteLaw
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.initial import initial_masses
from ..._laws.line.thin_features import Survey
from ..._laws.line.transfer import TransferOperator
from ..._schemes import EULER, Scheme
from .constraints import Constraints
from .picard import fixed_point
from .speed_measure import speed_measure
from .stationary_vector import stationary_vector

SCAN_SIZE = 2**15  # points of a search for spikes, which then costs less than a flow


class Step(NamedTuple):
    scheme: Scheme
    h: float


class FixedPoint(NamedTuple):
    """A law, and the law of its chain, which differs for a scheme with memory."""

    law: DiscreteLaw
    state: DiscreteLaw


class SelfConsistency:
    """The problem for one model, with the unit of length and the spikes seen from `start`."""

    def __init__(self, model: Model, start: InitialCondition) -> None:
        self.model, self.start, self.initial = model, start, initial_masses(start, 1)
        first = FrozenEquation(model, self.initial)
        first.require_usable(EULER)  # a scheme's own needs are checked when it is given
        self.length, self.is_linear = first.length, not first.reads
        self.survey = Survey(first, SCAN_SIZE)

    def freeze(self, law: DiscreteLaw) -> FrozenEquation:
        return FrozenEquation(self.model, law)

    def operator(self, scheme: Scheme, level: int = 0) -> TransferOperator:
        return TransferOperator(self.model, scheme, level, self.survey)

    def solve(
        self,
        guess: DiscreteLaw,
        constraints: Constraints,
        level: int = 0,
        step: Step | None = None,
    ) -> FixedPoint:
        """Return the fixed point of the equation or of a `step`, reached from `guess`."""
        state = guess  # of the chain, from the last response

        def respond(frozen: DiscreteLaw) -> DiscreteLaw:
            nonlocal state
            self.survey.update(equation := self.freeze(frozen))
            if step is None:
                return constraints.hold(
                    speed_measure(equation, level, self.survey.foci)
                )
            operator = self.operator(step.scheme, level)
            state = stationary_vector(operator, step.h, equation)
            law = operator.position(state, equation.mu, step.h, dense=True)
            return constraints.hold(law)

        if self.is_linear:
            law = respond(guess)
        else:
            law = fixed_point(respond, self.freeze, constraints.hold(guess), level)
        has_memory = step and step.scheme.uses_previous_increment
        return FixedPoint(law, state if has_memory else law)
