"""Conserved quantities, symmetries and a phase condition, held while a law is sought.

A model that conserves a moment, or moves with a shift, has a whole family of invariant
laws, along which an iteration would wander. And a symmetry of both the model and x0 lasts
for ever, even when it is unstable, though rounding would break it. Each is found by trying
the coefficients on lopsided laws, and is imposed by tilting the masses: a projection that
at an invariant law is no larger than the grid's error.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._equations.domain import LINE
from ..._equations.scales import EPSILON, precision, ratio
from ..._inputs.arguments import Array
from ..._laws.discrete import DiscreteLaw, moment_functions, point_mass
from ..._laws.line.frozen import FrozenEquation

# A net change is rounding below this share of the gross change, or this many roundings.
_EXACT, _ROUNDINGS = 1e-10, 100
_RIPPLE = 1e-7  # that a grid leaves in the moments of a symmetric density
_TRIALS, _ATOMS = 4, 5  # so many trial laws, of so many atoms
_HELD = 1e-9  # the least mass of a node at which a symmetry is tested
_ON_JUMPS = 0.02  # the share of the nodes that rounding may put across a jump
_RANKS = 2**14  # a sum over ranks is an integral only for this many of them
_SHIFTS = (0.37, -2.9, 11.3)  # in lengths, with no common period
_WAVES = np.arange(1, 33)  # the orders that are tried on a circle
_ROTATIONS = range(2, 9)  # the orders of the rotations that are tried as symmetries
_LEAST_TILT, _MOST_TILT = -0.9, 10  # so that masses stay positive and bounded

# From points and the frozen equation to the mean and the mean square of a move.
Moves = Callable[[FrozenEquation, Array], Array]


class Moment(NamedTuple):
    """E (X − centre)^power. With no centre it is taken about the mean."""

    power: int
    centre: float | None = None

    def offsets(self, law: DiscreteLaw) -> Array:
        return law.x - (law.w @ law.x if self.centre is None else self.centre)

    def of(self, law: DiscreteLaw) -> float:
        return float(law.w @ self.offsets(law) ** self.power)


MEAN, VARIANCE = Moment(1, 0.0), Moment(2)


class Motion(NamedTuple):
    """The map x ↦ sign · x + shift: a reflection, or a shift or rotation."""

    sign: int
    shift: float

    def __call__(self, x: Array) -> Array:
        return self.sign * x + self.shift

    def changes(self, law: DiscreteLaw) -> Array:
        """Return functions, as rows, whose means vanish if the motion keeps `law`."""
        frame = self.shift / 2, max(law.scale, law.resolution), law.domain
        return moment_functions(self(law.x), *frame) - moment_functions(law.x, *frame)


class Constraints(NamedTuple):
    """What a law must keep."""

    moments: tuple[tuple[Moment, float], ...] = ()
    symmetries: tuple[Motion, ...] = ()
    can_slide: bool = False  # the coefficients move with the law
    phase: tuple[int, float] | None = None  # on a circle, a wave's order and position
    is_uniform: bool = False
    conserved: int = 0  # how many of the moments are conserved, and no phase condition

    def hold(self, law: DiscreteLaw) -> DiscreteLaw:
        """Project `law` onto the constraints. A point has no masses to tilt, and is moved."""
        if self.is_uniform:
            return replace(law, w=np.full(len(law.w), 1 / len(law.w)))
        if not law.scale:
            place = self.phase[1] if self.phase else dict(self.moments).get(MEAN)
            is_placed = self.can_slide and place is not None
            return point_mass(place or 0.0, law.domain) if is_placed else law
        law = symmetrised(law, self.symmetries)
        if self.phase:
            order, position = self.phase
            wave = np.sin(2 * math.pi * order * (law.x - position) / law.domain.width)
            return _tilted(law, wave[None], wave[None])
        if not self.moments:
            return law
        misses, tilts = [], []
        for moment, value in self.moments:
            # A bounded tilt, of the moment's own parity, spares a heavy tail.
            y = law.offsets if moment == MEAN else moment.offsets(law)
            misses.append(moment.offsets(law) ** moment.power - value)
            tilts.append(np.tanh(y / (2 * np.abs(law.w) @ np.abs(y))) ** moment.power)
        sizes = np.abs(misses) @ np.abs(law.w)
        return _tilted(law, misses / sizes[:, None], np.array(tilts))

    def turned(self, law: DiscreteLaw) -> DiscreteLaw:
        """Rotate a law on a circle to the phase."""
        if not self.phase:
            return law
        order, position = self.phase
        gap = order * (position - _phase(law, order)[1])
        return law.shifted(float(law.domain.shortest(np.array(gap))) / order)


def find_constraints(
    equation: FrozenEquation, initial: DiscreteLaw, moves: Moves | None = None
) -> Constraints:
    """Return what is kept from `initial`, by the equation or else by a scheme's `moves`."""
    law, found = equation.law, symmetries(equation, initial)
    shifts = [Motion(1, shift * equation.length) for shift in _SHIFTS]
    can_slide = not law.domain.walls and all(_respects(equation, s) for s in shifts)
    if law.domain.is_periodic and can_slide:
        if np.abs(_waves(initial)).max() < _RIPPLE:
            return Constraints(is_uniform=True)
        rotations = tuple(motion for motion in found if motion.sign > 0)
        return Constraints((), rotations, True, _phase(law))
    conserved = _conserved(equation, can_slide, moves) if law.domain == LINE else []
    moments = {moment: moment.of(initial) for moment in conserved}
    if can_slide:  # a phase condition, unless the mean is known
        moments = {MEAN: MEAN.of(law), **moments}
    return Constraints(
        tuple(moments.items()), found, can_slide, conserved=len(conserved)
    )


