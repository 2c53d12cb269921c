"""Time averages of f from near equilibrium, and their differences on shared noise.

A difference in h couples two steps on one Brownian path, as in multilevel Monte Carlo. A
difference in N is antithetic: it compares a system with the mean of its own two halves.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._equations.model import Model
from .._inputs.arguments import Array
from .._inputs.errors import DivergenceError
from .._inputs.limits import require_within
from .._inputs.timegrid import TimeGrid
from .._particles.executors import share_out
from .._particles.loop import Process, State
from .._schemes import Scheme
from .budget import Budget
from .estimate import Estimate, Term
from .orders import Mean, ObservedOrder, error_bar
from .relaxation import Equilibrium

# A job's particles: enough to hide Python's cost of a step, few enough for the cache.
_WIDEST_JOB, _NARROWEST_JOB = 2**14, 2**11
_JOB_WORK = 2e7  # about a second, so that a bar moves and workers share the load
_STEPS_AT_ONCE = 8  # of noise; even, so that no coarse step is cut
_FORGOTTEN = 20  # the burn-in leaves a transient this many times below the tolerance
# A tolerance below this share of f's spread is hopeless, and a smaller one overflows a plan.
_FINEST_TOLERANCE = 1e-50
_LEAST_ROOT = 1e-150  # a smaller number has no square in floating point


class Level(NamedTuple):
    """Runs of `size` particles that take `cuts` steps a tick, and read f at `ticks`.

    A tick is the stable step that the search for the equilibrium found.
    `in_h` subtracts a run of twice the step, and `in_n` the system's two halves.
    """

    cuts: int
    size: int
    ticks: range
    in_h: bool = False
    in_n: bool = False

    def systems(self) -> list[tuple[int, int]]:
        """Return the stride of each coupled run, and the parts into which it is split."""
        return [
            (s, p) for s in (1, 2)[: 1 + self.in_h] for p in (1, 2)[: 1 + self.in_n]
        ]


@dataclass(frozen=True)
class Runner:
    """All that a worker needs to run a level."""

    model: Model
    f: Callable[[Array], Any]
    scheme: Scheme
    found: Equilibrium
    reads_quantiles: bool

    def __call__(self, job: tuple[Level, int, int]) -> Array:
        """Return the level's average or difference, for each replica."""
        level, replicas, seed = job
        totals = np.zeros(replicas)
        for states in self.states(level, replicas, seed):
            for (stride, parts), x in zip(level.systems(), states, strict=True):
                means = values_of(self.f, x).mean(axis=-1)
                sign = 1 if stride == parts else -1
                totals += sign * means.reshape(parts, replicas).mean(axis=0)
        return totals / len(level.ticks)

    def states(self, level: Level, replicas: int, seed: int) -> Iterator[list[Array]]:
        """Yield the particles of each of the level's systems, at each of its ticks."""
        h, rng = (
            self.found.step / level.cuts,
            np.random.Generator(np.random.SFC64(seed)),
        )
        start = rng.choice(self.found.points, level.size * replicas).T.copy()
        runs = [
            Process(
                self.model,
                State(_as_systems(start, level.size, parts)),
                TimeGrid(stride * h, self.found.step * level.ticks[-1]),
                self.scheme,
                timeless=True,
            )
            for stride, parts in level.systems()
        ]
        for tick in range(1, level.ticks.stop):
            for done in range(0, level.cuts, _STEPS_AT_ONCE):
                steps = min(_STEPS_AT_ONCE, level.cuts - done)
                dw = rng.standard_normal((steps, self.model.n_motions, start.shape[-1]))
                dw *= math.sqrt(h)
                _advance(runs, level, dw)
            if tick in level.ticks:
                yield [run.x for run in runs]


@np.errstate(all="ignore")  # a process reports what is not finite
def _advance(runs: list[Process], level: Level, dw: Array) -> None:
    """Step each of a level's systems by the fine increments `dw`, or by their pairs."""
    noise = {1: dw, 2: dw[::2] + dw[1::2] if level.in_h else dw}
    for (stride, parts), run in zip(level.systems(), runs, strict=True):
        run.run(_as_systems(noise[stride], level.size, parts))


