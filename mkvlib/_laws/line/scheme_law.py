"""The law of a scheme in one dimension, by iterating its transfer operator on a grid."""

from collections.abc import Container, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ..._equations.initial_condition import InitialCondition
from ..._equations.measure import Measure
from ..._equations.model import Model
from ..._inputs.errors import ConvergenceError
from ..._inputs.limits import require_within
from ..._inputs.progress import tracked
from ..._inputs.timegrid import TimeGrid
from ..._schemes import Scheme, remedy
from ..._schemes.scheme import require_even_steps
from ..discrete import DiscreteLaw, weak_gap
from ..law import Law
from ..refinement import Refinement, Unresolved
from .distance import relative_distance
from .frozen import FrozenEquation
from .initial import initial_masses, misses, resolving
from .remeshing import Outgrown
from .thin_features import Survey, caveat
from .transfer import TransferOperator

# Two grids may differ by 0.2% of the law's width. On the two coarsest an overflow may be
# the grid's doing, and not the scheme's.
_REFINEMENT = Refinement(range(6), aim=2e-3, accepted=2e-3, costly=3, trusted=2)
_SCAN_SIZE = 2**12  # points of a search for spikes, which then costs a step or two
# A run's law is compared at each early step, while it is rough, and then at intervals.
_EARLY_STEPS, _INTERVAL = 32, 8
_UNRESOLVED = (
    "By t={:.6g} the finest grids disagree about the law: it is too rough, rests on an "
    "unstable equilibrium, or has an exploding tail. {} Interacting particles need no grid."
)


def scheme_laws(
    model: Model, start: InitialCondition, grid: TimeGrid, scheme: Scheme, save_at: Any
) -> list[Law]:
    """Return the laws at the saved times, from the finer of two grids that agree."""
    indices, times = grid.locate(grid.t_end if save_at is None else save_at)
    saved, steps = set(indices.tolist()), int(indices.max()) + 1

    def solve(level: int, _: object) -> list[DiscreteLaw]:
        kept: list[DiscreteLaw] = []
        laws = islice(walk(model, start, grid, scheme, level, saved), steps)
        for k, law in enumerate(tracked(laws, steps, None)):
            if k in saved:
                size = 2 * len(law.x) * len(saved)
                require_within("stored_values", size, "Give save_at fewer times")
                kept.append(law)
        return kept

    failure = _UNRESOLVED.format(times[-1], remedy(scheme, model))
    laws = next(_REFINEMENT.agreements(solve, _largest_gap, failure)).fine
    text = f"The law of the {scheme.name} scheme with h={grid.h:g}"
    return [
        Law(law, f"{text} at t={t:g}, on a grid. {caveat(_SCAN_SIZE)}")
        for law, t in zip(laws, times, strict=True)
    ]


def grid_measures(
    model: Model, start: InitialCondition, grid: TimeGrid, scheme: Scheme
) -> Iterator[Measure]:
    """Yield the scheme's law at each time, checked against a grid with half the nodes.

    Unlike a `Refinement` it cannot wait for the end, since a run is using the laws. When
    the two differ, finer grids start again from time zero and catch up.
    """
    done = 0
    for level in _REFINEMENT.levels[1:]:
        walks = (walk(model, start, grid, scheme, k, ()) for k in (level - 1, level))
        for coarse, fine in islice(zip(*walks, strict=True), done, None):
            due = done < _EARLY_STEPS or done % _INTERVAL == 0
            if due and not _moment_gap(coarse, fine) <= _REFINEMENT.aim:
                break
            yield fine.measure(grid.time(done))
            done += 1
        else:
            return
    raise Unresolved(_UNRESOLVED.format(grid.time(done), remedy(scheme, model)))


def walk(
    model: Model,
    start: InitialCondition,
    grid: TimeGrid,
    scheme: Scheme,
    level: int,
    dense_at: Container[int],
) -> Iterator[DiscreteLaw]:
    """Yield the law at each time, with an accurate density at the steps `dense_at`."""
    require_even_steps(scheme, grid)
    with np.errstate(all="ignore"):
        law = initial_masses(start, level)
        equation = FrozenEquation(model, law, grid.t0)
        equation.require_usable(scheme)
        survey = Survey(equation, _SCAN_SIZE)
        state = law = resolving(law, level, survey.foci)
    operator, last_step = TransferOperator(model, scheme, level, survey), None
    for k in range(grid.n_steps):
        yield law
        # Quantiles need the density itself, where smooth averages do not.
        dense = k + 1 in dense_at or "ranks" in equation.mu.reads
        equation, h = FrozenEquation(model, law, grid.time(k)), grid.step(k)
        try:
            with np.errstate(all="ignore"):
                survey.update(equation)
                if last_step and misses(state, survey.foci):
                    state = last_step()  # again, onto nodes for a spike that is new
                last_step = partial(
                    operator.advance, state, equation.mu, h, dense, k == 0
                )
                state = last_step()
                law = operator.position(state, equation.mu, h, dense)
        except Outgrown as error:
            raise ConvergenceError(f"{error} {remedy(scheme, model)}") from None
    yield law


def fits_grid(model: Model, scheme: Scheme) -> bool:
    """Say whether the scheme's law is that of a Markov chain on the line."""
    # A scheme's own state is a second coordinate.
    # A wall mirrors only the sum of the two half kicks, so they cannot be told apart.
    is_mirrored = scheme.uses_previous_increment and model.state_space.has_walls
    return model.dim == 1 and not (scheme.init or is_mirrored)


@np.errstate(all="ignore")
def _moment_gap(coarse: DiscreteLaw, fine: DiscreteLaw) -> float:
    """Compare the standard deviations too, which are the first to feel a tail explode."""
    spread = abs(coarse.std - fine.std) / max(fine.std, fine.resolution)
    return float(np.max([weak_gap(coarse, fine), spread]))


def _largest_gap(coarse: list[DiscreteLaw], fine: list[DiscreteLaw]) -> float:
    """W₂ costs several steps, so take it only where interpolation is most in doubt."""
    # Fourth differences of the masses measure the error of a cubic between them.
    roughest = int(np.argmax([np.abs(np.diff(law.w, 4)).sum() for law in fine]))
    distances = [
        relative_distance(coarse[k], fine[k]) for k in {roughest, len(fine) - 1}
    ]
    return float(np.max([*map(_moment_gap, coarse, fine), *distances]))
