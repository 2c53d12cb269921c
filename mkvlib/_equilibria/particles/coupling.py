"""Synchronous coupling: systems from several initial conditions, driven by one noise.

If the equation contracts, the gap between the systems decays at its rate of relaxation.
The gap is measured between marginals and not between paths, since at a wall or on a
circle paths can stay apart for ever while their laws agree. It is in spreads: each
coordinate's mean absolute deviation.

The step is controlled by step doubling: short runs with h and h/2 must roughly agree
path by path. That finds a stable step, and leaves its bias for the caller to measure.
"""

import math
from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from ..._equations import scales
from ..._equations.clock import NO_TIME
from ..._equations.measure import trusted_measure
from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError, DivergenceError
from ..._inputs.timegrid import TimeGrid
from ..._particles.loop import Process, State
from ..._schemes import Scheme
from .rest import RestTest, moments

_STAGE_STEPS = 16
_MOST_HALVINGS = 200  # in a row: enough for any unit of time, and a stiff start
# The gap between h and h/2 in a stage, as a share of the spread: to accept h, to double it.
_ACCEPTED, _EASY = 0.1, 0.04
_STEADY_STAGES = 4  # a step that has not grown in so many has found its size
_PATIENCE = 64  # stages before a gap is first asked to be closing
# From the second quarter of a run to the last, a gap that is closing falls to this share.
# Below the sampling error it is noisy, so there it must fall to the second.
_CLOSING, _CLOSING_IN_NOISE = 0.95, 0.8


class Escape(ConvergenceError):
    """No step keeps the particles finite."""


class Apart(ConvergenceError):
    """The systems do not come to one rest."""


class Gaps(NamedTuple):
    """The gap between coupled systems, in spreads, at the end of each stage.

    Below `floor` they had merged, or only chance kept them apart.
    """

    times: list[float]
    sizes: list[float]
    floor: float

    def first_below(self, level: float) -> int:
        """Return the first stage that ends with a gap below `level`, or else the last."""
        return next((k for k, g in enumerate(self.sizes) if k and g <= level), -1)


