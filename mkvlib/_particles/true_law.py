"""The true law of a scheme at each step, which drives independent copies.

Each kind holds only what it needs of the initial condition, since it travels with
every job.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from .._equations.initial_condition import InitialCondition
from .._equations.measure import Measure, trusted_measure
from .._equations.model import Model, require_one_law
from .._inputs.arguments import Array
from .._inputs.limits import require_within
from .._inputs.timegrid import TimeGrid, stride
from .._laws.line.scheme_law import fits_grid, grid_measures
from .._schemes import EULER, LEIMKUHLER_MATTHEWS, MILSTEIN, Scheme
from .._storage import Stored
from .loop import Process, State
from .noise import Brownian, Stream, generator_of


@dataclass(frozen=True, eq=False)
class ExactLaw(Stored):
    """For a model that reads at most the mean, and whose drift is then affine."""

    mean: Array
    reads: str
    note = "The coefficients see the true law, computed exactly."
    accuracy = 0.0

    def measures(self, model: Model, grid: TimeGrid, _: Scheme) -> Iterator[Measure]:
        mean = self.mean
        for k in range(grid.n_steps):
            yield (mu := trusted_measure(mean, grid.time(k), is_law=True))
            if self.reads == "the mean":
                mean = mean + grid.step(k) * model.drift(mean, mu)


@dataclass(frozen=True, eq=False)
class GridLaw(Stored):
    """For any other model on the line."""

    start: InitialCondition
    note = (
        "The coefficients see the true law, computed on a grid, with no sampling noise."
    )
    # Another release may lay other grids. They differ by less than this share of the law.
    accuracy = 1e-4

    def measures(
        self, model: Model, grid: TimeGrid, scheme: Scheme
    ) -> Iterator[Measure]:
        return grid_measures(model, self.start, grid, scheme)


@dataclass(frozen=True, eq=False)
class CloudLaw(Stored):
    """For what no grid holds."""

    points: Array
    noise: Brownian
    accuracy = 0.0

    @property
    def note(self) -> str:
        return (
            f"An independent cloud of {len(self.points)} particles stands in for the "
            "true law, with a sampling error of its own."
        )

    def measures(
        self, model: Model, grid: TimeGrid, scheme: Scheme
    ) -> Iterator[Measure]:
        # Clouds for different steps follow one fine path, so their errors largely cancel.
        fine = TimeGrid(self.noise.h, grid.t_end, grid.t0)
        ratio = stride(grid.h, fine.h, "The finest step")
        cloud = Process(model, State(self.points), grid, scheme, ratio)
        shape = len(self.points), model.n_motions
        increments = Stream(self.noise, shape).draw(fine)
        for k in range(grid.n_steps):
            yield trusted_measure(cloud.x, grid.time(k), model.state_space, is_law=True)
            for taken, dw in enumerate(islice(increments, ratio), start=1):
                cloud.receive(dw, ends_step=taken == ratio)


TrueLaw = ExactLaw | GridLaw | CloudLaw


def true_law(
    model: Model,
    start: InitialCondition,
    scheme: Scheme,
    cloud_size: int,
    noise: Brownian,
) -> TrueLaw:
    require_one_law(model, "law='true'", "Use law='empirical', with replicas")
    if model.law_dependence == "nothing":
        return ExactLaw(np.zeros((1, model.dim)), model.law_dependence)
    moves_mean_by_drift = scheme in (EULER, MILSTEIN, LEIMKUHLER_MATTHEWS)
    if model.law_dependence == "the mean" and moves_mean_by_drift:
        return ExactLaw(start.mean().reshape(1, -1), model.law_dependence)
    if fits_grid(model, scheme):
        return GridLaw(start)
    width = max(model.dim, model.n_motions)
    require_within("stored_values", cloud_size * width, "Lower cloud_size")
    return CloudLaw(start.sample(cloud_size, generator_of(noise)), noise)


def describe(law: TrueLaw | None) -> str:
    own = "The coefficients see the particles' own empirical measure."
    return own if law is None else law.note


class LawInTime(Iterator[Measure]):
    """The measures of a true law, from the first step of `grid` on.

    A run that goes on computes its law again from the beginning. The `moments` that the
    law had one step before then show whether the model is still the same.
    """

    def __init__(
        self,
        law: TrueLaw,
        model: Model,
        grid: TimeGrid,
        scheme: Scheme,
        lag: int,
        moments: Array | None = None,
    ) -> None:
        self.law, self._first, self._moments = law, grid.first, moments
        self._measures = enumerate(law.measures(model, grid, scheme))
        # An interrupted run falls back to the last time that all its processes reached,
        # at most `lag` steps before.
        self._recent: deque[tuple[int, Measure]] = deque(maxlen=1 + lag)

    def __next__(self) -> Measure:
        k, mu = next(self._measures)
        while k < self._first:
            if k == self._first - 1 and not self._is_as_before(mu):
                raise ValueError(
                    "This run cannot go on exactly: its true law is computed again "
                    "from the start, and this model gives another. Use the same model."
                )
            k, mu = next(self._measures)
        self._recent.append((k, mu))
        return mu

    def moments_before(self, k: int) -> Array | None:
        """Return the mean and variance of the measure that led to step `k`."""
        mu = dict(self._recent).get(k - 1)
        return self._moments if mu is None else _moments(mu)

    def _is_as_before(self, mu: Measure) -> bool:
        before: Any = self._moments
        gap = np.abs(_moments(mu) - before)
        size = np.array([np.sqrt(before[1]), before[1]])
        return bool((gap <= self.law.accuracy * size).all())


@np.errstate(all="ignore")
def _moments(mu: Measure) -> Array:
    return np.array([mu.mean(), mu.var()])
