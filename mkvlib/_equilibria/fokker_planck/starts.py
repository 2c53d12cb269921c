"""Where a search for equilibria starts: grids in the right places, and laws on them.

With weak noise an equilibrium is a narrow bump that its own mean drift leaves in place, so
the search goes wherever a small cloud has no mean drift. With strong noise it is near the
stationary law of the frozen equation, which is tried as it is and tilted in several ways.
"""

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.initial_condition import InitialCondition
from ..._equations.measure import GridMeasure
from ..._equations.model import Model
from ..._equations.scales import EPSILON, location, rounding, scale
from ..._inputs.arguments import Array
from ..._laws.fokker_planck.atoms import Atoms
from ..._laws.fokker_planck.density import Density, fitted
from ..._laws.fokker_planck.linearised import Linearised
from ..._laws.fokker_planck.method_of_lines import Flow
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..._laws.fokker_planck.pilot import scout
from ..._laws.fokker_planck.tensor_grid import Grid, Level
from ..._laws.refinement import Unresolved
from .rest_points import rest_points

# A search's box is that of a typical law, widened by this share at each end.
_ROOM = 0.15
# Far from its zero, Newton's method gains a third at each step on a cubic: these gain 1e17.
_STEPS_FROM_AFAR = 100
# A law that has been followed for this many times the pilot's time is typical.
_RELAXED = 16
# Under a symmetry the mean drift vanishes everywhere. With more places than this, from
# that or any other cause, only the centre is searched.
_MOST_PLACES, _CLOUD_SIZE = 20, 16


def places(
    model: Model, box: Array | None, level: Level
) -> list[tuple[Density, list[Array]]]:
    """Return a typical law for each region to search, with the masses to start from."""
    regions: list[tuple[Density, list[Array]]] = []
    failure = Unresolved("No place was found to search.")
    for centre in _centres(model, box):
        # A place within a typical law's bulk shares its grid, and adds a start.
        for typical, starts in regions:
            if (
                np.abs(model.state_space.gap(centre, typical.bulk[0]))
                < 2 * typical.bulk[1]
            ).all():
                starts.append(_bump(model, typical.grid, centre, typical.bulk[1] / 2))
                break
        else:
            try:
                typical = _typical_law(model, centre, level._replace(box=box))
                regions.append((typical, [typical.w, *_tilted(typical)]))
            except Unresolved as error:
                failure = error
    if not regions:
        raise failure
    return regions


def _tilted(typical: Density) -> list[Array]:
    """Return the law pushed each way along each axis, by a width or two.

    On a circle: flat, and in bumps about as sharp as those of oscillators that have locked.
    """
    grid, starts = typical.grid, []
    for k, (x, centre, width) in enumerate(
        zip(grid.points.T, *typical.bulk, strict=True)
    ):
        w, domain = np.abs(typical.w), grid.axes[k].domain
        tilts = np.outer([4, -4], np.tanh((x - centre) / width / 2))
        if domain.is_periodic:
            flat = w.reshape(grid.shape).sum(axis=k, keepdims=True)
            w, angle = (
                np.broadcast_to(flat, grid.shape).ravel(),
                2 * np.pi * (x - centre) / domain.width,
            )
            waves = np.cos(angle), np.sin(angle), np.cos(2 * angle)
            tilts = np.vstack(
                [0 * x, *(sign * 2 * wave for wave in waves for sign in (1, -1))]
            )
        starts += list(w * np.exp(tilts))
    return [w / w.sum() for w in starts]


def _bump(model: Model, grid: Grid, centre: Array, width: Array) -> Array:
    z = model.state_space.gap(grid.points, centre) / width
    masses = grid.volumes * np.exp(-(z * z).sum(axis=1) / 2)
    return masses / masses.sum()


def _centres(model: Model, box: Array | None) -> Array:
    """Return the places where a small cloud, moved there whole, has no mean drift."""
    space = model.state_space
    origin = np.zeros(model.dim) if box is None else box.mean(axis=1)
    origin = space.nearest(origin)
    cloud = scout(model, Atoms(InitialCondition(origin, model)), NO_TIME).path[-1]
    centre, width = location(cloud, space=space), scale(cloud, space=space)
    offsets = space.gap(cloud, centre)[:: len(cloud) // _CLOUD_SIZE] / 2

    def mean_drift(centres: Array) -> Array:
        x = space.fold(centres[:, None] + offsets)
        mu = GridMeasure(x, np.full(len(offsets), 1 / len(offsets)), NO_TIME, space)
        drift = np.broadcast_to(model.drift(x, mu), x.shape)
        # Where the mean is conserved its drift is rounding, whose zeros mean nothing.
        noise = np.abs(drift).sum(axis=1) * (EPSILON + rounding(x) / width)
        return np.where(np.abs(drift.mean(axis=1)) > noise, drift.mean(axis=1), 0)

    zeros = rest_points(mean_drift, centre, width, space)[0]
    if not len(zeros):
        zeros = rest_points(mean_drift, centre, width, space, _STEPS_FROM_AFAR)[0]
    if box is not None:
        zeros = zeros[((zeros >= box[:, 0]) & (zeros <= box[:, 1])).all(axis=1)]
    zeros = zeros[np.argsort(np.abs((zeros - origin) / width).sum(axis=1))]
    return zeros if 0 < len(zeros) <= _MOST_PLACES else origin[None]


def _typical_law(model: Model, centre: Array, level: Level) -> Density:
    atoms = Atoms(InitialCondition(centre, model))
    pilot = scout(model, atoms, NO_TIME)
    grid = pilot.grid(model, atoms, level, np.zeros(model.dim, dtype=bool))
    width = scale(pilot.path[-1], space=model.state_space)

    def frozen_law(grid: Grid) -> Density:
        bump = _bump(model, grid, centre, width)
        return Density(grid, Linearised(FokkerPlanck(model, grid), bump).frozen_law)

    atoms.on(grid).require_usable(model, NO_TIME)
    try:
        law = fitted(frozen_law, grid, level)
    except Unresolved:  # it may take the interaction to hold the law together
        flow = Flow(model, atoms, pilot, NO_TIME, level)
        for _ in flow.steps(_RELAXED * pilot.time):
            pass
        return flow.density.on(flow.density.grid.widened(_ROOM))
    return law.on(law.grid.widened(_ROOM))
