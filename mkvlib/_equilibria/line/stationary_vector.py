"""The stationary vector w = Pw of a scheme's transfer operator, at a frozen measure.

On a grid, P is a banded matrix, and w comes from inverse iteration with a sparse LU
factorisation. Mass that leaves the grid is lost, and the grid is widened until little is.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._inputs.errors import ConvergenceError
from ..._inputs.limits import require_within
from ..._laws.discrete import HUGE, DiscreteLaw
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.remeshing import Outgrown, StretchedGrid
from ..._laws.line.transfer import Landing, TransferOperator, reflected
from ..._schemes import remedy
from .speed_measure import speed_measure

# The largest share of its mass and variance that an invariant law may lose in one step.
_LOSS = 1e-8
_MOST_GRIDS = 12  # each up to three times as wide as the last, before the mass is lost
_MARGIN = 0.1  # in u: the first grid has two, and each further grid one more
_MOST_ENTRIES = 2e7  # of the matrix: a few hundred megabytes
_SHIFT = 1 + 1e-14  # just clear of the eigenvalue 1, so that three solves are plenty
_SAME_LAW = 1e-6  # the mass by which two solves may differ: far below a grid's error
# A nudge, in scales, stays linear while it grows by the second factor. One that has
# shrunk by the third is dying out.
_NUDGE, _GROWN, _SHRUNK = 1e-4, 100, 10
_NUDGED_STEPS = 12  # enough for the fastest mode to stand out
_SEALED = (
    "The scheme crosses between wells too rarely for their shares of the mass to be "
    "computed. Use h=None, or evolve_law for the law within one well."
)


def stationary_vector(
    operator: TransferOperator, h: float, equation: FrozenEquation
) -> DiscreteLaw:
    """Return the stationary law of the scheme's chain, at the measure of `equation`."""
    mu, state = equation.mu, equation.law
    if not operator.level:  # later, the frozen measure is already close to the answer
        state = speed_measure(equation, 0, operator.foci)
    if len(state.x) == 1:
        return state
    guess, landing = state, operator.land(state, mu, h, operator.quick_rule)
    for attempt in range(_MOST_GRIDS):
        try:
            grid = operator.grid_for(landing, guess, (2 + attempt) * _MARGIN)
        except Outgrown:
            break
        # A coarse law leaves gaps on a finer grid, which the rule would take for valleys.
        rule = operator.dense_rule(state, mu, h)
        landing = _solve(grid, operator.land(grid.deposit(guess), mu, h, rule))
        state, moved, span = landing.source, landing.law(), np.ptp(grid.x)
        is_lost = grid.loses(moved.x)
        far = np.minimum(np.abs(moved.x[is_lost] - state.location), span) / state.scale
        if np.abs(moved.w[is_lost]) @ (1 + far**2) < _LOSS:
            return state.trimmed()
        guess = replace(
            moved, x=moved.x.clip(state.location - 2 * span, state.location + 2 * span)
        )
    raise _too_large(operator, h)


def require_no_overshoot(
    operator: TransferOperator, h: float, equation: FrozenEquation
) -> None:
    """Refuse a step at which a nudge to the mean comes back reversed and larger.

    The frozen chain cannot show this, since the instability acts through the measure.
    """
    law, t, nudge = equation.law, equation.mu.t, _NUDGE * equation.length
    states, gaps = [law, law.shifted(nudge)], []
    for k in range(_NUDGED_STEPS):
        laws = [operator.position(m, equation.mu, h, False) if k else m for m in states]
        gaps.append(_offset(laws[1], law.location) - _offset(laws[0], law.location))
        if abs(gaps[-1]) > _GROWN * nudge:
            break
        try:
            states = [
                operator.advance(state, seen.measure(t), h, dense=False, first=k == 0)
                for state, seen in zip(states, laws, strict=True)
            ]
        except Outgrown:
            raise _too_large(operator, h) from None
    before, last = gaps[-2:]
    if last * before < 0 and abs(last) >= max(abs(before), nudge / _SHRUNK):
        raise _too_large(operator, h)


def _offset(law: DiscreteLaw, origin: float) -> float:
    """Return the mean of x − origin or, on a circle, of a sine with that slope."""
    offsets, turn = law.x - origin, 2 * np.pi / law.domain.width
    if law.domain.is_periodic:
        offsets = np.sin(turn * offsets) / turn
    return float(law.w @ offsets)


def _too_large(operator: TransferOperator, h: float) -> ConvergenceError:
    return ConvergenceError(
        f"The {operator.scheme.name} scheme with h={h:g} has no invariant law of finite "
        "variance that attracts x0: its mass escapes, or lands where the coefficients "
        f"are not defined. {remedy(operator.scheme, operator.model)}"
    )


def _solve(grid: StretchedGrid, landing: Landing) -> Landing:
    """Return the same landing, from the source that keeps its shape under it."""
    from scipy.sparse import csc_array, identity
    from scipy.sparse.linalg import splu

    matrix, guess = _matrix(grid, landing), landing.source.w
    solver = splu(
        csc_array(_SHIFT * identity(len(guess)) - matrix), permc_spec="NATURAL"
    )
    # Two different guesses must lead to one law, which a deep valley can prevent.
    w = np.transpose([guess, guess * (1 + np.cumsum(guess))])
    for _ in range(3):
        w = solver.solve(w)
        w /= w.sum(axis=0)
    is_closed = abs(1 - (matrix @ w[:, 0]).sum()) < _LOSS
    if is_closed and not np.abs(w[:, 0] - w[:, 1]).sum() < _SAME_LAW:
        raise ConvergenceError(_SEALED)
    return landing._replace(source=grid.holding(w[:, 0]))


def _matrix(grid: StretchedGrid, landing: Landing) -> Any:
    from scipy.sparse import csc_array

    size, y = len(grid.x), landing.points.ravel()
    y = np.nan_to_num(reflected(y, grid.domain), nan=HUGE)
    nodes, shares = grid.shares(
        y.clip(-HUGE, HUGE), np.repeat(landing.rule.masses, size)
    )
    # Each column is one run of rows, from its lowest node to its highest.
    nodes = nodes.reshape(-1, size)
    top, lengths = nodes.min(axis=0), np.ptp(nodes, axis=0) + 1
    starts = np.append(0, np.cumsum(lengths))
    if starts[-1] > _MOST_ENTRIES:
        raise ConvergenceError(
            "The scheme's invariant law is too rough, or too heavy in the tails, for "
            "a grid. Use a smaller h, or particles from simulate."
        )
    require_within("stored_values", starts[-1], "Use a smaller h")
    values = np.bincount((nodes + (starts[:-1] - top)).ravel(), shares.ravel())
    rows = np.arange(starts[-1]) - np.repeat(starts[:-1] - top, lengths)
    matrix = csc_array((values, rows, starts), shape=(size, size))
    matrix.eliminate_zeros()
    return matrix
