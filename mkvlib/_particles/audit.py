"""After a run, ask whether its step was unstable, or its scheme held the system back.

The run only hands over a sample of its first replica, at a few times. The scheme then
takes steps without noise from these, so the run's own steps and numbers are untouched.

- Stability is tested as in the stiffness detection of explicit solvers such as DOPRI5:
  successive moves show the factor z by which a step multiplies the dominant mode. For
  Euler's step z = 1 + hλ. Walls, a circle or a nonlinear drift can turn that growth into
  chaos, with no one z. So each particle's own factor is also measured, by a difference.
- Holding back is tested by an estimate of the global error of the mean: each step's defect
  is carried forward by the linearised equation, which may forget it or keep it.
"""

from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._equations.measure import in_batches, trusted_measure
from .._equations.scales import ratio, rounding, scale
from .._inputs.arguments import Array
from .._schemes import EULER, EXPLICIT, IMPLICIT, SPLIT_STEP, TAMED, Scheme, remedy
from .coupling import Coupling
from .loop import Process

# From particles to their moves in one step without noise.
Move = Callable[[Array], Array]

# A sample may cost all its pairs, so a short run gets a smaller one: this many particles
# for each of its steps, between the fewest and the most.
_FOR_EACH_STEP, _FEWEST, _MOST = 4, 128, 1024
_MOVES = 4  # the fewest that fit a pair of complex factors, and test the fit
_MISFIT = 0.3  # of that fit, above which no one mode dominates
_GROWTH = 2  # over the last half of a run, which shows that a rotating mode does grow
_ROUNDINGS = 1e4  # a move or a difference of this many roundings has four digits
# A defect counts only where the scheme changes the median particle's move, and the mean's
# move, by these shares. Smaller ones are the ordinary bias of a scheme.
_STIFF, _SLOWED = 0.1, 0.25
_HELD_BACK = 0.25  # of the system's width plus the distance that its mean has covered
_TRANSIENT = 32  # steps for which a scheme may lag, as taming does from far away
_DIFFERENCE = 1e-3  # of the system's width, by which it is shifted for a derivative


class _Sample(NamedTuple):
    x: Array  # (n, d)
    t: float
    k: int


class Audit:
    """Samples of a coupling, for which the run stops at the `steps` of its coarsest grid."""

    def __init__(self, coupling: Coupling) -> None:
        self._coupling, grid = coupling, coupling.coarsest.grid
        self._samples: dict[int, list[_Sample]] = {
            index: []
            for index, process in enumerate(coupling.processes)
            if process.scheme in (*EXPLICIT, SPLIT_STEP, IMPLICIT)
            and coupling.noise.groups[0] == 0  # of an executor's parts, only the first
        }
        # Defects are largest at first, so the times crowd there: 0, ..., n/4, n/2, n.
        n = grid.n_steps - grid.first
        self._size = min(max(_FOR_EACH_STEP * n, _FEWEST), _MOST)
        halvings = n.bit_length() + 1 if self._may_lag() else 2
        self.steps = {grid.first + (n >> j) for j in range(halvings)} if n else set()

    def look(self) -> None:
        for index, samples in self._samples.items():
            process = self._coupling.processes[index]
            x, k = process.x if process.x.ndim == 2 else process.x[0], process.state[1]
            samples.append(_Sample(_thinned(x, self._size), process.grid.time(k), k))

    @np.errstate(all="ignore")
    def doubts(self) -> list[str]:
        found = []
        for index, samples in self._samples.items():
            process = self._coupling.processes[index]
            # A coefficient may hold a number for each particle, and so fail on a sample.
            with suppress(Exception):
                if samples and (doubt := _doubt(process, samples)):
                    found.append(f"{doubt} {remedy(process.scheme, process.model)}")
        return list(dict.fromkeys(found))

    def _may_lag(self) -> bool:
        return any(p.scheme in (TAMED, SPLIT_STEP) for p in self._coupling.processes)