def _as_systems(flat: Array, size: int, parts: int) -> Array:
    """View (..., size * replicas) as systems in `parts`, with the longer axis contiguous."""
    replicas = flat.shape[-1] // size
    if replicas > size:
        return flat.reshape(*flat.shape[:-1], size // parts, -1).swapaxes(-1, -3)
    cube = flat.reshape(*flat.shape[:-1], replicas, -1)
    if parts == 2:
        cube = np.concatenate(np.split(cube, 2, axis=-1), axis=-2)
    return np.moveaxis(cube, -3, -1)


class Sampler:
    """Runs levels within a budget, and keeps their samples."""

    def __init__(
        self,
        runner: Runner,
        budget: Budget,
        rng: np.random.Generator,
        executor: Executor | None,
        progress: bool | None,
        tolerance: float,
    ) -> None:
        self.runner, self.budget, self.rng = runner, budget, rng
        self.executor, self.progress = executor, progress
        self.samples: dict[Level, Array] = {}
        found = runner.found
        self.spread = float(values_of(runner.f, found.points[None]).std())
        self.tolerance = max(tolerance, _FINEST_TOLERANCE * self.spread, _LEAST_ROOT)
        self.memory = found.relaxation_time / found.step  # the relaxation, in ticks

    def burn_in(self, tolerance: float) -> int:
        """Return the ticks that shrink an error of one spread far below `tolerance`."""
        factor = _FORGOTTEN * (1 + self.spread / tolerance)
        return math.ceil(self.memory * math.log(factor))

    def cost(self, level: Level) -> float:
        """Return the work of one replica."""
        steps = level.cuts * level.ticks[-1]
        return sum(
            self.budget.cost(parts, level.size // parts, steps / stride)
            for stride, parts in level.systems()
        )

    def count(self, level: Level) -> int:
        return len(self.samples.get(level, ()))

    def mean(self, level: Level) -> Mean:
        return Mean.of(self.samples[level])

    def variance(self, level: Level) -> float:
        return float(self.samples[level].var(ddof=1))

    def orders(
        self, in_h: list[Level], in_n: list[Level]
    ) -> tuple[ObservedOrder, ObservedOrder]:
        runner = self.runner
        return (
            ObservedOrder("h", [*map(self.mean, in_h)], runner.scheme.invariant_order),
            ObservedOrder("1/N", [*map(self.mean, in_n)], 1, runner.reads_quantiles),
        )

    def fill(self, wanted: Mapping[Level, float]) -> None:
        """Bring each level up to its `wanted` number of replicas."""
        jobs = []
        for level, replicas in wanted.items():
            more = math.ceil(replicas) - self.count(level)
            if more > 0:
                self._require_within_limits(level, more)
                work, width = more * self.cost(level), more * level.size
                self.budget.spend(work)
                pieces = min(work / _JOB_WORK, width // _NARROWEST_JOB)
                n = min(more, math.ceil(max(pieces, width / _WIDEST_JOB)))
                jobs += [(level, (more + k) // n, self.seed()) for k in range(n)]
        results = share_out(self.runner, jobs, self.executor, self.progress)
        for (level, _, _), result in zip(jobs, results, strict=True):
            self.samples[level] = np.append(self.samples.get(level, ()), result)
        for level in wanted:
            self._require_no_outlier(self.samples[level])

    def _require_no_outlier(self, samples: Array) -> None:
        """Count it as a divergence if one replica holds most of a variance that matters.

        An explicit step that lands beside a pole of the drift throws a particle far out.
        An average that strays by less than f itself varies is only skewed, and is kept.
        """
        squares = (samples - np.median(samples)) ** 2
        matters = min(self.spread, Mean.of(samples).sampling_error) > self.tolerance
        if matters and squares.max() > max(squares.sum() / 2, self.spread**2):
            raise DivergenceError("One replica was thrown far from the others.")

    def _require_within_limits(self, level: Level, replicas: int) -> None:
        model, mend = self.runner.model, "Ask for a larger tolerance"
        noise = level.size * max(model.dim, model.n_motions) * _STEPS_AT_ONCE
        require_within("stored_values", max(noise, replicas), mend)
        require_within("steps", level.cuts * level.ticks[-1], mend)

    def seed(self) -> int:
        return int(self.rng.integers(2**63))

    def estimate(
        self,
        method: str,
        value: Mean,
        biases: tuple[Mean, Mean],
        orders: tuple[ObservedOrder, ObservedOrder],
        summed: list[Level],
        pilots: list[Level],
    ) -> Estimate:
        found, ticks = self.runner.found, summed[0].ticks
        terms = (
            Term(
                ("average", "step", "particle", "mixed")[level.in_h + 2 * level.in_n],
                found.step / level.cuts,
                level.size,
                *self.mean(level),
                self.count(level),
                self.count(level) * self.cost(level),
            )
            for level in summed + pilots
        )
        return Estimate(
            value.value,
            error_bar(value, biases),
            *biases[0],
            *biases[1],
            sampling_error=value.sampling_error,
            h=found.step / max(level.cuts for level in summed),
            n_particles=max(level.size for level in summed),
            replicas=sum(map(self.count, summed)),
            burn_in=ticks[0] * found.step,
            t_end=ticks[-1] * found.step,
            relaxation_time=found.relaxation_time,
            work=self.budget.spent,
            method=method,
            step_order=orders[0].measured,
            particle_order=orders[1].measured,
            levels=tuple(terms),
        )


def values_of(f: Callable[[Array], Any], x: Array) -> Array:
    """Return f at each of the points `x`, checked to be one finite number."""
    with np.errstate(all="ignore"):
        values = np.asarray(f(x))
    if values.dtype.kind not in "biuf":
        raise TypeError(f"f must return real numbers, not values of {values.dtype}.")
    if values.shape not in (x.shape[:-1], (*x.shape[:-1], 1)):
        raise ValueError(
            f"f returned shape {values.shape} for points of shape {x.shape}. It must "
            "give one number for each point, as x[..., 0] or (x**2).sum(axis=-1) does."
        )
    values = values.reshape(x.shape[:-1]).astype(float, copy=False)
    if np.isfinite(values).all():
        return values
    raise NotFiniteError(
        f"f is not finite at x={x[~np.isfinite(values)][0]}, which the particles "
        "visit. Define it on the whole space."
    )


class NotFiniteError(ValueError):
    """f has no value at a point, which is a fault only if the particles stay there."""