def symmetries(equation: FrozenEquation, initial: DiscreteLaw) -> tuple[Motion, ...]:
    """Return the reflection and the rotations that keep both `initial` and the model."""
    domain, motions = initial.domain, [Motion(-1, 2 * initial.location)]
    if domain.is_periodic:
        motions += [Motion(1, domain.width / order) for order in _ROTATIONS]
    elif domain.walls:
        is_box = len(domain.walls) == 2  # no reflection keeps a half-line
        motions = [Motion(-1, domain.low + domain.high)] if is_box else []
    exact = _RIPPLE if initial.is_density else _exactness(equation)
    return tuple(
        motion
        for motion in motions
        if np.abs(motion.changes(initial) @ initial.w).max() < exact
        and _respects(equation, motion)
    )


def symmetrised(law: DiscreteLaw, motions: tuple[Motion, ...]) -> DiscreteLaw:
    if not (motions and law.scale):
        return law
    changes = np.vstack([motion.changes(law) for motion in motions])
    return _tilted(law, changes, np.tanh(changes))


def slip(equation: FrozenEquation) -> float:
    """Return the mean drift, as a share of the gross: how fast a law that can slide does."""
    law = equation.law
    drift = equation(law.x)[0]
    speed = float(ratio(law.w @ drift, np.abs(law.w) @ np.abs(drift)))
    return speed if abs(speed) > _exactness(equation) else 0.0


def _trials(equation: FrozenEquation) -> Iterator[FrozenEquation]:
    """Yield the equation at lopsided laws, which lie where its own law does."""
    law, rng = equation.law, np.random.default_rng(0)
    low, high = law.probes()[[0, -1]]
    high = max(high, low + equation.length)
    while True:
        x, w = np.sort(rng.uniform(low, high, _ATOMS)), rng.dirichlet(np.ones(_ATOMS))
        yield FrozenEquation(equation.model, DiscreteLaw(x, w, law.domain))


def _exactness(equation: FrozenEquation) -> float:
    """Return the share of a coefficient that rounding explains, its own or that of x."""
    trial = next(_trials(equation))
    drift, variance = trial(trial.law.x)
    # A coefficient that takes few values may be exact in any precision.
    rows = [row for row in (drift, np.sqrt(variance)) if len(set(row)) == _ATOMS]
    of_x = EPSILON * abs(equation.law.location) / equation.length
    return max(_EXACT, _ROUNDINGS * max([of_x, *map(precision, rows)]))


def _respects(equation: FrozenEquation, motion: Motion) -> bool:
    """Say whether the coefficients move with the law, at all of its nodes."""
    trial = next(_trials(equation))
    image = FrozenEquation(trial.model, replace(trial.law, x=motion(trial.law.x)))
    nodes = equation.law.x[np.abs(equation.law.w) > _HELD]
    x = np.append(trial.law.probes()[1:-1], nodes)
    here, there = np.nan_to_num([trial(x), image(motion(x)) * [[motion.sign], [1]]])
    allowed = _exactness(equation) * (trial.sizes() + np.abs(here))
    return bool(np.mean(np.abs(there - here) > allowed) <= _ON_JUMPS)


def _conserved(
    equation: FrozenEquation, can_slide: bool, moves: Moves | None
) -> list[Moment]:
    """Return the moments whose rate of change is zero at every trial law."""
    exact, moments = _exactness(equation), [MEAN, VARIANCE]
    for k, trial in enumerate(islice(_trials(equation), _TRIALS)):
        if can_slide and "ranks" in equation.reads:
            x = np.interp(
                np.linspace(0, _ATOMS - 1, _RANKS), range(_ATOMS), trial.law.x
            )
            law = DiscreteLaw(x, np.full(_RANKS, 1 / _RANKS), binned=True)
            trial, exact = FrozenEquation(trial.model, law), 4 / _RANKS
        law = trial.law
        drift, variance = moves(trial, law.x) if moves else trial(law.x)
        if k == 0:  # the one point about which the second moment could be conserved
            centre = law.w @ (2 * law.x * drift + variance) / (2 * law.w @ drift)
            moments.append(Moment(2, float(centre)))
        for moment in list(moments):
            terms = (
                [drift]
                if moment == MEAN
                else [2 * moment.offsets(law) * drift, variance]
            )
            if not abs(np.sum(terms @ law.w)) <= exact * np.sum(np.abs(terms) @ law.w):
                moments.remove(moment)
    # Where the mean is kept, the other two say the same.
    return [m for m in moments if m in (MEAN, VARIANCE) or MEAN not in moments]


def _waves(law: DiscreteLaw) -> Array:
    return np.exp(2j * math.pi / law.domain.width * np.outer(_WAVES, law.x)) @ law.w


def _phase(law: DiscreteLaw, order: int = 0) -> tuple[int, float]:
    """Return the order and the position of the law's first strong wave, or of one `order`."""
    waves = _waves(law)
    order = order or 1 + int(np.argmax(np.abs(waves) > np.abs(waves).max() / 2))
    return order, float(
        np.angle(waves[order - 1]) * law.domain.width / (2 * math.pi * order)
    )


def _tilted(law: DiscreteLaw, functions: Array, tilts: Array) -> DiscreteLaw:
    """Multiply the masses by 1 + a mix of `tilts`, so that `functions` have mean zero."""
    tilts = tilts - (tilts @ law.w)[:, None]
    effects, misses = functions * law.w @ tilts.T, -functions @ law.w
    amounts = np.linalg.lstsq(effects, misses, rcond=_EXACT)[0]
    w = law.w * (1 + (amounts @ tilts).clip(_LEAST_TILT, _MOST_TILT))
    return replace(law, w=w / w.sum())
