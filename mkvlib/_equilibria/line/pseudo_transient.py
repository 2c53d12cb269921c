"""Pseudo-transient continuation: follow the law in time until it has nearly settled.

This finds which invariant law an initial condition reaches, and need not be accurate about
that law (Kelley and Keyes, 1998). The Fokker-Planck equation, as a Markov chain, takes
backward Euler steps with the measure frozen in each. Step doubling controls their length,
which grows as the law comes to rest. The nodes travel with a law that is carried along.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._laws.discrete import DiscreteLaw
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.stretching import Focus
from ..._laws.moments import moment_functions, swing
from ..._laws.step_size import Controller
from .constraints import Motion, symmetrised
from .feller import destination
from .markov_chain import Chain

# At level 0, in scales of the law: the error of one step, and the movement that may be
# left at the end. Each level quarters them, and doubles the most steps.
_STEP_ERROR, _REST, _MOST_STEPS = 1.5e-2, 1e-2, 250
_CONTROLLER = Controller(power=2, most_factor=4)
_FIRST_STEP, _LONGEST_STEP = 0.3, 1e4  # in the law's own time scales
# The mesh of a shrinking law shrinks to this share of its largest scale, or this share of
# its location. Below that the law is a point.
_POINTLIKE, _RESOLVED = 1e-5, 1e-9
# A travelling law may be misplaced by its scale plus this many times the step's travel.
_TRAVEL = 10
# A law trembles if, over so many steps, it stays within so many times `_REST`. That bound
# only halves with each level, since a jump's effect is of first order in the spacing.
_WINDOW, _TREMBLE = 30, 5
_ROUNDINGS = (
    100  # of a point, within which the drift changes sign if the point is a zero
)


class Transient(NamedTuple):
    """The law at `time`, and what becomes of it if the measure is frozen there."""

    law: DiscreteLaw
    ahead: DiscreteLaw
    time: float


def follow(
    start: FrozenEquation,
    level: int,
    foci: Sequence[Focus],
    motions: tuple[Motion, ...],
) -> Transient:
    """Follow the law of `start`, with nodes at the `foci` and its symmetries held."""
    law = start.law
    if not law.scale and _rests(start):
        return Transient(law, law, 0.0)
    march = _March(start, level, foci, motions)
    for count in range(_MOST_STEPS << level):
        march.look()
        if count % 2 == 0 and march.is_at_rest():  # the test costs as much as a step
            break
        if march.step() and march.trembles():
            break
    else:  # a slow decay is left for Picard's iteration to finish
        march.require_no_cycle()
    march.look()
    return Transient(march.law, march.chain.holding(march.ahead()), march.time)


def _rests(point: FrozenEquation) -> bool:
    """Say whether a point mass stays as it is, which also refuses an undefined one.

    The chain cannot tell, since rounding may put the point just off an unstable rest.
    """
    x, (drift, variance) = point.law.location, point(point.law.x)[:, 0]
    if variance > 0 and np.isfinite(drift):
        return False
    beside = point(x + np.array([-1, 1]) * _ROUNDINGS * np.spacing(x))[0]
    return not beside.prod() > 0 and destination(point, x).rests == (x,)


class _March:
    """The masses `w` on a `chain` at `time`, and the laws on the `path` that led there."""

    def __init__(
        self,
        start: FrozenEquation,
        level: int,
        foci: Sequence[Focus],
        motions: tuple[Motion, ...],
    ) -> None:
        self.model, self.level = start.model, level
        self.foci, self.motions = foci, motions
        # A point mass has no scale, so the mesh keeps one of at least `floor`.
        self.floor = self.largest = start.length
        self.chain = Chain(start, start.length, level, foci)
        self.law = self.chain.holding(self.chain.w)
        self.time = self.dt = 0.0
        self.path: list[DiscreteLaw] = []

    def look(self) -> None:
        """Refit the nodes if need be, and read the coefficients and the law's pace."""
        law = self.law
        self.scale = max(law.scale, self.floor)
        if not self.chain.suits(law, self.scale):
            equation = FrozenEquation(self.model, law)
            self.chain = Chain(equation, self.scale, self.level, self.foci)
            law = self.law = self.chain.holding(self.chain.w)
        self.values = self._coefficients(law)
        self.tests = moment_functions(law.x, law.location, self.scale, law.domain)
        drift, variance = np.where(np.isfinite(self.values), self.values, 0)
        # The nodes travel if the mean drift outweighs the motion within the law.
        speed = law.w @ drift
        churn = np.abs(law.w) @ (variance / self.scale + np.abs(drift - speed))
        self.own_time = self.scale / (churn + abs(speed))
        self.speed = speed if self.chain.is_free and abs(speed) > churn else 0.0

    def ahead(self) -> Array:
        """Return the masses after one very long step, with the measure frozen."""
        if math.isinf(self.own_time):  # nothing moves
            return self.law.w
        rates = self.chain.rates(*self.values)
        return self.chain.step(rates, self.law.w, _LONGEST_STEP * self.own_time)

    def is_at_rest(self) -> bool:
        return self._gap(self.ahead(), self.law.w) < _REST

    def step(self) -> bool:
        """Try one step against two halves, and say whether it was taken."""
        chain, w, speed = self.chain, self.law.w, self.speed
        dt = min(self.dt or _FIRST_STEP * self.own_time, _LONGEST_STEP * self.own_time)
        if speed:  # travelling nodes must not carry mass past a stop
            times = (chain.stops - self.law.location) / speed
            dt = times[times > 0].min(initial=2 * dt) / 2
        rates = chain.rates(self.values[0] - speed, self.values[1])
        whole, half = chain.step(rates, w, dt), chain.step(rates, w, dt / 2)
        later = self._coefficients(chain.holding(half, speed * dt / 2))
        onward = half @ np.nan_to_num(later[0]) if speed else 0.0
        halves = chain.step(chain.rates(later[0] - onward, later[1]), half, dt / 2)
        slip = abs(onward - speed) * dt / 2 / (self.scale + _TRAVEL * abs(speed) * dt)
        error = max(self._gap(halves, whole), slip * 4**self.level) / _STEP_ERROR
        self.dt = dt * _CONTROLLER.factor(error)
        if not error <= 2:  # the extrapolation below makes up for a near miss
            return False
        chain.shift(onward * dt)
        # Richardson's extrapolation removes most of the error.
        self.law = symmetrised(chain.holding(2 * halves - whole), self.motions)
        self.time += dt
        self.path.append(self.law)
        self.largest = max(self.largest, self.law.scale)
        self.floor = max(
            _POINTLIKE * self.largest,
            _RESOLVED * abs(self.law.location),
        )
        return True

    def trembles(self) -> bool:
        """Strong feedback, or a jump that crosses a node, keeps a law from quite resting."""
        if len(self.path) % _WINDOW:
            return False
        span = np.ptp(self._moments(self.path[-_WINDOW:]), axis=0).max()
        return span * 2**self.level < _TREMBLE * _REST

    def require_no_cycle(self) -> None:
        path = self.path[len(self.path) // 2 :] or [self.law]
        if swing(self._moments(path)):
            raise ConvergenceError(
                f"From this x0 the law did not settle: up to t={self.time:.3g} it keeps "
                "swinging or going round. Follow it with evolve_law."
            )

    def _coefficients(self, law: DiscreteLaw) -> Array:
        return FrozenEquation(self.model, law)(law.x)

    def _gap(self, a: Array, b: Array) -> float:
        return float(np.abs(self.tests @ (a - b)).max()) * 4**self.level

    def _moments(self, path: list[DiscreteLaw]) -> Array:
        frame = path[-1].location, max(path[-1].scale, self.floor)
        return np.array([law.moments(*frame) for law in path])