class CoupledSystems:
    """Systems `x`, of shape (k, N, d) or (N, d), that advance by stages on one noise.

    The first is the `home` system. `spend` is told the particles' shape and their steps.
    """

    def __init__(
        self,
        model: Model,
        x: Array,
        h: float,
        scheme: Scheme,
        rng: np.random.Generator,
        spend: Callable[[tuple[int, ...], int], None] = lambda shape, steps: None,
    ) -> None:
        self.model, self.x, self.scheme = model, x, scheme
        self.rng, self.spend, self.time, self._next_h = rng, spend, 0.0, h
        self.steps: list[float] = []  # the step of each stage
        self.rest = RestTest(model, self.home)
        self._trace, self._kept = [moments(self.home)], {0: self.home}

    @property
    def home(self) -> Array:
        return self.x[0] if self.x.ndim == 3 else self.x

    @property
    def has_steady_step(self) -> bool:
        steps = self.steps[-_STEADY_STAGES:]
        return len(steps) == _STEADY_STAGES and steps[-1] <= steps[0]

    @property
    def is_at_rest(self) -> bool:
        return self.rest.gap(self.home, self._earlier).is_chance

    @property
    def oscillates(self) -> bool:
        trace = np.array(self._trace)
        return len(trace) > _PATIENCE and self.rest.oscillates(trace, len(self.home))

    @property
    def _earlier(self) -> Array:
        """The home system between a third and two thirds of the way through the run."""
        return self._kept[max(k for k in self._kept if 3 * k <= 2 * len(self.steps))]

    def merge(self, merged: float, most_stages: float = math.inf) -> Gaps:
        """Advance until the home system rests and the others have joined it.

        They have when their gap is below `merged` spreads, or when it has stopped
        shrinking at the sampling error. Any other gap that does not close is an error.
        """
        self.rest.include(self.x)
        self.rest.update(self.home, self.home, 0)
        unit = self.rest.spreads
        times, sizes = [0.0], [self.rest.gap(self.home, self.x[1:], unit).size]
        while (done := len(self.steps) + 1) <= most_stages:
            self.advance()
            gap, is_chance = self.rest.gap(self.home, self.x[1:], unit)
            times.append(self.time)
            sizes.append(gap)
            is_chance &= gap <= 1  # a particle that escapes inflates the standard error
            kept = _share_kept(sizes)
            has_stalled = is_chance and kept > _CLOSING_IN_NOISE
            if (gap < merged or has_stalled) and self.is_at_rest:
                break
            # A noisy gap that was judged at every stage would fail some time by chance.
            is_checkpoint = done >= _PATIENCE and done.bit_count() == 1
            if is_checkpoint and kept >= _CLOSING:
                raise Apart(
                    f"systems from distant starts, on the same noise, are still {gap:.2g} "
                    f"spreads apart at t={self.time:.3g}, and not closing"
                )
        # A gap that has stalled stays below twice its last value, whatever its noise.
        return Gaps(times, sizes, merged if sizes[-1] < merged else 2 * sizes[-1])

    @np.errstate(all="ignore")
    def advance(self) -> None:
        """Take one stage, and double the next one's step if this one's error was small."""
        h, shape = self._next_h, (len(self.home), self.model.n_motions)
        for halvings in count():
            self.spend(self.x.shape, 3 * _STAGE_STEPS)
            dw = self.rng.normal(0, math.sqrt(h / 2), (2 * _STAGE_STEPS, *shape))
            failure = None
            try:
                fine = self._after(h / 2, dw)
                if (error := self._error(fine, h, dw[::2] + dw[1::2])) < _ACCEPTED:
                    break
            except DivergenceError:
                pass
            except (ValueError, LookupError) as raised:
                failure = raised  # as from a table, if the step leaves it
            h /= 2
            if halvings == _MOST_HALVINGS or self.time + h == self.time:
                raise failure or Escape(
                    f"no step keeps the particles finite beyond t={self.time:.3g}, so they "
                    "escape to infinity or leave the coefficients' domain"
                )
        self._next_h = 2 * h if error < _EASY and (fine != self.x).any() else h
        self.x, self.time = fine, self.time + _STAGE_STEPS * h
        self.steps.append(h)
        self._trace.append(moments(self.home))
        if len(self.steps).bit_count() == 1:
            self._kept[len(self.steps)] = self.home
        self.rest.update(self._earlier, self.home, self.time / 2)

    def _after(self, h: float, increments: Array) -> Array:
        grid = TimeGrid(h, h * len(increments))
        process = Process(self.model, State(self.x), grid, self.scheme, timeless=True)
        process.run(increments)
        return process.x

    def _error(self, fine: Array, h: float, increments: Array) -> float:
        """Return the gap between `fine` and a run with step `h`, over spread plus travel."""
        space = self.model.state_space
        coarse = self._after(h, increments)
        gap = space.gap(coarse, fine)
        # Mirrored paths part by √h however well the step suits, so compare the laws.
        walls = [k for k, domain in enumerate(space) if domain.walls]
        gap[..., walls] = np.sort(coarse[..., walls], -2) - np.sort(
            fine[..., walls], -2
        )
        spread = space.gap(fine, fine[..., :1, :]).std(axis=-2, keepdims=True)
        if not np.isfinite(spread).all():
            return math.inf
        travel = np.abs(space.gap(fine, self.x).mean(axis=-2, keepdims=True))
        gap /= spread + travel + self.rest.resolution
        error = np.sqrt((gap**2).mean(axis=-2)).max()
        if error < _ACCEPTED:
            error = max(error, self._stride(h, increments[0]))
        return float(error)

    def _stride(self, h: float, dw: Array) -> float:
        """Return the mean length of one step, as a share of a bounded domain's width.

        Steps that cross the domain all give a flat law, and so h and h/2 would agree.
        """
        model, space, x = self.model, self.model.state_space, self.x
        widths = np.array([space.axis(k).width for k in range(model.dim)])
        if np.isinf(widths).all():
            return 0.0
        moved = self.scheme.step(model, x, trusted_measure(x, NO_TIME, space), h, dw)
        return float((np.abs(moved - x).mean(axis=-2) / widths).max())


def _share_kept(sizes: list[float]) -> float:
    """Return the gap in the last quarter of a run, over that in its second quarter."""
    quarter = (len(sizes) - 1) // 4
    late, early = sizes[-quarter - 1 :], sizes[quarter : 2 * quarter + 1]
    return float(scales.ratio(sum(late), sum(early)))
