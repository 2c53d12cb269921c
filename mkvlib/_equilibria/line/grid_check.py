"""The weak residual of a law on a grid: under π, no test function changes on average.

    ∫ Lφ dπ = 0 for the generator L,    or    ∫ (Pφ − φ) dπ = 0 for one step P of a scheme

The solvers use neither these test functions nor these sums. The check shares with them
the law's nodes, so it cannot see a spike that they miss, and for a scheme
`TransferOperator.move`, which calls the scheme's step on a rule of the check's own.
"""

from typing import NamedTuple

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.model import Model
from ..._equations.scales import ratio
from ..._inputs.arguments import Array
from ..._laws.discrete import DiscreteLaw
from ..._laws.line.transfer import TransferOperator, even_rule
from ..._schemes import Scheme
from ..weak_form import TestFunctions, generator_values

_WEIGHTLESS = 1e-11  # a node this light may lie where the coefficients overflow
_BESIDE = 0.37  # of a length: no round share, which could land on another resting point
_RULE = even_rule(0.1)  # fine enough for a mirror's kink


class Residual(NamedTuple):
    """The largest net change of a test function, as a share of its gross change."""

    size: float
    quadrature: float  # how much of it the nodes may cause: even ones against odd ones


def weak_residual(
    model: Model,
    law: DiscreteLaw,
    step: tuple[Scheme, float, DiscreteLaw] | None = None,
    length: float = 1.0,
) -> Residual:
    """Check `law` under the equation, or under a `step`: a scheme, h, and its chain's law.

    At rest nothing changes at all, so the gross change of atoms is taken beside them,
    within a `length`.
    """
    mu, state = law.measure(NO_TIME), law if step is None else step[2]
    x, w, beside = (
        state.x[:, None],
        state.w,
        0.0 if state.is_density else _BESIDE * length,
    )
    tests = TestFunctions(x, w, model.state_space, beside, waves=(1, 2, 4))

    def changes(x: Array) -> Array:
        x.flags.writeable = False
        if step is None:
            return generator_values(model, x, mu, tests)
        moves = (
            TransferOperator(model, step[0]).move(x[:, 0], mu, step[1], _RULE) - x[:, 0]
        )
        return np.tensordot(_RULE.masses, tests(x, moves[..., None]) - tests(x), 1)

    terms = w[:, None] * changes(x.copy())
    is_light = np.abs(w) < _WEIGHTLESS
    terms[is_light] = np.nan_to_num(terms[is_light], posinf=0, neginf=0)
    gross = np.abs(terms).sum(axis=0)
    if beside:
        gross += np.abs(w) @ np.nan_to_num(np.abs(changes(x + beside)))
        gross += np.abs(w) @ np.nan_to_num(np.abs(changes(x - beside)))
    alternating = (terms[::2].sum(axis=0) - terms[1::2].sum(axis=0)) * state.is_density
    return Residual(*np.abs(ratio([terms.sum(axis=0), alternating], gross)).max(axis=1))
