"""A cloud of particles that stands in for an invariant law in two or more dimensions.

The particle system runs in stages, each about as long as all before it, on moment-matched
increments (Boyle, Broadie and Glasserman, 1997). A stage's cloud is accepted if

1. its marginals agree with those of the stage before (`rest`),
2. a trend test on batch means (Schmeiser, Operations Research 30, 1982) finds no mean
   and no standard deviation moving steadily, and
3. its weak residual is within the sampling error (`cloud_check`), and already was a stage
   before, so that what remains of a slow decay is far smaller still.

For the equation's own law the steps are Heun's, and step doubling controls their bias.
Lengths are in spreads: each coordinate's mean absolute deviation.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..._equations import scales
from ..._equations.clock import NO_TIME
from ..._equations.initial_condition import InitialCondition
from ..._equations.measure import trusted_measure
from ..._equations.model import Model
from ..._equations.probing import Reading
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError, DivergenceError
from ..._inputs.limits import require_within
from ..._inputs.timegrid import TimeGrid
from ..._particles.loop import Process, State
from ..._schemes import Scheme, remedy
from ..._schemes.heun import HEUN
from ..._schemes.scheme import require_suited
from ..weak_form import TestFunctions
from .cloud_check import Verdict, cloud_verdict
from .coupling import CoupledSystems, Escape
from .rest import OSCILLATES, RestTest, moments, own_drift
from .wells import WellSearch

# Particles: for a sampling error of 1%, where every pair costs a kernel, and in a pilot.
_SIZE, _PAIRWISE_SIZE, _PILOT_SIZE = 10_000, 500, 64
_COPIES = 16  # about as many arrays of the cloud's size are held at once
_MOST_STEPS = 2**15  # some tens of seconds for the default cloud
_MOST_RESCALINGS = 60  # of the step: by then it is lost in the rounding of the time
# The trend test cuts a stage into batches, and asks for this many standard errors. A decay
# that is less steady than that has under a tenth of the stage's move still to go.
_BATCHES, _SIGNIFICANT = 8, 4
_FEWEST_STEPS = 2 * _BATCHES  # in a stage, so that a doubled step fits in each batch
_LAST_STEPS = 64  # at least, in the last stage, so that a trend can show
# N particles can slide at about 1/N of their gross speed where their law is at rest.
_SLIDE = 3
# A mean whose rate of return is below this share of a particle's is slow. It is given so
# many relaxation times. The rate is measured by shifting the cloud this many spreads.
_SLOW, _RELAXATIONS, _SHIFT = 0.2, 3, 0.1
_CLEARANCE = 6  # a cloud this many spreads from a wall does not feel it
# The step's bias may be one standard error, and more for each spread that the cloud moved
# in the stage, since the way is mostly forgotten. But it never may pass the second number.
_BIAS_PER_SPREAD, _MOST_BIAS = 3, 50
_EASY = 0.2  # of the allowed bias: at order two, a doubled step stays within it
_BY_CHANCE = 2.5  # standard errors between the runs at h and 2h, not counted as bias
# A coordinate with no spread is measured against this share of its move in the stage,
# and its test functions count as having this standard deviation.
_POINT_WIDTH, _POINT_SPREAD = 0.01, 0.3
_GUARD = (
    " The coefficients were not always finite. Guard any root or logarithm, as in "
    "np.sqrt(np.maximum(x, 0)), or give the model a domain."
)


class Cloud(NamedTuple):
    """Settled points. The `bias` of their step, if it was measured, is in standard errors."""

    points: Array
    time: float
    h: float
    verdict: Verdict
    bias: float


class _Stage(NamedTuple):
    """Where a stage ends, its `moments` after every second step, and its step's bias."""

    end: State
    trace: Array
    bias: float


