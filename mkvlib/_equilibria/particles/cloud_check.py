"""The weak residual of a cloud: under π, no test function changes on average.

The mean of Lφ over the particles should vanish for each φ of `weak_form`, as in Stein's
method (Gorham, Duncan, Vollmer and Mackey, Annals of Applied Probability 29, 2019).
Hotelling's T² test asks whether these means are zero within their sampling error. The
cloud's solver uses the same φ to measure its step's bias, but never the generator L.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._equations import scales
from ..._equations.clock import NO_TIME
from ..._equations.domain import Space
from ..._equations.measure import Measure, trusted_measure
from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._particles.loop import State
from ..._schemes import Scheme
from ..weak_form import TestFunctions, generator_values

# A cloud of the right law is refused this seldom. A refusal only makes it run longer.
_FALSE_ALARMS = 1e-4
_PARTICLES_PER_TEST = 5  # with fewer, their joint covariance is too rough to invert
_HALVES = 4  # random halves of the cloud, which show the noise of its measure


class Verdict(NamedTuple):
    """Whether a cloud passes, and its largest residual in standard errors."""

    passes: bool
    score: float


def cloud_verdict(
    model: Model,
    state: State,
    rng: np.random.Generator,
    step: tuple[Scheme, float] | None = None,
    still: Array | None = None,
) -> Verdict:
    """Check a cloud under the generator or one `step`, but for coordinates that are `still`.

    Hotelling's test finds the combination of functions that changes most against its own
    noise. That is how it sees the slow heating of a weakly damped oscillator.
    """
    x, size = state.x, len(state.x)
    still = np.zeros(model.dim, bool) if still is None else still
    if still.all():
        return Verdict(True, 0.0)
    if (np.ptp(x, axis=0) == 0)[~still].any():  # a point that the noise will spread
        return Verdict(False, math.inf)
    tests = TestFunctions(x, np.full(size, 1 / size), model.state_space, skipped=still)
    changes = _changes(model, state, tests, step, rng)
    mean, covariance = _residuals(changes, x, model.state_space, rng)
    if not np.isfinite(covariance).all():
        return Verdict(False, math.inf)
    stderrs = np.sqrt(np.diag(covariance))
    scores = scales.ratio(mean, stderrs)
    correlation = scales.ratio(covariance, np.outer(stderrs, stderrs))
    # Each coordinate is tested alone, with Bonferroni's factor, and then all together.
    chances = [
        model.dim * _hotelling(scores[own], correlation[np.ix_(own, own)], size)
        for own in tests.owners == np.arange(model.dim)[:, None]
    ]
    if _PARTICLES_PER_TEST * len(scores) < size:
        chances.append(_hotelling(scores, correlation, size))
    return Verdict(bool(np.min(chances) > _FALSE_ALARMS), float(np.abs(scores).max()))


def _changes(
    model: Model,
    state: State,
    tests: TestFunctions,
    step: tuple[Scheme, float] | None,
    rng: np.random.Generator,
) -> Callable[[Measure], Array]:
    """Return the change of each test function at each particle, as a function of μ."""
    x = state.x
    draws = rng.standard_normal((len(x), model.n_motions))

    def changes(mu: Measure) -> Array:
        if step is None:
            return generator_values(model, x, mu, tests)
        scheme, h = step
        # Antithetic increments cancel the noise of order √h, which would hide the drift.
        ends = (
            scheme.advance(model, x, mu, h, dw, state.memory, not state.k)[0]
            for dw in (math.sqrt(h) * draws, -math.sqrt(h) * draws)
        )
        return sum(tests(end) for end in ends) / 2 - tests(x)

    return changes


def _residuals(
    changes: Callable[[Measure], Array],
    x: Array,
    space: Space,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Return the mean change of each test function, and the covariance of these means."""
    size, values = len(x), changes(trusted_measure(x, NO_TIME, space))
    # The measure has sampling noise too. Half of the cloud shows how much that matters.
    halves = (rng.permutation(x)[: size // 2] for _ in range(_HALVES))
    others = (trusted_measure(y, NO_TIME, space, is_law=True) for y in halves)
    shifts = np.nan_to_num([(changes(mu) - values).mean(axis=0) for mu in others])
    return values.mean(axis=0), np.cov(values.T) / size + shifts.T @ shifts / _HALVES


def _hotelling(scores: Array, correlation: Array, size: int) -> float:
    """Return the chance of `scores` this large, for means of `size` samples about zero."""
    from scipy.special import fdtrc

    if not (k := len(scores)):
        return 1.0
    # A combination that varies less than 1/size does so on a few outliers, or not at all.
    squared = scores @ np.linalg.solve(correlation + np.eye(k) / size, scores)
    return float(fdtrc(k, size - k, squared * (size - k) / (k * (size - 1))))
