"""Between laws and grids: a density as a `Law`, and an initial condition as a density."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._equations.domain import Domain, Space
from ..._equations.initial_condition import InitialCondition
from ..._equations.model import Model, require_model, require_one_law
from ..._equations.scales import scale
from ..._inputs.arguments import Array, real_array
from ..._inputs.distributions import Distribution
from ..._storage import Data, Stored
from ..discrete import cell_density
from ..law import Law, form_of
from .axis import Axis
from .tensor_grid import Density, Grid, Level, Unresolved, pairs, product

# A law on the line is handed over in this many cells for each node. The midpoint rule
# is of second order at a wall, so an axis with a wall gets the second.
_CELLS_PER_NODE, _CELLS_TO_AN_END = 4, 4096
# An initial law is read in this many cells, which get its variance right to 1e-7, up to
# tails of this mass. If they are this many interquartile ranges long, they are heavy.
_INITIAL_CELLS, _INITIAL_TAIL, _HEAVY = 2**14, 1e-11, 200
# A normal law in the plane is read at this many scores along each principal axis.
_SCORES = np.linspace(-7, 7, 281)
# Points whose density is read at once, which bounds the memory.
_BLOCK = 2**14
# A density is sampled from this many cells along each axis, far finer than any grid.
_SAMPLED_CELLS = 1024
# No smaller error is stated: Newton's method and the quadrature of a `Law` add about this.
_LEAST_ERROR = 1e-9
# A normal law's grid spans this many mean deviations, which are read from so many draws.
_SPAN, _DRAWS = 12, 256


def require_grid(model: Model, task: str, mend: str) -> None:
    require_model(model)
    require_one_law(model, task, "Follow particles with simulate")
    if model.dim > 2:
        raise ValueError(
            f"{task} puts the law on a grid, so it needs dim=1 or dim=2, not "
            f"{model.dim}. {mend}."
        )


def read_box(box: Any, model: Model) -> Array | None:
    """Return the user's box as a row (low, high) for each coordinate, cut to the domain."""
    if box is None:
        return None
    ends = np.atleast_2d(real_array("box", box))
    if ends.shape == (model.dim, 2):
        for k, row in enumerate(ends):
            domain = model.state_space.axis(k)
            row[:] = (0, domain.width) if domain.is_periodic else domain.nearest(row)
    if ends.shape != (model.dim, 2) or not (ends[:, 0] < ends[:, 1]).all():
        raise ValueError(
            f"box must have one (low, high) for each of the {model.dim} coordinates, "
            f"with low below high and within the domain, not {box!r:.80}."
        )
    return ends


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


class Atoms:
    """An initial condition as a product of independent factors, each of weighted points.

    A grid takes them by the transpose of its interpolation. That keeps the mean of every
    smooth function, so even a point mass is held to the order of the grid.
    """

    def __init__(self, start: InitialCondition) -> None:
        laws = start.laws
        if not laws:
            x = start.points.reshape(-1, start.dim)
            self.factors = [(x, np.full(len(x), 1 / len(x)))]
        else:
            self.factors = [_atoms(law) for law in laws]
        if len(laws) == 1 and self.factors[0][0].shape[1] == 1:
            self.factors *= start.dim
        if (dim := sum(x.shape[1] for x, _ in self.factors)) != start.dim:
            raise ValueError(
                f"{start.name} has {dim} coordinates, but the model has dim={start.dim}."
            )
        # The number of points, if they may be a sample of some law.
        w = self.factors[0][1]
        self.sample_size = len(w) if len(w) > 1 and not np.ptp(w) else np.inf
        self.low = np.hstack([x.min(axis=0) for x, _ in self.factors])
        self.high = np.hstack([x.max(axis=0) for x, _ in self.factors])
        self.mean = np.hstack([w @ x for x, w in self.factors])

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        levels = (np.arange(size) + 0.5) / size
        return np.hstack(
            [
                rng.permutation(
                    x[(np.abs(w).cumsum() / np.abs(w).sum()).searchsorted(levels)]
                )
                for x, w in self.factors
            ]
        )

    def grid(self, space: Space, level: Level) -> Grid:
        """Return a grid that covers the points, and would resolve a normal law as wide."""
        if (is_point := self.low == self.high).any():
            raise Unresolved(
                f"Coordinate {is_point.argmax()} of the law is a point: it has no density."
            )
        spread = scale(self.sample(_DRAWS, np.random.default_rng(0)), space=space)
        cells = _SPAN * spread / level.least_size
        ends = zip(self.low - 2 * cells, self.high + 2 * cells, cells, strict=True)
        return Grid(
            tuple(
                Axis.covering(space.axis(k), *e, level.least_size)
                for k, e in enumerate(ends)
            )
        )

    def on(self, grid: Grid) -> Density:
        columns = [(column, w) for x, w in self.factors for column in x.T]
        spread = [
            axis.interpolation(column).T
            for axis, (column, _) in zip(grid.axes, columns, strict=True)
        ]
        if len(self.factors) == len(spread):
            w = product([s @ w for s, (_, w) in zip(spread, columns, strict=True)])
        else:
            w = ((spread[0] * columns[0][1]) @ spread[1].T).toarray().ravel()
        return Density(grid, w / w.sum())


def _atoms(given: Distribution | float) -> tuple[Array, Array]:
    if isinstance(given, float):
        return np.array([[given]]), np.ones(1)
    law = given.law
    if isinstance(law, Law) and not given.is_on_line:
        if not isinstance(form := form_of(law), PlanarDensity):
            return law.points, law.weights
        # Atoms further apart than the cells of the next grid would show there as ripples.
        return form.on_finer_nodes(3)
    if given.gaussian and not given.is_on_line:
        mean, covariance = given.gaussian
        widths = np.sqrt(np.diag(covariance))
        unit = np.where(widths > 0, widths, 1)
        variances, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        z = pairs([_SCORES] * min(len(mean), 2))
        w = np.exp(-(z * z).sum(axis=1) / 2)
        root = (axes * np.sqrt(variances.clip(0)))[:, : z.shape[1]]
        return mean + widths * (z @ root.T), w / w.sum()
    x, w = _cells_on_line(given.on_line())
    return x[:, None], w / w.sum()


def _cells_on_line(law: Distribution) -> tuple[Array, Array]:
    if law.lattice:
        return law.lattice.x, law.lattice.w
    tails = np.array([_INITIAL_TAIL, 0.25])
    (low, left), (high, right) = law.quantiles(tails), law.quantiles(tails, upper=True)
    if not high - low <= _HEAVY * (right - left):
        raise Unresolved(f"{law.name} has a tail too heavy for a grid.")
    edges = np.linspace(low, high, _INITIAL_CELLS + 1)
    if hasattr(law.law, "cdf") and low < high:
        return (edges[1:] + edges[:-1]) / 2, np.diff(
            law.cdf(edges[1:-1]), prepend=0, append=1
        )
    levels = (np.arange(_INITIAL_CELLS) + 0.5) / _INITIAL_CELLS
    return law.quantiles(levels), np.ones(_INITIAL_CELLS)
