"""The ordinary diffusion dX = b(X) dt + σ(X) dW that is left when the measure is frozen."""

from functools import cached_property

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.model import Model
from ..._equations.probing import require_fit_for_grids
from ..._inputs.arguments import Array
from ..._schemes import Scheme
from ..._schemes.scheme import require_suited
from ..discrete import HUGE, DiscreteLaw

# The coefficients begin to change where they differ by this share.
_CHANGE = 0.01
# That is sought at these distances, from this share of the point, which floats resolve.
_DISTANCES, _RESOLVED = np.geomspace(1e-60, 1e60, 361), 1e-13


class FrozenEquation:
    """The coefficients of `model` at the measure of `law`. Call it for b and σ²."""

    def __init__(self, model: Model, law: DiscreteLaw, t: float = NO_TIME) -> None:
        self.model, self.law, self.domain = model, law, law.domain
        self.mu = law.measure(t)

    def __call__(self, x: Array) -> Array:
        """Return b and σ² at the points `x`, stacked along a new first axis."""
        states = x.reshape(-1, 1)
        states.flags.writeable = False
        variance = self.model.diffusion(states, self.mu) ** 2
        values = np.empty((2, x.size, 1))
        values[0] = self.model.drift(states, self.mu)
        values[1] = variance.sum(axis=-1) if self.model.noise_dim else variance
        return values.reshape(2, *x.shape)

    @cached_property
    def reads(self) -> set[str]:
        """What the coefficients read of the measure: see `GridMeasure`."""
        self(self.law.probes())
        return self.mu.reads

    @cached_property
    def length(self) -> float:
        """The unit in which every other length is judged."""
        return self.law.scale or self.local_length(self.law.location)

    def local_length(self, x: float) -> float:
        """Return the distance from `x` over which the coefficients begin to change."""
        distances = _DISTANCES[np.searchsorted(_DISTANCES, _RESOLVED * abs(x)) :]
        drift, variance = np.abs(here := self(np.array([x]))[:, 0])
        around = self(x + np.outer([-1, 1], distances))
        change = np.fmax.reduce(np.abs(around - here[:, None, None]), axis=1)
        if not change[1, 0] < _CHANGE * variance:  # a zero or a jump has no length
            change[1] = variance = 0
        # Drift times distance has the unit of σ².
        size = drift * distances + variance
        first = np.argmin(change[0] * distances + change[1] <= _CHANGE * size)
        if first:
            length = distances[first]
        else:  # they are constant, or powers of the distance
            length = (
                variance / drift if 0 < drift * variance < np.inf else abs(x) or 1.0
            )
        return float(min(length, _CHANGE * self.domain.width))

    def sizes(self) -> Array:
        """Return the sizes of b and σ², as a column, against which a change is judged."""
        law = self.law
        # At a resting point both vanish, so look beside it.
        beside = law.location + self.length * np.array([-1, 1])
        drift, variance = np.abs(
            np.nan_to_num(self(law.probes() if law.scale else beside))
        ).max(axis=1)
        sizes = np.array([[drift + variance / self.length], [variance]])
        return np.where(sizes > 0, sizes, 1 / HUGE)

    def require_usable(self, scheme: Scheme) -> None:
        """Refuse coefficients that a grid, or the scheme, cannot treat."""
        x = self.law.probes()[:, None]
        require_suited(scheme, self.model, x, self.mu.t)
        # One point would hide a slip, so it is spread out.
        spread = (
            self.law.location + self.length * np.linspace(0, 1, len(x))[:, None] ** 2
        )
        require_fit_for_grids(self.model, x, spread, self.mu.t)