def _doubt(process: Process, samples: list[_Sample]) -> str:
    scheme, h = process.scheme, process.grid.h
    if scheme == IMPLICIT:
        return _superstable(process, samples[-1])
    if scheme in (TAMED, SPLIT_STEP) and (lag := _lag(process, samples)):
        cause = "Taming" if scheme == TAMED else "Freezing the measure within a step"
        return (
            f"{cause} has held the whole system back: with h={h:g}, its mean at "
            f"t={lag:g} is far from the equation's."
        )
    if z := _unstable_factor(process, samples):
        return (
            f"The step h={h:g} is unstable for this system: it multiplies a disturbance "
            f"that the equation does not amplify by about {z:.3g} each time."
        )
    if scheme == TAMED and _is_capped(process, samples[-1]):
        return (
            f"Taming has held the whole system back: with h={h:g}, at t={samples[-1].t:g} "
            "it still takes away over half of most particles' drift."
        )
    return ""


def _superstable(process: Process, last: _Sample) -> str:
    """Implicit Euler damps a mode with hλ > 2. Its solver checks all but the mean."""
    euler = _mover(process, EULER, last.t)
    if _shift_jacobian(euler, last.x, scale(last.x))[1] <= 1:
        return ""
    return (
        f"The step h={process.grid.h:g} is too long: the mean grows faster than 1/h, so "
        "the implicit scheme may hold it at an unstable equilibrium."
    )


