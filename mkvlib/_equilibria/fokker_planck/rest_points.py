"""Zeros of a vector field far from a law, by Newton's method from many distances at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._equations.domain import Space
from ..._equations.model import Model
from ..._equations.scales import ROOT_EPSILON
from ..._inputs.arguments import Array
from ..._laws.fokker_planck.axis import Axis
from ..._laws.fokker_planck.density import Density
from ..._laws.fokker_planck.density_measure import DensityMeasure

# The search starts on rays, at these numbers of standard deviations.
_DISTANCES = np.geomspace(0.5, 1e7, 64)
_ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False)
_RAYS = np.array([[-1.0], [1.0]]), np.transpose([np.cos(_ANGLES), np.sin(_ANGLES)])
# Some start is within a sixth of its distance from a zero, so a few steps are enough.
_ITERATIONS = 8
# The step of a difference in standard deviations, and the last step to a zero in those steps.
_STEP, _CONVERGED = 1e-5, 100
# A net flow below this share of the gross one may be the error of so few rays.
_NET_FLOW = 0.01
# A well is given this many of the law's standard deviations each way.
_ROOM = 6


@np.errstate(all="ignore")
def rest_points(
    field: Callable[[Array], Array],
    centre: Array,
    width: Array,
    space: Space,
    iterations: int = _ITERATIONS,
) -> tuple[Array, Array]:
    """Return the distinct zeros found, and whether each attracts."""
    dim = len(centre)
    rays = _RAYS[dim - 1]
    x = space.nearest(
        centre + width * np.multiply.outer(_DISTANCES, rays).reshape(-1, dim)
    )
    steps = 0 * x
    for _ in range(iterations):
        # Most starts soon merge. Of those that have, the one nearest to rest goes on.
        x = x[np.abs(steps / width).max(axis=1).argsort()]
        x = x[_distinct((x - centre) / width)]
        nudge = np.maximum(_STEP * width, ROOT_EPSILON * np.abs(x))
        nudged = x + nudge * np.eye(dim + 1, dim, -1)[:, None]
        values = field(nudged.reshape(-1, dim)).reshape(nudged.shape) / width
        slopes = np.moveaxis(values[1:] - values[0], 0, -1) * (width / nudge)[:, None]
        is_regular = np.isfinite(np.linalg.slogdet(slopes)[1])
        if not is_regular.any():
            return x[:0], is_regular[:0]
        x, slopes = x[is_regular], slopes[is_regular]
        steps = width * np.linalg.solve(slopes, values[0, is_regular, :, None])[..., 0]
        x = space.nearest(x - np.nan_to_num(steps, posinf=0, neginf=0))
    found = np.flatnonzero((np.abs(steps) < _CONVERGED * nudge[is_regular]).all(axis=1))
    found = found[_distinct((x[found] - centre) / width)]
    return x[found], np.linalg.eigvals(slopes[found]).real.max(axis=1) < 0


def _distinct(z: Array) -> Array:
    """Return the index of one point in each cell of a quarter of a standard deviation."""
    return np.unique(np.round(4 * z) @ [1, 1j][: z.shape[1]], return_index=True)[1]


class Wells(NamedTuple):
    """The zeros of the drift, with the measure frozen at a density."""

    attractors: Array
    outside: Array  # points off the density's grid that the drift does not bring back
    box: Array | None  # round the attractors, if there are several

    @classmethod
    def of(cls, model: Model, density: Density) -> "Wells":
        mu, (centre, width) = DensityMeasure(model, density), density.bulk

        def drift(x: Array) -> Array:
            return np.broadcast_to(model.drift(x, mu), x.shape)

        x, attracts = rest_points(drift, centre, width, model.state_space)
        axes, wells, box = density.grid.axes, x[attracts], None
        is_held = np.array(
            [all(map(Axis.covers, axes, point, point)) for point in x], bool
        )
        if len(wells) > 1:
            room = _ROOM * np.minimum(width, 2 * density.grid.spacings)
            box = np.column_stack([wells.min(axis=0) - room, wells.max(axis=0) + room])
        outside = x[~is_held]
        if model.dim > 1 and not model.state_space:
            outside = np.vstack([outside, _outflow(drift, density)])
        return cls(wells, outside, box)


@np.errstate(all="ignore")
def _outflow(drift: Callable[[Array], Array], density: Density) -> Array:
    """Return a point on each ellipse beyond the grid through which the drift flows out.

    A cycle round the law has no zero to show it, but draws particles outwards.
    """
    (centre, width), rays = density.bulk, _RAYS[1]
    reach = np.abs((density.grid.points - centre) / width).max()
    x = centre + width * np.multiply.outer(_DISTANCES[reach < _DISTANCES], rays)
    outwards = (drift(x.reshape(-1, 2)).reshape(x.shape) / width * rays).sum(axis=-1)
    return x[outwards.sum(axis=1) > _NET_FLOW * np.abs(outwards).sum(axis=1), 0]
