"""The weak residual of a law on a grid: under π, no test function changes on average.

    ∫ Lφ dπ = 0 for the generator L,    or    ∫ (Pφ − φ) dπ = 0 for one step P of a scheme

The solvers use neither these test functions nor these sums. The check of a law from
Picard's iteration shares its nodes, so it cannot see a spike that they miss. For a scheme
it also shares `TransferOperator.move`, which calls the step on a rule of the check's own.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._equations.measure import Measure
from .._equations.model import Model
from .._equations.scales import ratio
from .._inputs.arguments import Array
from .._laws.line.transfer import even_rule
from .weak_form import TestFunctions, generator_values

_WEIGHTLESS = 1e-11  # a node this light may lie where the coefficients are undefined
_RULE = even_rule(0.1)  # fine enough for a mirror's kink


class Residual(NamedTuple):
    """The largest net change of a test function, as a share of its gross change."""

    size: float
    quadrature: float  # how much of it the nodes may cause: even ones against odd ones


def weak_residual(
    model: Model,
    x: Array,
    w: Array,
    mu: Measure,
    *,
    step: Callable[..., Array] | None = None,
    beside: float = 0.0,
    waves: Sequence[float] = (1, 2, 4),
) -> Residual:
    """Check masses `w` at points `x` (n, d), under the equation or under a scheme's `step`.

    That gives the next state from each point, for each value of a `rule`. At rest nothing
    changes at all, so the gross change of atoms is also taken `beside` them.
    """
    tests = TestFunctions(x, w, model.state_space, beside, waves)

    def changes(x: Array) -> Array:
        x.flags.writeable = False
        if step is None:
            return generator_values(model, x, mu, tests)
        moves = step(x[:, 0], rule=_RULE) - x[:, 0]
        return np.tensordot(_RULE.masses, tests(x, moves[..., None]) - tests(x), 1)

    terms = w[:, None] * changes(x.copy())
    is_light = np.abs(w) < _WEIGHTLESS
    terms[is_light] = np.nan_to_num(terms[is_light], posinf=0, neginf=0)
    gross = np.abs(terms).sum(axis=0)
    for shift in (beside, -beside) if beside else ():
        gross += np.abs(w) @ np.nan_to_num(np.abs(changes(x + shift)), posinf=0)
    alternating = (terms[::2].sum(axis=0) - terms[1::2].sum(axis=0)) * (not beside)
    return Residual(*np.abs(ratio([terms.sum(axis=0), alternating], gross)).max(axis=1))
