"""The transfer operator of a scheme, which takes its law one step on.

    (Pμ)(A) = ∫ Prob(step(x, ΔW) ∈ A) μ(dx)

It is also called the Frobenius-Perron or Markov operator (Lasota and Mackey, 1994). The
normal increment is replaced by a quadrature rule, each node is stepped with each of its
values, and the masses are gathered on a new grid.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..._equations.domain import Domain
from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._inputs.limits import require_within
from ..._schemes import Scheme
from ..discrete import HUGE, DiscreteLaw, LineMeasure
from ..interpolant import Chart
from .remeshing import StretchedGrid, fit
from .stretching import Focus, finest_scale, spacing
from .thin_features import Survey

# This much mass may land where the step is not finite: far less than a grid's error.
_LOST_MASS = 1e-11
# The values of a dense rule land this share of the nodes' spacing apart. Its gap is at
# most 0.7, where it still integrates a normal density to rounding. It is at least 0.002,
# and wide enough to keep a step near half a million points.
_LANDING, _WIDEST_GAP, _FINEST_GAP, _GAP_PER_NODE = 0.3, 0.7, 0.002, 1 / 30_000
# Two steps that differ by less than this share of the state are the same step.
_ROUNDING = 1e-9
# A node with less than the first mass lies in a valley. A peak between valleys gets nodes
# of its own if it holds more than the second, and is among so many of the heaviest.
_VALLEY, _LEAST_PEAK, _MOST_PEAKS = 1e-9, 1e-6, 32


class Rule(NamedTuple):
    """A quadrature rule for a standard normal variable."""

    values: Array
    masses: Array


@cache
def gauss_rule(size: int) -> Rule:
    values, masses = np.polynomial.hermite_e.hermegauss(size)
    return Rule(values, masses / masses.sum())


def even_rule(gap: float, reach: float = 8.0) -> Rule:
    """Return the trapezoid rule, by default out to a tail of 1e-15."""
    last = math.ceil(reach / gap)
    values = gap * np.arange(-last, last + 1)
    masses = np.exp(-(values**2) / 2)
    return Rule(values, masses / masses.sum())


def reflected(x: Array, domain: Domain) -> Array:
    """Mirror `x` in any walls. An angle is not wrapped, so that a law stays in one piece."""
    return domain.fold(x) if domain.walls else x


class Landing(NamedTuple):
    """The `points` that the nodes of `source` (columns) reach by the values of `rule`."""

    source: DiscreteLaw
    points: Array
    rule: Rule

    def law(self, columns: Array | slice = slice(None)) -> DiscreteLaw:
        domain, x = self.source.domain, self.points[:, columns].ravel()
        w = (self.rule.masses[:, None] * self.source.w[columns]).ravel()
        lost = ~np.isfinite(x)
        if lost.any() and np.abs(w[lost]).sum() < _LOST_MASS:
            x, w = x[~lost], w[~lost]
        return DiscreteLaw(reflected(x, domain), w, domain)

    def peaks(self) -> list[Focus]:
        """Return where each separate part of the source lands, if there are several."""
        x, w = self.source.x, self.source.w
        if self.source.is_density:
            (held,) = (np.abs(w) > _VALLEY).nonzero()
            is_cut = held[1:] > held[:-1] + 1
        else:
            held = np.argsort(x)
            is_cut = np.diff(x[held]) > spacing(0) * self.source.scale
        if not is_cut.any():
            return []
        parts = np.split(held, 1 + np.flatnonzero(is_cut))
        parts = [part for part in parts if w[part].sum() > _LEAST_PEAK]
        laws = map(
            self.law, sorted(parts, key=lambda part: -w[part].sum())[:_MOST_PEAKS]
        )
        return [
            Focus(m.location, m.scale).rounded() for m in laws if 0 < m.scale < HUGE
        ]


class TransferOperator:
    """A scheme as a Markov chain on the line, on grids of one `level`.

    A scheme that reuses the last increment is Markov in its state less the part that
    this increment has already added. `position` puts that part back.
    """

    def __init__(
        self, model: Model, scheme: Scheme, level: int = 0, survey: Survey | None = None
    ) -> None:
        self.model, self.scheme, self.level, self.survey = model, scheme, level, survey
        # Few values give accurate expectations; a density needs those of `dense_rule`.
        # Their number grows with each level, so that refinement tests them too.
        self.quick_rule = gauss_rule(6 + 5 * level + level**2)

    @property
    def foci(self) -> list[Focus]:
        """The spikes in the coefficients."""
        return self.survey.foci if self.survey else []

    def advance(
        self,
        state: DiscreteLaw,
        mu: LineMeasure,
        h: float,
        dense: bool,
        first: bool = False,
    ) -> DiscreteLaw:
        """Return the chain's law after one step, with an accurate density if `dense`."""
        # A few values would miss an atom's spread, a mirror's kink or a spike.
        is_rough = bool(state.domain.walls or self.foci or not state.is_density)
        rule = self.quick_rule
        if dense or is_rough:
            fills_circle = state.chart is not None and all(state.chart.flush)
            is_smooth = fills_circle and not (is_rough or first)
            rule = self.dense_rule(state, mu, h, is_smooth)
        landing = self.land(state, mu, h, rule, first)
        points = landing.points
        if (points[0] == points[-1]).all() and np.abs(points).max() < HUGE:
            x = reflected(points[0], state.domain)
            chart = state.chart and Chart(x, flush=state.chart.flush)
            return replace(state, x=x, chart=chart)  # no noise, so no grid
        return self._gather(landing)

    def position(
        self, state: DiscreteLaw, mu: LineMeasure, h: float, dense: bool
    ) -> DiscreteLaw:
        """Return the law of the scheme's own variable, after at least one step."""
        if not self.scheme.uses_previous_increment:
            return state
        rule = self.dense_rule(state, mu, h) if dense else self.quick_rule
        kicks = self._kick(mu, h, rule.values[:, None])
        return (
            self._gather(Landing(state, state.x + kicks, rule))
            if kicks.any()
            else state
        )

    def land(
        self,
        state: DiscreteLaw,
        mu: LineMeasure,
        h: float,
        rule: Rule,
        first: bool = False,
    ) -> Landing:
        return Landing(state, self.move(state.x, mu, h, rule, first), rule)

    def move(
        self, x: Array, mu: LineMeasure, h: float, rule: Rule, first: bool = False
    ) -> Array:
        """Return the next state from each of `x` (columns), for each increment (rows)."""
        size = len(x) * len(rule.values)
        require_within("stored_values", size, "Give x0 fewer points, or use simulate")
        if not self.scheme.uses_previous_increment:
            return self._step(x, mu, h, rule.values[:, None])
        before = rule.values[:, None] * (not first)
        return self._step(x + self._kick(mu, h, before), mu, h, 0 * before, before)

    def dense_rule(
        self, state: DiscreteLaw, mu: LineMeasure, h: float, is_smooth: bool = False
    ) -> Rule:
        """Return a rule whose values land closer together than the nodes.

        On an even grid that is not needed, if an earlier step has left a state that
        `is_smooth`. They need then only resolve a kick, as the drift contracts it.
        """
        trial = self.land(state, mu, h, gauss_rule(2))  # increments of ±1 deviation
        scale = finest_scale(trial.law().scale, self._foci(trial))
        kick = np.nansum(np.abs(np.diff(trial.points, axis=0) * state.w)) / 2
        gap = _LANDING * spacing(self.level) * scale / kick if kick * scale > 0 else 1.0
        if is_smooth:
            image = DiscreteLaw(trial.points.mean(axis=0), state.w, state.domain)
            # The gap halves with each level, so that refinement tests this rule too.
            gap = max(
                gap, _WIDEST_GAP * min(image.scale / state.scale, 1) / 2**self.level
            )
        gap = max(gap, len(state.x) * _GAP_PER_NODE, _FINEST_GAP)
        return even_rule(min(gap, _WIDEST_GAP))

    def grid_for(
        self, landing: Landing, law: DiscreteLaw, margin: float = 0.0
    ) -> StretchedGrid:
        zeros = self.survey.zeros if self.survey else ()
        return fit(law, self.level, self._foci(landing), zeros, margin)

    def _foci(self, landing: Landing) -> list[Focus]:
        return [*landing.peaks(), *self.foci]

    def _gather(self, landing: Landing) -> DiscreteLaw:
        law = landing.law()
        return self.grid_for(landing, law).deposit(law)

    def _kick(self, mu: LineMeasure, h: float, normals: Array) -> Array:
        """Return what each increment adds in its own step, which must be all it does."""
        x = mu.law.probes()
        x[0] += abs(x[0])  # a point mass has all its probes in one place
        # Each probe has another increment before it, which must not matter either.
        before = np.linspace(0, 1, len(x)) + 0 * normals
        both = self._step(x, mu, h, np.vstack([normals, 0 * normals]), before[0][None])
        kicks = both[: len(normals)] - both[len(normals) :]
        if np.ptp(kicks, axis=1).max() > _ROUNDING * np.abs(both).max():
            raise ValueError(
                f"scheme={self.scheme.name!r} reuses an increment whose effect depends "
                "on the state, so no grid on the line holds its law. Use particles."
            )
        return kicks[:, 2:3]  # all agree, and a middle probe has the least rounding

    def _step(self, x: Array, mu: LineMeasure, h: float, *normals: Array) -> Array:
        """Call the scheme. Of several noises, only that along the row σ moves the state."""
        states = np.atleast_2d(x)[..., None]
        states.flags.writeable = False
        kicks = [math.sqrt(h) * z[..., None] for z in normals]
        if self.model.n_motions == 1:
            return self._call(states, mu, h, kicks)
        along = self.model.diffusion(states, mu)[..., 0, :]
        length = np.linalg.norm(along, axis=-1, keepdims=True)
        along = along / np.where(length > 0, length, 1)
        y = self._call(states, mu, h, [dw * along for dw in kicks])
        # So a part across σ, in no special direction, must change nothing.
        across = np.cos(np.arange(self.model.n_motions))
        across = across - along * (along @ across)[..., None]
        change = self._call(states, mu, h, [dw * (along + across) for dw in kicks]) - y
        if (np.abs(change) > _ROUNDING * np.abs(y).max(axis=0)).any():
            raise ValueError(
                f"scheme={self.scheme.name!r} uses more of the increment than sigma dW, "
                "which a grid cannot follow. Write the model with one noise."
            )
        return y

    def _call(
        self, states: Array, mu: LineMeasure, h: float, kicks: list[Array]
    ) -> Array:
        """Step each state (columns) by each of the Brownian increments (rows)."""
        zeros = np.zeros((len(kicks[0]), states.shape[1], 1))
        increments = [dw + zeros for dw in kicks]
        try:  # one row of states, so that the coefficients are evaluated once
            y = self.scheme.step(self.model, states, mu, h, *increments)
        except ValueError:  # a user's scheme may need a state for each increment
            states = np.broadcast_to(states, zeros.shape)
            y = self.scheme.step(self.model, states, mu, h, *increments)
        return (y + zeros)[..., 0]
