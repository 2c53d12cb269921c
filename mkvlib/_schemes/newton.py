"""Solve y − x − h b(y) = 0 by the damped Newton method, with differences for derivatives.

A line search on the residual damps each step, and bisection rescues one that stalls.
The unknowns along `axes` make one equation: a particle's coordinates for split-step, and
a whole replica for the implicit scheme. Each equation stops by a test of its own, so its
bits do not depend on other replicas. Every length is a share of its coordinate's size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._equations.model import Model
from .._equations.scales import ratio
from .._inputs.arguments import Array
from .._inputs.errors import ConvergenceError

Residual = Callable[[Array], Array]
# Newton's correction, from y, its residual, its size and the step for differences.
Correction = Callable[[Array, Array, Array, Array], Array]

_MOST_ITERATIONS = 200
_MOST_TRIALS = 80  # halvings or doublings of one step, which span the digits of a float
_MOST_DESCENTS = 6  # for one equation: one that keeps stalling has a jump or no root
# Shares of the size: of a residual or a correction that ends the iteration, and of a
# residual that rounding in the drift may keep from getting smaller.
_SOLVED, _STALLED = 1e-12, 1e-6
_ROUNDINGS = 16  # in a last correction, if the drift has too few digits for _SOLVED
_RESOLVED = 1e4  # roundings that a difference spans at least, to give four digits
_SMALL = 1e-2  # an unknown that lands near zero has this share of its move for its size
_DECREASE = 1e-4  # Armijo's: the least share of the residual that a step must remove
# A step that leaves this share of the residual has met a steep drift: on yⁿ Newton's
# leaves between 1/4 and 1/e, and near a simple root far less.
_STEEP = 0.2
# Rounding makes a staircase of a drift whose terms cancel, as in 1 − eˣ near zero. A jump
# is one of its stairs if the drift changes this much more over this many sizes.
_STAIRS, _STAIRCASE = 16, 64
# The size of a coordinate that is zero and has no drift yet.
IDLE = np.finfo(float).tiny


@np.errstate(all="ignore")
def solve(
    residual: Residual,
    correction: Correction,
    model: Model,
    x: Array,
    h: float,
    axes: tuple[int, ...],
) -> Array:
    equations = _Equations(residual, x, axes)
    y, r = equations.first_finite(x.astype(float))
    eps, explicit = model.precision, np.abs(r).mean(axis=-2, keepdims=True)
    descents = np.zeros(equations.within(r, 0).shape, dtype=int)
    unsolved, before = descents == 0, y
    for iteration in range(_MOST_ITERATIONS):
        size = equations.size(np.abs(y) + _SMALL * np.abs(y - before), r)
        if iteration:  # the first residual is the whole move, however small beside x
            unsolved &= ~equations.within(r, _SOLVED * (size + np.abs(x)))
        if not unsolved.any():
            return y
        # The geometric mean of y's rounding and of the length over which the drift bends.
        # Far from the origin that is not the size, and the explicit move stands in for it.
        bend = np.minimum(size, np.maximum(explicit, _RESOLVED**2 * eps * size))
        difference = np.sqrt(eps * size) * np.sqrt(bend)
        move = correction(y, r, size, difference)
        is_last = equations.within(move, max(_SOLVED, _ROUNDINGS * eps) * size)
        before = np.where(unsolved & is_last, y + move, y)
        unsolved &= ~is_last
        y, r, stalled = equations.search(before, r, move, size, unsolved)
        if not stalled.any():
            continue
        unsolved &= ~(stalled & equations.is_rounding(y, r))
        descents += (stalled := stalled & unsolved)
        if descents.max() > _MOST_DESCENTS:
            unsolved = descents > _MOST_DESCENTS
            break
        if stalled.any():
            r = residual(y := equations.descend(y, r, size, stalled))
    worst = np.argmax(unsolved * np.nan_to_num(ratio(np.abs(r), size), nan=np.inf))
    raise ConvergenceError(
        "The implicit step y = x + h b(y, mu) was not solved at "
        f"x={x[np.unravel_index(worst, x.shape)[:-1]]} with h={h:g}. There the drift "
        "jumps, is not finite, or grows with x faster than 1/h. Use a smaller h, or for "
        "a drift that jumps scheme='euler'."
    )


def jacobians(
    residual: Residual, y: Array, r: Array, difference: Array
) -> tuple[Array, Array]:
    """Return each particle's d × d Jacobian I − h b′, and where Newton's step may use it.

    Where the drift grows faster than 1/h, Newton's method heads for a spurious root, and
    would settle on an unstable equilibrium. A determinant or a trace that is not positive
    shows that. There the identity is returned, whose step −r follows the drift.
    """
    dim, columns = y.shape[-1], []
    for k, axis in enumerate(np.eye(dim)):
        # Step the way that the solution lies, which is where the drift is defined.
        moved = y - axis * np.copysign(difference, r)
        columns.append((residual(moved) - r) / (moved - y)[..., k : k + 1])
    if dim == 1:
        is_sound = (columns[0] > 0) & (columns[0] < np.inf)
        return np.where(is_sound, columns[0], 1)[..., None], is_sound
    jacobian = np.stack(columns, axis=-1)
    is_sound = np.isfinite(jacobian).all(axis=(-1, -2))
    is_sound &= np.linalg.slogdet(np.nan_to_num(jacobian)).sign > 0
    is_sound &= np.einsum("...ii", jacobian) > 0
    jacobian[~is_sound] = np.eye(dim)
    return jacobian, is_sound[..., None]


@dataclass(frozen=True)
class _Equations:
    """The ways in which Newton's method is kept from straying, far from a root."""

    residual: Residual
    x: Array
    axes: tuple[int, ...]

    def size(self, lengths: Array, r: Array) -> Array:
        """Return each coordinate's size in each equation. At the origin only r has one."""
        if not lengths.all():
            lengths = np.where(lengths > 0, lengths, np.abs(r))
        if len(self.axes) > 1:
            lengths = lengths.mean(axis=-2, keepdims=True)
        return lengths + IDLE

    def within(self, values: Array, bound: Array | float) -> Array:
        holds: Any = np.abs(values) <= bound
        is_scalar = len(self.axes) == holds.shape[-1] == 1
        return holds if is_scalar else holds.all(axis=self.axes, keepdims=True)

    def first_finite(self, y: Array) -> tuple[Array, Array]:
        """Move towards the origin wherever the drift overflows."""
        r = self.residual(y)
        for _ in range(np.finfo(float).maxexp):
            overflows = np.isinf(r).any(axis=-1, keepdims=True)
            if not overflows.any():
                break
            r = self.residual(y := np.where(overflows, y / 2, y))
        return y, r

    def search(
        self, y: Array, r: Array, move: Array, size: Array, active: Array
    ) -> tuple[Array, Array, Array]:
        """Halve each move until the residual falls, or double it while it keeps falling.

        Far out on a steep drift a Newton step is much too short, and doubling repairs
        that. Return the new y, its residual, and which equations have stalled.
        """
        misfit = self.residual(trial := np.where(active, y + move, y))
        if not (active & ~self.within(misfit, _STEEP * np.abs(r))).any():
            return trial, np.where(active, misfit, r), np.zeros(active.shape, bool)
        start, unit = y, self._unit(size, move)
        first, side = self._length(r / unit), r / unit
        scale, left, seeking = np.ones(first.shape), np.ones(first.shape), active
        for _ in range(_MOST_TRIALS):
            share = self._length(misfit / unit) / first
            better = seeking & (share < left)
            y, r = np.where(better, trial, y), np.where(better, misfit, r)
            # On an exponential a doubling squares the share left. After a faster fall, or
            # a turn, a root is near, and one more doubling could leap into another well.
            grow = better & (scale >= 1) & (self._dot(misfit / unit, side / first) > 0)
            grow &= share > np.where(scale > 1, left**2 / 2, _STEEP)
            left, scale = np.where(better, share, left), scale * np.where(grow, 2, 0.5)
            shrink = (left == 1) & ~self.within(scale * move, _SOLVED * size)
            if not (seeking := seeking & (grow | shrink)).any():
                break
            misfit = self.residual(trial := np.where(seeking, start + scale * move, y))
        return y, r, active & (left > 1 - _DECREASE)

    def descend(self, y: Array, r: Array, size: Array, active: Array) -> Array:
        """Go against the residual until it turns round, and bisect for that place.

        Newton's method stalls at a hump in the residual, as a long step in a well makes.
        """
        direction = -r / self._length(r / size)
        low, high = np.zeros(active.shape), np.full(active.shape, np.inf)
        for _ in range(_MOST_TRIALS):
            trial = np.where(np.isinf(high), 2 * low + 1, (low + high) / 2)
            misfit = self.residual(np.where(active, y + trial * direction, y))
            is_short = self._dot(misfit / size, direction / size) < 0
            low, high = np.where(is_short, trial, low), np.where(is_short, high, trial)
        # So far out that x is lost in the rounding of y, a turn means nothing.
        return np.where(active & (high * _SOLVED < 1), y + low * direction, y)

    def is_rounding(self, y: Array, r: Array) -> Array:
        """Say where the residual is small, or jumps across zero by one stair of rounding."""
        size = self.size(np.abs(y), r)
        beyond = self.residual(y - np.copysign(_STALLED * size, r))
        is_crossed, size = np.sign(beyond) != np.sign(r), size + np.abs(self.x)
        reach = np.copysign(_STAIRCASE * size, y)
        change = np.abs(self.residual(y + reach) - r - reach)
        return self.within(r, np.fmax(_STALLED * size, is_crossed * change / _STAIRS))

    def _unit(self, size: Array, move: Array) -> Array:
        """Return the lengths by which to weigh residuals. An idle coordinate has none."""
        unit = size + self.size(np.abs(move), move)
        return np.where(unit > 2 * IDLE, unit, np.inf)

    def _length(self, r: Array) -> Array:
        for axis in self.axes:
            r = (
                np.abs(r)
                if r.shape[axis] == 1
                else np.hypot.reduce(r, axis, keepdims=True)
            )
        return r

    def _dot(self, a: Array, b: Array) -> Array:
        return (a * b).sum(axis=self.axes, keepdims=True)
