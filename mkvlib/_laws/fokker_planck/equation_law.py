"""The law of the equation itself at given times, on ever finer grids until two agree."""

import math
from typing import Any

import numpy as np

from ..._equations.initial_condition import InitialCondition
from ..._equations.model import Model
from ..._equations.probing import Reading
from ..._inputs.arguments import Array, decimals, number
from ..._inputs.errors import ConvergenceError
from ..._inputs.limits import require_within
from ..._inputs.progress import tracked
from ..joint import cloud_of
from ..law import Law
from ..line.initial import initial_masses
from ..refinement import Unresolved
from .arguments import require_grid
from .atoms import Atoms
from .density import Density
from .grid_law import as_law
from .method_of_lines import Flow
from .pilot import scout
from .tensor_grid import WORST_ERROR, Level, refinement

# On the line and in the plane: the levels of the grids, and the gap that is aimed at.
# The finer grid's own error is about a fiftieth of it on the line, and an eighth in the plane.
_REFINEMENTS = refinement((3, 5, 7, 9), 1e-5), refinement(range(6), 1e-4)
# A step can pass over a pulse, so coefficients that read the time get at least this many.
_LEAST_STEPS = 200
_PROBES = 8  # points at which they are watched for that
# What one saved law stores, on the line and in the plane, for a grid of the usual size.
_VALUES_PER_LAW = (2_000, 20_000)
_DISAGREE = (
    "The finest grids disagree about the law, by {:.1g} of its width: it rests on an "
    "unstable equilibrium, or a coefficient is too rough."
)
_PARTICLES = "Let a large cloud from simulate stand in for the law"


def equation_laws(
    model: Model, x0: Any, t0: float, t_end: float, save_at: Any
) -> list[Law]:
    require_grid(model, "evolve_law", _PARTICLES)
    start, t0 = InitialCondition(x0, model), number("t0", t0)
    times = _times(t0, number("t_end", t_end), save_at)
    stored = len(times) * _VALUES_PER_LAW[model.dim - 1]
    require_within("stored_values", stored, "Save fewer times")
    try:
        first = [_initial_law(model, start, t0)] if times[0] == t0 else []
        later = times[len(first) :]
        return first + (_evolve(model, Atoms(start), t0, later) if len(later) else [])
    except Unresolved as error:
        raise ConvergenceError(f"{error} {_PARTICLES}.") from None


def _times(t0: float, t_end: float, save_at: Any) -> Array:
    if isinstance(save_at, set | frozenset):
        save_at = list(save_at)
    times = np.unique(decimals("save_at", t_end if save_at is None else save_at))
    if not t0 <= times[0] <= times[-1] <= t_end + 4 * math.ulp(t_end):
        raise ValueError(
            f"The times must be from t0={t0:.12g} to t_end={t_end:.12g}, but they are "
            f"from {times[0]:.12g} to {times[-1]:.12g}."
        )
    return times


def _initial_law(model: Model, start: InitialCondition, t0: float) -> Law:
    method = "The initial law."
    if model.dim == 1:
        return Law(initial_masses(start, 2), method)
    if not start.laws:
        return Law(
            cloud_of(start.points.reshape(-1, 2), start.space), method, model.domain
        )
    if (
        isinstance(law := getattr(start.laws[0], "law", None), Law)
        and law.points.shape[1] > 1
    ):
        return law
    atoms = Atoms(start)
    coarse, fine = (atoms.on(atoms.grid(start.space, Level.of(k))) for k in (2, 3))
    return as_law(fine, model, "The initial law", fine.gap(coarse))


def _evolve(model: Model, atoms: Atoms, t0: float, times: Array) -> list[Law]:
    spans = times - t0
    longest = spans[-1] / _LEAST_STEPS if _reads_the_time(model, atoms) else math.inf
    pilot = scout(model, atoms, t0, min(spans[0], longest))

    def solve(level: int, _: object) -> list[Density]:
        flow = Flow(model, atoms, pilot, t0, Level.of(level))
        flow.max_step = longest
        return _densities(flow, spans)

    found = next(_REFINEMENTS[model.dim - 1].agreements(solve, _gaps, _DISAGREE))
    if found.error.max() > WORST_ERROR:
        raise Unresolved(_DISAGREE.format(found.error.max()))
    return [
        as_law(density, model, f"The law of the equation at t={t:g}", error)
        for density, t, error in zip(found.fine, times, found.error, strict=True)
    ]


def _gaps(coarse: list[Density], fine: list[Density]) -> Array:
    return np.array([a.gap(b) for a, b in zip(fine, coarse, strict=True)])


@np.errstate(all="ignore")
def _reads_the_time(model: Model, atoms: Atoms) -> bool:
    try:
        Reading(model, atoms.sample(_PROBES, np.random.default_rng(0)))
    except ConvergenceError:  # which its measure raises, since it has no time
        return True
    return False


def _densities(flow: Flow, spans: Array) -> list[Density]:
    steps, saved = flow.steps(spans[-1]), []
    for span in tracked(spans, len(spans), None):
        while flow.time < span:
            next(steps)
        saved.append(flow.at(span))
    return saved
