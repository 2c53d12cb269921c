"""An initial condition as weighted points, which any tensor-product grid can take."""

import numpy as np

from mkvlib._inputs.arguments import Array

from ..._equations.domain import Space
from ..._equations.initial_condition import InitialCondition
from ..._equations.scales import scale
from ..._inputs.distributions import Distribution
from ..law import Law, form_of
from ..refinement import Unresolved
from .axis import Axis
from .density import Density
from .grid_law import PlanarDensity
from .tensor_grid import Grid, Level, pairs, product

# An initial law is read in this many cells, which get a normal variance to 1e-7, up to
# tails of this mass. If they are this many interquartile ranges long, they are heavy.
_INITIAL_CELLS, _INITIAL_TAIL, _HEAVY = 2**14, 1e-11, 200
# A normal law in the plane is read at this many scores along each principal axis.
_SCORES = np.linspace(-7, 7, 281)
# A normal law's grid spans this many mean deviations, which are read from so many draws.
_SPAN, _DRAWS = 12, 256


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
        raise Unresolved(
            f"{law.name} has a tail too heavy, or a peak too sharp, for a grid."
        )
    edges = np.linspace(low, high, _INITIAL_CELLS + 1)
    if hasattr(law.law, "cdf") and low < high:
        return (edges[1:] + edges[:-1]) / 2, np.diff(
            law.cdf(edges[1:-1]), prepend=0, append=1
        )
    levels = (np.arange(_INITIAL_CELLS) + 0.5) / _INITIAL_CELLS
    return law.quantiles(levels), np.ones(_INITIAL_CELLS)