@np.errstate(all="ignore")
def stationary_cloud(
    model: Model,
    start: InitialCondition,
    h: float | None,
    scheme: Scheme,
    size: int | None,
    rng: np.random.Generator,
) -> Cloud:
    """Return a cloud that has settled under `scheme`, or without `h` under the equation."""
    is_pairwise = Reading(model, start.sample(_PILOT_SIZE, rng)).is_pairwise
    size = size or (_PAIRWISE_SIZE if is_pairwise else _SIZE)
    values = size * model.dim * max(_COPIES, model.noise_dim or 0)
    require_within("stored_values", values, "Use a smaller cloud_size")
    require_within("kernel_pairs", is_pairwise * size**2, "Use a smaller cloud_size")
    points = start.even_sample(size, rng)
    if h is not None:
        require_suited(scheme, model, points, NO_TIME)
    run = _Run(model, points, h, scheme if h else HEUN, rng)
    cloud = run.settle()
    search = WellSearch(model, cloud.points, run.rest.spreads, is_pairwise, rng)
    search.warn_of_other_wells(cloud.h, stacklevel=4)
    return cloud


class _Run:
    """A particle system on its way to rest, with the step `h` or else with its own."""

    def __init__(
        self,
        model: Model,
        points: Array,
        h: float | None,
        scheme: Scheme,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.scheme, self.rng = model, scheme, rng
        # NumPy is several times faster when each coordinate is contiguous.
        self.state = State(np.asfortranarray(points))
        self.rest = RestTest(model, points)
        self.is_adaptive, self.h = h is None, h or self._first_step()
        self.time, self.has_diverged = 0.0, False

    def settle(self) -> Cloud:
        """Run stage after stage, until one passes the three tests."""
        steps, steps_left = _FEWEST_STEPS, _MOST_STEPS + _FEWEST_STEPS
        while steps <= steps_left:
            stage = self._finite_stage(steps)
            travel, is_calm = self.rest.gap(stage.end.x, self.state.x)
            allowed = min(1 + _BIAS_PER_SPREAD * travel * (not is_calm), _MOST_BIAS)
            if not stage.bias <= allowed:
                # Cover the same time again with half the step, but keep the shortest
                # stages short. The small charge only makes sure that the loop ends.
                self.h, steps_left = self.h / 2, steps_left - steps // _BATCHES
                steps *= 1 if steps == _FEWEST_STEPS else 2
                continue
            before, self.state = self.state, stage.end
            self.time += steps * self.h
            if is_calm and steps >= _LAST_STEPS and not self._has_trend(stage, steps):
                verdict = self._verdict(stage.end)
                if verdict.passes and self._verdict(before).passes:
                    points = np.ascontiguousarray(stage.end.x)
                    return Cloud(points, self.time, self.h, verdict, stage.bias)
            if self.rest.oscillates(stage.trace, len(before.x)):
                raise ConvergenceError(f"The cloud does not settle: {OSCILLATES}")
            if self.is_adaptive and stage.bias < _EASY * allowed:
                self.h *= 2
            steps_left -= steps
            steps = _FEWEST_STEPS * math.ceil(self.time / self.h / _FEWEST_STEPS)
            steps = max(steps, _LAST_STEPS * is_calm)
        raise self._unsettled(stage)

    def _unsettled(self, stage: _Stage) -> ConvergenceError:
        unrest = np.ptp(stage.trace, axis=0) / self.rest.spreads
        grid = ", or try method='grid'" if self.model.dim == 2 else ""
        return ConvergenceError(
            f"The cloud was still changing at t={self.time:.3g}, when its steps ran out: "
            f"coordinate {unrest.max(axis=0).argmax()} has not settled. There may be no "
            "invariant law, or the time scales may be too far apart for one step. If there "
            f"is a law, give an x0 nearer to it{grid}.{_GUARD * self.has_diverged}"
        )

    def _first_step(self) -> float:
        """Return a step that suits a few of the particles, in any unit of time."""
        few, guess = self.rng.choice(self.state.x, _PILOT_SIZE), 1.0
        pilot = CoupledSystems(self.model, few, guess, HEUN, self.rng)
        with suppress(Escape):  # the cloud's own run will say more
            pilot.advance()
            for _ in range(_MOST_RESCALINGS):
                if pilot.steps[0] < guess or pilot.has_steady_step:
                    break
                pilot.advance()
        return min(pilot.steps[-1:], default=guess) / 4  # it was only roughly accurate

    def _finite_stage(self, steps: int) -> _Stage:
        """Run a stage, and halve a step that is adaptive for as long as it diverges."""
        for _ in range(_MOST_RESCALINGS):
            try:
                return self._stage(steps)
            except DivergenceError as error:
                if not self.is_adaptive:
                    raise ConvergenceError(
                        f"The cloud diverged with h={self.h:g}, so it shows no invariant "
                        f"law. {remedy(self.scheme, self.model)}"
                    ) from error
            self.h, self.has_diverged = self.h / 2, self.time > 0
            if self.time + self.h == self.time:
                break
        raise ConvergenceError(
            f"No step keeps the cloud finite beyond t={self.time:.3g}: it escapes to "
            f"infinity, or leaves the coefficients' domain.{_GUARD}"
        )

    def _stage(self, steps: int) -> _Stage:
        """Take `steps`, beside a run with twice the step on the same noise if adaptive."""
        model, start, h = self.model, self.state, self.h
        fine, coarse = self._process(h, steps), self._process(2 * h, steps)
        source = np.random.Generator(np.random.SFC64(self.rng.integers(2**63)))
        trace, ends = [moments(start.x)], []
        for done in range(2, steps + 1, 2):
            pair = source.standard_normal((2, model.n_motions, len(start.x)))
            for z in pair:
                fine.run([_matched_increments(model, fine.x, z, h)])
            if self.is_adaptive:
                coarse.run([_matched_increments(model, coarse.x, pair.sum(0), 2 * h)])
            trace.append(moments(fine.x))
            # The bias needs time to build up, so only the later batches measure it.
            if 2 * done > steps and done % (steps // _BATCHES) == 0:
                ends.append((fine.x, coarse.x))
        self.rest.update(ends[0][0], fine.x, steps * h / 2)
        bias = self._bias(ends) if self.is_adaptive else 0.0
        return _Stage(State(*fine.state), np.array(trace), bias)

    def _process(self, h: float, steps: int) -> Process:
        grid = TimeGrid(h, (self.state.k + steps) * h)
        return Process(self.model, self.state, grid, self.scheme, timeless=True)

    def _bias(self, pairs: list[tuple[Array, Array]]) -> float:
        """Return how far test functions differ between steps h and 2h, in standard errors.

        That is the bias of h at order one, and three times it at order two.
        """
        space, size = self.model.state_space, len(self.state.x)
        differences, spreads, weights = [], [], np.full(size, 1 / size)
        for fine, coarse in pairs:
            journey = np.abs(space.gap(fine, self.state.x)).mean(axis=0)
            least = _POINT_WIDTH * journey + math.sqrt(size) * self.rest.resolution
            tests = TestFunctions(fine, weights, space, least, waves=())
            values = tests(fine)
            differences.append(tests(coarse) - values)
            spreads.append(np.maximum(values.std(axis=0), _POINT_SPREAD))
        paired = np.mean(differences, axis=0)
        excess = np.abs(paired.mean(0)) * math.sqrt(size) - _BY_CHANCE * paired.std(0)
        return float((excess / np.mean(spreads, axis=0)).max().clip(0))

    def _has_trend(self, stage: _Stage, steps: int) -> bool:
        """Say whether a mean or a standard deviation moved steadily, or may yet do so."""
        x, length = stage.end.x, steps * self.h
        moves = np.diff(stage.trace[:: steps // _FEWEST_STEPS], axis=0)
        net, drift = np.abs(moves.sum(axis=0)), own_drift(self.model, x)
        noise = _SIGNIFICANT * math.sqrt(_BATCHES) * moves.std(axis=0, ddof=1)
        slide = _SLIDE / len(x) * np.abs(drift).mean(axis=0) * length
        return (net > noise + slide + self.rest.resolution).any() or any(
            self._is_slow_mean(k, drift, speed)
            for k, speed in enumerate((net + noise)[0] / length)
        )

    def _is_slow_mean(self, k: int, drift: Array, speed: float) -> bool:
        """Say whether mean `k`, which moves at up to `speed`, could still be far from rest.

        A weak pull on the mean, as beside a stiff interaction, escapes the other tests.
        """
        space, x, spread = self.model.state_space, self.state.x, self.rest.scale[k]
        centre, domain = scales.location(x, space=space)[k], space.axis(k)
        room = min([domain.width / 2, *(abs(wall - centre) for wall in domain.walls)])
        if spread <= self.rest.resolution[k] or room < _CLEARANCE * spread:
            return False  # a point is exact, and a domain that is filled holds the mean
        rate = self._rate_of_return(k, drift)
        slow = min(_SLOW * drift[:, k].std() / spread, _RELAXATIONS / self.time)
        # The mean has speed / rate still to go, which matters beyond a standard error.
        return bool(0 < rate < slow and speed / rate > spread / math.sqrt(len(x)))

    def _rate_of_return(self, k: int, drift: Array) -> float:
        """Return the rate at which mean `k` undoes a shift, or zero if it is conserved."""
        x, spread = self.state.x, self.rest.scale[k]
        shift = _SHIFT * spread * np.eye(self.model.dim)[k]
        shifted = self.model.state_space.fold(x + shift)
        pulls = (drift - own_drift(self.model, shifted))[:, k] / shift[k]
        # A mean that is conserved has no pull but sampling noise and rounding.
        slope = drift[:, k].std() / spread
        rounding = self.model.precision * np.abs(x[:, k]).max() * slope / shift[k]
        noise = pulls.std() / math.sqrt(len(x)) + rounding
        return float(pulls.mean()) if pulls.mean() > _SIGNIFICANT * noise else 0.0

    def _verdict(self, state: State) -> Verdict:
        step = None if self.is_adaptive else (self.scheme, self.h)
        is_point = self.rest.scale <= self.rest.resolution
        return cloud_verdict(self.model, state, self.rng, step, is_point)


def _matched_increments(model: Model, x: Array, z: Array, h: float) -> Array:
    """Turn normal draws (m, N) into increments (N, m) that leave the moments alone.

    Each motion is projected off the directions in which it would move a mean or a second
    moment, and scaled to variance h. What the equation conserves then does no random walk,
    and the trend test sees a drift far below the sampling error.
    """
    sigma = model.diffusion(x, trusted_measure(x, NO_TIME, model.state_space))
    is_matrix = bool(model.noise_dim)
    if sigma.ndim < 2 + is_matrix or (sigma == sigma[:1]).all():
        centred = (x - x.mean(axis=0)).T
        centred = centred[None] if is_matrix else centred[:, None]
        directions = np.concatenate([np.ones_like(centred[:, :1]), centred], axis=1)
    else:
        # Only the means: an outlier with large noise would hold most of a second moment.
        effects = np.broadcast_to(sigma, x.shape + sigma.shape[2:]).T
        directions = effects if is_matrix else effects[:, None]
    gram = directions @ directions.swapaxes(1, 2)
    if np.isfinite(gram).all():
        # A ridge in each direction's own unit lets directions be zero, or repeat.
        identity = np.eye(directions.shape[1])
        gram += identity * (scales.ROOT_EPSILON * gram + (gram == 0))
        shares = np.linalg.solve(gram, directions @ z[..., None])
        z = z - (shares.swapaxes(1, 2) @ directions)[:, 0]
    return (z * np.sqrt(h / np.mean(z**2, axis=1, keepdims=True))).T
