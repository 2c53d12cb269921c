"""Find a model's equilibrium and time scales, and see whether that equilibrium is unique.

One system runs from the initial condition until it rests. Others then start far from it,
and are coupled to it synchronously. Their gap decays at the rate of the slowest mode.
A small system can hop between equilibria of the equation, and so merge where the limit
would not. So a slow merger is believed only if larger systems take about as long.
Lengths are in spreads: each coordinate's mean absolute deviation.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._equations import scales
from .._equations.initial_condition import InitialCondition
from .._equations.model import Model
from .._equilibria.particles.coupling import Apart, CoupledSystems, Escape, Gaps
from .._equilibria.particles.rest import OSCILLATES, own_drift
from .._equilibria.particles.wells import WellSearch
from .._inputs.arguments import Array
from .._inputs.errors import ConvergenceError
from .._schemes import EULER
from .budget import Budget

# The sizes that are tried in turn, and the stages within which a merger is too quick for a
# hop. Failing that, two sizes must agree on its time to this share. At the last size it
# is enough that the time has not doubled.
_SIZES, _PAIRWISE_SIZES = (256, 4096, 32768), (64, 256, 1024)
_PROMPT_STAGES, _SAME_TIME = (12, 64, math.inf), 0.1
_WARM_UP = 128  # stages at most, after which the coupled run takes over the wait
_GROWING = 2**8  # a step that grew so much in their latter half will never stop
_DISTANT = 5, 7  # the range of the two distant starts, in spreads
_WAYPOINTS = 64  # at which the way to such a start is checked
_MERGED = 1e-3  # the gap between two systems, as a share of their spread
# At a wall or on a circle the last paths meet long after the laws have. There the gap is
# followed only to this over √N, a tenth of what sampling alone can cause.
_NEAR = 0.5
_LAST_DECAY = 100  # the slowest mode is what remains over this last factor of the gap


@dataclass(frozen=True)
class Equilibrium:
    """A rough sample of the invariant law, a stable step, and the relaxation time."""

    points: Array
    step: float
    relaxation_time: float


def find_equilibrium(
    model: Model,
    start: InitialCondition,
    others: Array | None,
    budget: Budget,
    rng: np.random.Generator,
) -> tuple[Equilibrium, WellSearch]:
    """Run from `start` and from `others` until all have merged, or else refuse."""
    sizes = _PAIRWISE_SIZES if budget.is_pairwise else _SIZES
    run = CoupledSystems(
        model, start.sample(sizes[0], rng)[None], 1.0, EULER, rng, budget.run
    )
    try:
        _warm_up(run)
        search = WellSearch(model, run.home, _spreads(run), budget.is_pairwise, rng)
        places = _distant_starts(search) if others is None else others
        warm, smaller = run, None
        for size, prompt in zip(sizes, _PROMPT_STAGES, strict=True):
            run = _beside(warm, places, size)
            gaps = run.merge(_NEAR / math.sqrt(size) if model.state_space else _MERGED)
            if smaller and _is_as_quick(gaps, smaller):
                break
            # The smallest system's sampling error could hide a second equilibrium.
            if len(run.steps) < prompt and (smaller or gaps.floor == _MERGED):
                break
            smaller = gaps
    except (Apart, Escape) as error:
        raise _refusal(error, run) from None
    # The last step may have just been doubled, and has then been tried only once.
    return Equilibrium(run.home, min(run.steps[-2:]), _relaxation_time(gaps)), search


def _beside(run: CoupledSystems, places: Array, size: int) -> CoupledSystems:
    """Return a system of `size` particles from `run`, coupled to one at each of `places`."""
    x = np.stack(np.broadcast_arrays(run.rng.choice(run.home, size), *places[:, None]))
    return CoupledSystems(run.model, x, run.steps[-1], EULER, run.rng, run.spend)


def _warm_up(run: CoupledSystems) -> None:
    """Advance until the step has found its size, and the system seems to rest."""
    while not (run.has_steady_step and run.is_at_rest) and len(run.steps) < _WARM_UP:
        run.advance()
    if run.steps[-1] > _GROWING * run.steps[min(_WARM_UP // 2, len(run.steps) - 1)]:
        raise Apart("nothing pulls the particles back")


def _spreads(run: CoupledSystems) -> Array:
    """Return each coordinate's spread, or for a point the only length that there is."""
    rest = run.rest
    length = np.maximum(rest.extent, np.abs(run.home).max(axis=0))
    return np.where(rest.scale > rest.resolution, rest.scale, length + (length == 0))


@np.errstate(all="ignore")
def _distant_starts(search: WellSearch) -> Array:
    """Return a point on each side of the law, and any further well of a point mass.

    A point mass feels the drift of its own measure, so its wells show other equilibria.
    Those in which the law's own measure leaves it at rest too are only wells of that law.
    """
    model, space, rng = search.model, search.space, search.rng
    widths = np.array([space.axis(k).width for k in range(model.dim)])
    reach = np.minimum(search.spreads * _DISTANT[1], widths / 2)
    signs = np.outer([1, -1], rng.choice([-1, 1], model.dim))
    offsets = signs * reach * rng.uniform(_DISTANT[0] / _DISTANT[1], 1, signs.shape)
    rays = search.centre + np.linspace(0, 1, _WAYPOINTS)[:, None] * offsets[:, None]
    reached = search.is_reachable(rays, np.ones((2, model.n_motions))).sum(axis=1)
    # Stop one waypoint before the last that can be reached, since the end may be singular.
    sides = np.take_along_axis(rays, (reached - 2).clip(0)[:, None], axis=1)[:, 0]
    rests = search.wells(lambda x: own_drift(model, x[:, None])[:, 0])[0]
    wells = np.vstack([search.centre, rests])
    is_further = search.distances(wells, search.centre) > _DISTANT[0]
    is_pulled = (np.abs(search.drift(wells)) > search.speeds).any(axis=1)
    return np.vstack([space.fold(sides), wells[is_further & is_pulled]])


def _is_as_quick(gaps: Gaps, smaller: Gaps) -> bool:
    """Say whether systems merged in about the time that `smaller` ones took.

    Small systems hop between equilibria, and large ones take far longer to. So a time
    that has doubled is refused.
    """
    before, now = (run.times[run.first_below(smaller.floor)] for run in (smaller, gaps))
    if now > 2 * before:
        raise Apart(
            f"distant starts merge by t={before:.3g}, but with more particles only by "
            f"t={now:.3g}"
        )
    return abs(now - before) < _SAME_TIME * before


def _relaxation_time(gaps: Gaps) -> float:
    """Return the time in which the gap shrank by a factor e, near the end of its decay."""
    last = gaps.first_below(gaps.floor)
    end, far = max(gaps.sizes[last], scales.EPSILON), _LAST_DECAY * gaps.floor
    first = max((k for k in range(last) if gaps.sizes[k] > far), default=0)
    decay = math.log(max(gaps.sizes[first] / end, math.e))
    return (gaps.times[last] - gaps.times[first]) / decay


def _refusal(error: ConvergenceError, run: CoupledSystems) -> ConvergenceError:
    if isinstance(error, Apart) and run.oscillates:
        return ConvergenceError(f"No equilibrium was seen: {OSCILLATES}")
    advice = (
        "Guard any root or logarithm. If only part of the space matters, give "
        "other_starts there."
        if isinstance(error, Escape)
        else "The model may have several invariant laws or none, or may forget its initial "
        "condition too slowly to tell. For the law that x0 reaches, use "
        "invariant_law(model, x0=x0).expect(f)."
    )
    return ConvergenceError(f"No unique equilibrium was seen: {error}. {advice}")
