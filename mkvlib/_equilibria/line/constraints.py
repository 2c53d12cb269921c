"""Conserved moments, symmetries and a phase condition, held while a law is sought.

A model that conserves a moment, or moves with a shift, has a whole family of invariant
laws, along which an iteration would wander. And a symmetry of both the model and x0 lasts
for ever, even when it is unstable, though rounding would break it. `invariants` finds them.
They are imposed by tilting the masses: a projection that at an invariant law is no larger
than the grid's error.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mkvlib._equations.scales import ratio
from mkvlib._inputs.arguments import Array

from ..._laws.discrete import DiscreteLaw, point_mass
from ..._laws.line.frozen import FrozenEquation
from ..._laws.moments import moment_functions
from ..invariants import Conserved, Moves, Trials

_RIPPLE = 1e-7  # that a grid leaves in the moments of a symmetric density
_HELD = 1e-9  # the least mass of a node at which a symmetry is tested
_WAVES = np.arange(1, 33)  # the orders that are tried on a circle
_ROTATIONS = range(2, 9)  # the orders of the rotations that are tried as symmetries
_LEAST_TILT, _MOST_TILT = -0.9, 10  # so that masses stay positive and bounded
_DEPENDENT = 1e-10  # a constraint that adds less than this to the others repeats them


class Motion(NamedTuple):
    """The map x ↦ sign · x + shift: a reflection, or a rotation."""

    sign: int
    shift: float

    def __call__(self, x: Array) -> Array:
        return self.sign * x + self.shift

    def changes(self, law: DiscreteLaw) -> Array:
        """Return functions, as rows, whose means vanish if the motion keeps `law`."""
        frame = self.shift / 2, law.unit, law.domain
        both = moment_functions(np.append(self(law.x), law.x), *frame)
        return both[:, : len(law.x)] - both[:, len(law.x) :]

    def is_symmetry(self, trials: Trials) -> bool:
        shift = ((self(trials.centre) - trials.centre) / trials.width).item()
        return trials.respects(np.array([[self.sign, shift], [0, 1]]))


class Constraints(NamedTuple):
    """What a law must keep."""

    symmetries: tuple[Motion, ...] = ()
    conserved: Conserved | None = None
    # The phase condition of a law that can slide: the place of its mean or, on a circle,
    # of the wave of this order.
    place: float | None = None
    order: int = 0
    is_uniform: bool = False

    @property
    def n_conserved(self) -> int:
        return len(self.conserved.rows) if self.conserved else 0

    def hold(self, law: DiscreteLaw) -> DiscreteLaw:
        """Project `law` onto the constraints. A point has no masses to tilt, and is moved."""
        if self.is_uniform:
            return replace(law, w=np.full(len(law.w), 1 / len(law.w)))
        if not law.scale:
            return law if self.place is None else point_mass(self.place, law.domain)
        law, misses = symmetrised(law, self.symmetries), []
        if self.place is not None:
            offsets, turn = law.x - self.place, 2 * math.pi / law.domain.width
            misses.append(
                np.sin(self.order * turn * offsets) if self.order else offsets
            )
        if self.conserved:
            gradients, lacking = self.conserved.lacking(law.x[:, None], law.w)
            misses += list(gradients - (gradients @ law.w + lacking)[:, None])
        if not misses:
            return law
        return _tilted(law, misses / (np.abs(misses) @ np.abs(law.w))[:, None])

    def turned(self, law: DiscreteLaw) -> DiscreteLaw:
        """Rotate a law on a circle to its place."""
        if not self.order:
            return law
        gap = self.order * (self.place - _phase(law, self.order)[0])
        return law.shifted(float(law.domain.shortest(np.array(gap))) / self.order)


def trials_of(equation: FrozenEquation) -> Trials:
    law = equation.law
    centre, width = np.array([law.location]), np.array([equation.length])
    return Trials(equation.model, centre, width, law.x[np.abs(law.w) > _HELD, None])


def find_constraints(
    equation: FrozenEquation, initial: DiscreteLaw, moves: Moves | None = None
) -> Constraints:
    """Return what is kept from `initial`, by the equation or else by a scheme's `moves`."""
    law, trials = equation.law, trials_of(equation)
    found, can_slide = symmetries(trials, initial), trials.can_slide(0)
    if law.domain.is_periodic and can_slide:
        if np.abs(_waves(initial)).max() < _RIPPLE:
            return Constraints(is_uniform=True)
        # The phase condition places the law, and so would fight a mirror at another angle.
        rotations = tuple(motion for motion in found if motion.sign > 0)
        return Constraints(rotations, None, *_phase(law))
    conserved = trials.conserved(moves).holding(initial.x[:, None], initial.w)
    keeps_mean = conserved.rows[:1].tolist() == [[1, 0, 0]]
    anchor = initial if keeps_mean else law
    place = float(anchor.w @ anchor.x) if can_slide else None
    return Constraints(found, conserved if len(conserved.rows) else None, place)


def symmetries(trials: Trials, initial: DiscreteLaw) -> tuple[Motion, ...]:
    """Return the reflection and the rotations that keep both `initial` and the model."""
    domain, motions = initial.domain, [Motion(-1, 2 * initial.location)]
    if domain.is_periodic:
        motions += [Motion(1, domain.width / order) for order in _ROTATIONS]
    elif domain.walls:
        is_box = len(domain.walls) == 2  # no reflection keeps a half-line
        motions = [Motion(-1, domain.low + domain.high)] if is_box else []
    return tuple(
        motion
        for motion in motions
        if np.abs(motion.changes(initial) @ initial.w).max() < _RIPPLE
        and motion.is_symmetry(trials)
    )


def symmetrised(law: DiscreteLaw, motions: tuple[Motion, ...]) -> DiscreteLaw:
    if not (motions and law.scale):
        return law
    return _tilted(law, np.vstack([motion.changes(law) for motion in motions]))


def slip(equation: FrozenEquation) -> float:
    """Return the mean drift, as a share of the gross: how fast a law that can slide does."""
    law = equation.law
    drift = equation(law.x)[0]
    speed = float(ratio(law.w @ drift, np.abs(law.w) @ np.abs(drift)))
    return speed if abs(speed) > trials_of(equation).exactness else 0.0


def _waves(law: DiscreteLaw) -> Array:
    return np.exp(2j * math.pi / law.domain.width * np.outer(_WAVES, law.x)) @ law.w


def _phase(law: DiscreteLaw, order: int = 0) -> tuple[Any, int]:
    """Return the place and the order of the law's first strong wave, or of one `order`."""
    waves = _waves(law)
    order = order or 1 + int(np.argmax(np.abs(waves) > np.abs(waves).max() / 2))
    return np.angle(waves[order - 1]) * law.domain.width / (2 * math.pi * order), order


def _tilted(law: DiscreteLaw, functions: Array) -> DiscreteLaw:
    """Multiply the masses by 1 + a tilt, so that `functions` have mean zero.

    The tilt mixes bounded images of the functions, which spares a heavy tail.
    """
    tilts = np.tanh(functions / 2)
    tilts -= (tilts @ law.w)[:, None]
    effects, misses = functions * law.w @ tilts.T, -functions @ law.w
    amounts = np.linalg.lstsq(effects, misses, rcond=_DEPENDENT)[0]
    w = law.w * (1 + (amounts @ tilts).clip(_LEAST_TILT, _MOST_TILT))
    return replace(law, w=w / w.sum())