def _thinned(x: Array, size: int) -> Array:
    """Return evenly spaced rows, and the extremes, where a step fails first."""
    if len(x) <= size:
        return x
    extremes = np.append(x.argmin(axis=0), x.argmax(axis=0))[: size // 2]
    evenly = np.linspace(0, len(x) - 1, size - len(extremes)).astype(int)
    return x[np.union1d(evenly, extremes)]


def _mover(process: Process, scheme: Scheme, t: float) -> Move:
    model, h = process.model, process.grid.h

    def move(x: Array) -> Array:
        x = model.state_space.fold(x).view()
        x.flags.writeable = False
        mu = trusted_measure(x, t, model.state_space)
        if process.batch_size:
            mu = in_batches(mu, np.arange(len(x)), process.batch_size)
        if scheme == EULER:
            return np.broadcast_to(h * model.drift(x, mu), x.shape)
        return scheme.step(model, x, mu, h, np.zeros((len(x), model.n_motions))) - x

    return move


def _unstable_factor(process: Process, samples: list[_Sample]) -> float:
    """Return |z| for a mode that the step amplifies and the equation does not, or zero."""
    scheme, (before, last) = process.scheme, samples[-2:]
    move = _mover(process, scheme if scheme == SPLIT_STEP else EULER, last.t)
    early, late = _moves(move, before.x, 2), _moves(move, last.x, 2)
    size = _size(late[0])
    # Further steps are spent only on a coordinate whose moves reverse, or have grown.
    suspects = (_size(late[1] - late[0]) > size) | (size > _GROWTH * _size(early[0]))
    suspects &= size > _ROUNDINGS * rounding(last.x)
    if suspects.any():
        late = _moves(move, last.x, _MOVES)
    for k in np.flatnonzero(suspects).tolist():
        # Taming copes with a few far particles, so there each counts alike.
        unit = np.abs(late[..., k]).max(0 if scheme == TAMED else None)
        z = _factor(ratio(late[..., k], unit))
        if abs(z) > 1 and z.real < 0:
            return abs(z)
        if z.imag and _spirals_out(z, early[..., k], late[..., k], last.k - before.k):
            return abs(z)
        if (own := _own_factor(move, last.x, late[0], k)) < -1:
            return -own
    return 0.0


def _spirals_out(z: complex, early: Array, late: Array, steps: int) -> bool:
    """Say whether a mode that turns by under a right angle has grown by the step's doing.

    The equation may hold it on an orbit. So the step must add to its growth, and its
    amplitude, whatever the phase, must have grown between the `early` and `late` moves at
    half the rate of z or more.
    """
    # Subtracting z̄ times the move before leaves the z-mode of a conjugate pair.
    then, now = (_size(m[1] - z.conjugate() * m[0]) for m in (early, late))
    added = (np.log(abs(z)) - max(z.real - 1, 0)) * steps
    return bool(
        added > np.log(_GROWTH) and now > max(_GROWTH, np.abs(z) ** (steps / 2)) * then
    )


def _own_factor(move: Move, x: Array, moves: Array, k: int) -> float:
    """Return the lower quartile of the particles' own factors, along coordinate `k`."""
    shifts = np.zeros(x.shape)
    # Alternate signs leave the measure nearly as it was.
    shifts[:, k] = (
        (-1) ** np.arange(len(x)) * _ROUNDINGS * (rounding(x) + rounding(moves))[k]
    )
    return 1 + np.quantile(((move(x + shifts) - moves) / shifts)[:, k], 1 / 4)


def _is_capped(process: Process, sample: _Sample) -> bool:
    """Say whether the median |h b| exceeds one, which taming divides by 1 + |h b|."""
    moves = _mover(process, EULER, sample.t)(sample.x)
    return bool(np.median(np.linalg.norm(moves, axis=-1)) > 1)


def _moves(move: Move, x: Array, number: int) -> Array:
    moves = [move(x)]
    while len(moves) < number:
        moves.append(move(x := x + moves[-1]))
    return np.array(moves)


def _factor(moves: Array) -> complex:
    """Return the dominant z in moves ∝ zⁿ (rows), by Prony's method with one or two terms."""
    if not np.isfinite(moves).all():
        return 0
    for terms in 1, 2:
        earlier = [moves[j : len(moves) - terms + j].ravel() for j in range(terms)]
        matrix, later = np.transpose(earlier[::-1]), moves[terms:].ravel()
        weights = np.linalg.lstsq(matrix, later, rcond=1 / _ROUNDINGS)[0]
        misfit = np.linalg.norm(matrix @ weights - later)
        z = max(np.roots([1, *-weights]), key=abs)
        # One term suffices only for a mode that flips: a slow rotation fits it too.
        if misfit <= _MISFIT * np.linalg.norm(later) and (terms == 2 or z < -1):
            return complex(z)
    return 0


def _lag(process: Process, samples: list[_Sample]) -> float | None:
    """Return a time at which the scheme's defects have moved the mean far, if any."""
    means = np.array([sample.x.mean(axis=0) for sample in samples])
    error = np.zeros(process.model.dim)
    for done, (now, then) in enumerate(pairwise(samples), start=2):
        euler = _mover(process, EULER, now.t)
        defect = _defect(euler, _mover(process, process.scheme, now.t), now.x)
        if not (defect.any() or error.any()):
            continue
        # Implicit steps carry the error, with growth taken out: only the scheme's own
        # defects should count, and not what an unstable equation makes of them.
        width = scale(now.x) + np.abs(error + defect)
        jacobian, growth = _shift_jacobian(euler, now.x, width)
        carry = np.linalg.inv((1 + growth) * np.eye(len(error)) - jacobian)
        error = _iterate(carry, error, defect, then.k - now.k)
        reach = scale(then.x) + np.ptp(means[:done], axis=0)
        is_late = then is samples[-1] or then.k - samples[0].k >= _TRANSIENT
        if is_late and (np.abs(error) > _HELD_BACK * reach).any():
            return then.t
    return None


def _defect(euler: Move, scheme: Move, x: Array) -> Array:
    """Return how far the mean's move is from any between explicit and implicit Euler's."""
    explicit, move = euler(x), scheme(x)
    is_stiff = np.median(ratio(np.abs(move - explicit), np.abs(explicit)), 0) > _STIFF
    if not is_stiff.any():
        return np.zeros(x.shape[-1])
    ends = np.sort([explicit.mean(axis=0), euler(x + move).mean(axis=0)], axis=0)
    due = move.mean(axis=0).clip(*ends)
    defect = move.mean(axis=0) - due
    least = _SLOWED * np.abs(due) + _ROUNDINGS * rounding(x)
    return defect * (is_stiff & (np.abs(defect) > least))


def _shift_jacobian(euler: Move, x: Array, width: Array) -> tuple[Array, float]:
    """Return h times the Jacobian of the mean drift under a shift, and its growth rate."""
    shifts = _DIFFERENCE * width + _ROUNDINGS * rounding(x)
    base = euler(x).mean(axis=0)
    columns = [euler(x + shift).mean(axis=0) - base for shift in np.diag(shifts)]
    jacobian = ratio(np.transpose(columns), shifts)
    return jacobian, max(np.linalg.eigvals(jacobian).real.max(), 0)


def _iterate(carry: Array, error: Array, defect: Array, steps: int) -> Array:
    """Return the error after `steps` of error ← carry (error + defect)."""
    step = np.eye(len(error) + 1)
    step[:-1] = np.column_stack([carry, carry @ defect])
    return (np.linalg.matrix_power(step, steps) @ np.append(error, 1))[:-1]


def _size(moves: Array) -> Array:
    return np.abs(moves).mean(axis=0)
