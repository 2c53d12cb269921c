"""Damped Picard iteration with Aitken's extrapolation, for a law with μ = T(μ).

    μ ← μ + ω (T(μ) − μ),    ω > 0

T(μ) is the stationary law of the coefficients frozen at μ. Successive residuals have a
ratio ρ. If they alternate, ω is damped, and a step that overshoots is taken again. Now and
then ω = 1/(1 − ρ) adds the rest of their geometric series, which is Aitken's Δ² process.
Since ω is positive, the iteration leaves a fixed point that a real mode makes unstable, as
the equation does, where Newton's method would land on it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mkvlib._equations.scales import EPSILON

from ..._equations.domain import LINE
from ..._equations.scales import ratio
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._laws.discrete import DiscreteLaw, point_mass, weak_gap
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.remeshing import fit
from .feller import NoLaw, Undefined

# The iteration ends when the coefficients change by less than the first share of their
# size, and the law by less than the second of its scale.
_TOLERANCE, _SAME_LAW = 1e-10, 1e-6
_ROUNDINGS = 16  # of its location, which is as near as a law far from zero can come
_POINTLIKE = 1e-10  # a scale, against the first one or the location, that is a point's
_MOST_ROUNDS = 300  # ordinary models take under fifty
_ALTERNATING = -0.3  # residuals alternate if their ratio is below this
# An extrapolation magnifies the faster modes, which need this many plain steps to die out.
_PLAIN_STEPS = 3
_TRUST = 4.0  # the most by which the damping, or an extrapolation, changes at once
# A coefficient that jumps makes T jump, and then no step is short enough. By this damping
# the jump is bracketed, and finer grids make it smaller.
_LEAST_DAMPING = 1e-5
# Two grids are one if they have fewer nodes together than this share of their sum.
_SHARED = 0.6
_MOST_MIXED = 2000  # points from earlier rounds, beyond which they are put on a grid

Freeze = Callable[[DiscreteLaw], FrozenEquation]


@dataclass
class _Relaxation:
    """The controller of ω."""

    damping: float = 1.0
    largest: float = _TRUST  # of the next extrapolation: a trust region
    last: float = 0.0  # the extrapolation that was just made, if any
    plain_steps: int = 0  # since the last change of ω

    def shorten(self, factor: float) -> None:
        """The last step went too far: blame its extrapolation, or else the damping."""
        if self.last:
            self.largest = max(self.last / factor, 1)
        else:
            self.damping /= factor
        self.last, self.plain_steps = 0.0, 0

    def extrapolation(self, rho: float) -> float:
        """Take note of the ratio `rho`, and return ω if it is time to extrapolate."""
        if rho < _ALTERNATING:
            self.shorten(1 - rho)
        self.last, self.plain_steps = 0.0, self.plain_steps + 1
        if self.plain_steps >= _PLAIN_STEPS:
            # Residuals that grow have no sum: let them grow by half, lest a basin be skipped.
            reach = float(ratio(1 if rho < 1 else 1 / 2, abs(1 - rho)))
            self.last, self.plain_steps = min(reach, self.largest), 0
            self.largest = _TRUST * self.last
        return self.damping * self.last


def fixed_point(
    respond: Callable[[DiscreteLaw], DiscreteLaw],
    freeze: Freeze,
    guess: DiscreteLaw,
    level: int,
) -> DiscreteLaw:
    """Return a fixed point of T, which is `respond`, reached from `guess`."""
    control, first_scale, residuals = _Relaxation(), guess.scale, _in_coefficients
    pairs: list[tuple[DiscreteLaw, DiscreteLaw]] = []  # the last guesses and answers
    for _ in range(_MOST_ROUNDS):
        try:
            answer = respond(guess)
        except (NoLaw, Undefined):  # an overshoot, into measures that have no answer
            control.shorten(_TRUST)
            if not pairs or control.damping < _LEAST_DAMPING:
                raise
            guess = _mix(*pairs[-1], control.damping, level)
            continue
        if 0 < answer.scale < _POINTLIKE * max(abs(answer.location), first_scale):
            # Noise that feeds on the law's own spread lets it shrink to a point, which
            # the iteration would only approach. So begin again from that point.
            guess = respond(point_mass(answer.location, answer.domain))
            pairs, first_scale = [], 0
            if guess.scale and answer.scale < _POINTLIKE * abs(answer.location):
                break  # it has run off to where floats blur it
            continue
        pairs = [*pairs[-1:], (guess, answer)]
        *before, now = residuals(freeze, pairs)
        if np.abs(now).max() < 1:
            if residuals is _in_laws or weak_gap(guess, answer) < _SAME_LAW:
                return answer
            # A jump in a coefficient may be moving between the probes.
            residuals, guess, pairs = _in_laws, answer, []
            continue
        rho = now @ before[0] / (before[0] @ before[0] or np.inf) if before else 0.0
        if control.damping < _LEAST_DAMPING:
            return answer
        if rho < -1:  # an overshoot, which has made the residual larger
            pairs.pop()
            control.shorten(_TRUST)
        elif omega := control.extrapolation(rho):
            guess = _extrapolate(guess, answer, omega, level)
            continue
        guess = _mix(*pairs[-1], control.damping, level)
    raise ConvergenceError(
        "The search for an invariant law did not settle: from this x0 the law drifts, "
        "oscillates, or is at a phase transition. Try another x0, or see evolve_law."
    )


def _in_coefficients(
    freeze: Freeze, pairs: list[tuple[DiscreteLaw, DiscreteLaw]]
) -> Array:
    """Return T(μ) − μ for each pair, in tolerances, as the coefficients feel it.

    What they do not read of μ has no effect on T(μ), and need not converge.
    """
    last = freeze(pairs[-1][1])
    probes = last.law.probes()
    values = np.nan_to_num([[freeze(law)(probes) for law in pair] for pair in pairs])
    blur = _ROUNDINGS * EPSILON * abs(last.law.location) / last.length
    changes = (values[:, 1] - values[:, 0]) / last.sizes() / max(_TOLERANCE, blur)
    return changes.reshape(len(pairs), -1)


def _in_laws(freeze: Freeze, pairs: list[tuple[DiscreteLaw, DiscreteLaw]]) -> Array:
    """Return T(μ) − μ for each pair, in tolerances, as generalised moments."""
    last = pairs[-1][1]
    frame = last.location, last.unit
    values = np.array([[law.moments(*frame) for law in pair] for pair in pairs])
    return (values[:, 1] - values[:, 0]) / _SAME_LAW


def _extrapolate(
    old: DiscreteLaw, new: DiscreteLaw, omega: float, level: int
) -> DiscreteLaw:
    """Go past `new` with signed masses, as far as leaves a quarter of its variance.

    On the whole line, where nothing is in the way, a shift then makes up the rest.
    """
    shift = new.w @ new.x - old.w @ old.x
    growth = ratio(abs(new.std**2 - old.std**2) + shift**2, new.std)
    mixed = min(omega, 1 + float(ratio(new.std / 2, max(abs(shift), growth))))
    law = _mix(old, new, mixed, level)
    return law.shifted((omega - mixed) * shift) if law.domain == LINE else law


def _mix(old: DiscreteLaw, new: DiscreteLaw, omega: float, level: int) -> DiscreteLaw:
    """Return old + ω (new − old): a density if they share their nodes."""
    if omega == 1:
        return new
    x, w = np.append(old.x, new.x), np.append((1 - omega) * old.w, omega * new.w)
    if old.chart and new.chart and old.chart[1:3] == new.chart[1:3]:  # the same ends
        v, first, where = np.unique(np.append(old.chart.v, new.chart.v), True, True)
        if len(v) < _SHARED * len(x):
            chart = new.chart._replace(v=v)
            return replace(new, x=x[first], w=np.bincount(where, w), chart=chart)
    x, where = np.unique(x, return_inverse=True)
    mixed = DiscreteLaw(x, np.bincount(where, w), new.domain, binned=True)
    is_long = len(x) > len(new.x) + _MOST_MIXED
    return fit(mixed, level).deposit(mixed) if is_long else mixed
