"""A density on a tensor-product grid, as a `Law`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._equations.domain import Domain
from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._storage import Data, Stored
from ..discrete import cell_density
from ..law import Law
from .axis import Axis
from .density import Density
from .tensor_grid import pairs, product

# A law on the line is handed over in this many cells for each node. The midpoint rule
# is of second order at a wall, so an axis with a wall gets the second.
_CELLS_PER_NODE, _CELLS_TO_AN_END = 4, 4096
# Points whose density is read at once, which bounds the memory.
_BLOCK = 2**14
# A density is sampled from this many cells along each axis, far finer than any grid.
_SAMPLED_CELLS = 1024
# No smaller error is stated: Newton's method and the quadrature of a `Law` add about this.
_LEAST_ERROR = 1e-9


def as_law(
    density: Density, model: Model, what: str, error: float, more: str = ""
) -> Law:
    """Return the `Law` of a density, whose method says `what` it is, and its `error`."""
    grid = density.grid
    box = " × ".join(f"[{axis.low:.6g}, {axis.high:.6g}]" for axis in grid.axes)
    method = (
        f"{what}, from the Fokker-Planck equation on {grid.label} nodes over {box}. Against a "
        f"coarser grid its error is at most {_rounded_up(error):.0e}, in the means of "
        "smooth functions of the standardised coordinates. A feature thinner than "
        f"{' × '.join(f'{cell:.2g}' for cell in grid.spacings)} could be missed.{more}"
    )
    plane = PlanarDensity(density)
    form = plane if model.dim > 1 else plane.marginal(0, grid.axes[0].domain)
    return Law(form, method, model.domain)


def _rounded_up(error: float) -> float:
    unit = 10 ** np.floor(np.log10(error := max(error, _LEAST_ERROR)))
    return float(unit * np.ceil(error / unit))


@dataclass(frozen=True, eq=False)
class PlanarDensity(Stored):
    """A density on a grid, as a `Law` reads it."""

    density: Density

    def _to_data(self) -> Data:
        return {"density": self.density}

    @property
    def x(self) -> Array:
        return self._rule[0]

    @property
    def w(self) -> Array:
        return self._rule[1]

    def pdf(self, x: Array) -> Array:
        if x.shape[-1:] != (2,):
            raise ValueError(f"x must have shape (..., 2) in the plane, not {x.shape}.")
        rows, (one, other) = x.reshape(-1, 2), self.density.grid.axes
        is_finite, values = np.isfinite(rows).all(axis=1), np.zeros(len(rows))
        for first in range(0, is_finite.sum(), _BLOCK):
            block = np.flatnonzero(is_finite)[first : first + _BLOCK]
            across = one.interpolation(rows[block, 0]) @ self._values
            values[block] = (other.interpolation(rows[block, 1]) * across).sum(axis=1)
        values[np.isnan(rows).any(axis=1)] = np.nan
        return values.clip(0).reshape(x.shape[:-1])

    def sample(self, size: Any, rng: np.random.Generator) -> Array:
        """Pick one of many small cells by its mass, and then a point in it."""
        edges, masses = self._cells
        chosen = np.unravel_index(
            masses.searchsorted(rng.random(size)), [len(e) for e in edges]
        )
        columns = [
            axis.domain.fold(low[k] + (low[1] - low[0]) * rng.random(size))
            for axis, low, k in zip(self.density.grid.axes, edges, chosen, strict=True)
        ]
        return np.stack(columns, axis=-1)

    def marginal(self, k: int, domain: Domain) -> Any:
        axis = self.density.grid.axes[k]
        cells = max(_CELLS_PER_NODE * axis.size, _CELLS_TO_AN_END * axis.has_wall)
        edges = axis.even_edges(cells)
        x = (edges[1:] + edges[:-1]) / 2
        values = axis.interpolation(x) @ (self.density.marginal(k) / axis.weights)
        return cell_density(x, values.clip(0), domain)

    def quantiles(self, levels: Array) -> Array:
        """Return x at each level, and y given x at each: the Knothe-Rosenblatt map."""
        one, other = self.density.grid.axes
        edges = [axis.even_edges(_CELLS_TO_AN_END) for axis in (one, other)]
        across, along = ((e[1:] + e[:-1]) / 2 for e in edges)

        def invert(k: int, heights: Array) -> Array:
            running = np.append(0, heights.clip(0).cumsum())
            return np.interp(levels * running[-1], running, edges[k])

        x = invert(
            0, one.interpolation(across) @ (self.density.marginal(0) / one.weights)
        )
        y = [invert(1, row) for row in self.read_at([x, along])]
        return np.stack(np.broadcast_arrays(x[:, None], y), axis=-1)

    def on_finer_nodes(self, factor: float) -> tuple[Array, Array]:
        """Return points and weights, with `factor` times the nodes along each axis."""
        axes = [axis.resized(factor) for axis in self.density.grid.axes]
        return self._weighted([(axis.nodes, axis.weights) for axis in axes])

    def _weighted(self, rules: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        nodes, weights = map(list, zip(*rules, strict=True))
        w = self.read_at(nodes).ravel() * product(weights)
        return pairs(nodes), w / w.sum()

    def read_at(self, columns: list[Array]) -> Array:
        """Return the density at all pairs of the `columns`, as a matrix."""
        grid, values = self.density.grid, self._values
        for k, column in enumerate(columns):
            values = grid.along(k, grid.axes[k].interpolation(column), values)
        return values

    @cached_property
    def _values(self) -> Array:
        grid = self.density.grid
        return (self.density.w / grid.volumes / grid.spacings.prod()).reshape(
            grid.shape
        )

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        """The nodes and masses. An angle jumps at zero, so a turn has Gauss's rule."""
        rules = [
            Axis(a.domain, 0, a.domain.width, a.size).gauss_rule(2 * a.size)
            if a.domain.is_periodic
            else (a.nodes, a.weights)
            for a in self.density.grid.axes
        ]
        return self._weighted(rules)

    @cached_property
    def _cells(self) -> tuple[list[Array], Array]:
        """The lower edges of a million cells, and their running mass."""
        axes = self.density.grid.axes
        edges = [
            np.linspace(a.low, a.high, _SAMPLED_CELLS, endpoint=False) for a in axes
        ]
        masses = self.read_at([e + (e[1] - e[0]) / 2 for e in edges]).clip(0).cumsum()
        return edges, masses / masses[-1]
