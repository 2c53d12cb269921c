"""The Fokker-Planck operator of any model, on a grid of one or two coordinates.

The generator is Lφ = Σ bᵢ ∂ᵢφ + ½ Σ aᵢⱼ ∂ᵢ∂ⱼφ, with a = σσᵀ. Replace each derivative by its
matrix. Then masses w obey w′ = A(w) w, where A is the transpose of L, with b and a read at
the measure that w stands for. As L1 = 0, the total mass is kept.

The Jacobian is A + N, where N is the response of the coefficients to the measure. It is
taken by difference quotients, so the user gives no derivative.
"""

from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.measure import GridMeasure, Measure
from ..._equations.model import Model
from ..._equations.scales import ROOT_EPSILON
from ..._inputs.arguments import Array
from ..refinement import Unresolved
from .axis import Axis
from .density import Density
from .density_measure import DensityMeasure
from .tensor_grid import Grid

# Up to this many nodes on the line, full matrices are quicker than sparse ones.
_DENSE = 300
# The mass that a difference quotient moves: its error and its rounding are both small.
NUDGE = 1e-6
# Central differences oscillate beyond a cell Péclet number of about this, so from there
# on an even axis upwinds. Upwinding of low order would heat a kinetic model.
_PECLET = 4
# Speeds count as at least this share of their root mean square, which rounds off |b|.
# Kinetic models, where b changes sign with no noise, are solved sooner for it.
_LEAST_SPEED = 0.3


class FokkerPlanck:
    """The right-hand side w ↦ A(w) w, for one model on one grid."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid = model, grid
        self.is_dense = model.dim == 1 and grid.size <= _DENSE
        self._is_ranked = False  # whether the coefficients have read quantiles or ranks
        self._is_mixed = model.dim > 1 and bool(model.noise_dim)
        self._terms = _terms(grid.axes, self._is_mixed, self.is_dense)

    def __call__(self, w: Array, t: float = NO_TIME) -> Array:
        return self.apply(self.coefficients(w, t), w)

    def coefficients(self, w: Array, t: float = NO_TIME, shift: Any = None) -> Array:
        """Return the rate of each term (rows) at each node, in cells per unit of time.

        The rows are the drifts, the diffusions, the upwind terms and the mixed term.
        """
        mu = DensityMeasure(self.model, Density(self.grid, w), t, shift)
        rates = self._rates(mu.nodes, mu)
        self._is_ranked |= "ranks" in mu.reads
        return rates

    def comoving(self, u: Array, t: float, moves: Array) -> tuple[Array, Array]:
        """Return the coefficients on a grid that follows the mean, and the grid's velocity.

        `u` is the masses, followed by the shift in cells if any axis `moves`.
        """
        w, dim = u[: self.grid.size], self.model.dim
        if len(u) == len(w):
            return self.coefficients(w, t), u[:0]
        rates = self.coefficients(w, t, u[len(w) :] * self.grid.spacings)
        velocity = moves * (rates[:dim] @ w)
        rates[:dim] -= velocity[:, None]
        _set_upwind(rates, dim)
        return rates, velocity

    def apply(self, coefficients: Array, w: Array) -> Array:
        return self._terms @ (coefficients * w).ravel()

    def transport(self, velocity: Array, w: Array) -> Array:
        """Return the slope of `w` when each node moves at its `velocity`, with no noise."""
        rates = np.zeros((self._terms.shape[1] // len(w), len(w)))
        rates[: self.model.dim] = (velocity / self.grid.spacings).T
        return self.apply(rates, w)

    def matrix(self, coefficients: Array) -> Any:
        """Return A, which is sparse unless the grid is small."""
        from scipy import sparse

        size = self.grid.size
        if self.is_dense:
            return (self._terms.reshape(size, -1, size) * coefficients).sum(axis=1)
        terms = self._terms
        values = terms.data * coefficients.ravel()[terms.indices]
        entries = values, terms.indices % size, terms.indptr
        matrix = sparse.csr_array(entries, shape=(size, size)).tocsc()
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def rates(self, density: Density, coefficients: Array) -> Array:
        """Return how often the drift and the noise carry a particle across the law."""
        dim, masses = self.model.dim, np.abs(density.w)
        cells = density.bulk[1] / self.grid.spacings
        speeds = np.sqrt(coefficients[:dim] ** 2 @ masses)
        return speeds / cells + coefficients[dim : 2 * dim] @ masses / cells**2

    def reads(self, w: Array) -> set[str]:
        """Return what the coefficients read of the measure: see `GridMeasure`."""
        mu = DensityMeasure(self.model, Density(self.grid, w))
        self._rates(mu.nodes, mu)
        return mu.reads

    def response(self, w: Array, carried: Array, t: float = NO_TIME) -> Array:
        """Return the matrix N: how a mass at each node changes A, applied to `carried`."""
        up, down = self._nudged(w, t)
        return self._terms @ ((up - down) * carried).reshape(len(w), -1).T / (2 * NUDGE)

    def _nudged(self, w: Array, t: float) -> Any:
        """Return the coefficients with a little more mass at each node, and a little less."""
        space, nudges = self.model.state_space, np.array([NUDGE, -NUDGE])
        if (
            self._is_ranked
        ):  # ranks are interpolated, which an extra point would not reach
            moves = np.multiply.outer(nudges, np.eye(len(w)) - w)
            return np.array(
                [[self.coefficients(w + m, t) for m in row] for row in moves]
            )
        x = np.broadcast_to(space.fold(self.grid.points), (len(w), len(w), 1))
        if (atoms := self._under_point_masses(x, t)) is not None:
            rates = np.tensordot(w, atoms, 1)
            _set_upwind(ends := rates + np.multiply.outer(nudges, atoms - rates), 1)
            return ends
        # One call gives every column: each replica has an extra point, at its own node.
        y = np.concatenate([x, x[0][:, None]], axis=1)
        return [
            self._rates(x, GridMeasure(y, np.append((1 - s) * w, s), t, space))
            for s in nudges
        ]

    def _under_point_masses(self, x: Array, t: float) -> Array | None:
        """Return the coefficients under a mass at each node, if they are linear in the measure.

        A pairwise kernel is, and is then summed over n² pairs in place of n³.
        """
        lopsided = np.random.default_rng(0).dirichlet(np.arange(1, len(x) + 1) / len(x))
        mu = GridMeasure(x[0][:, None], np.ones(1), t, self.model.state_space)
        with suppress(Unresolved):
            atoms, mixed = self._rates(x, mu), self.coefficients(lopsided, t)[:2]
            gaps = np.abs(np.tensordot(lopsided, atoms[:, :2], 1) - mixed).max(axis=1)
            if (gaps <= ROOT_EPSILON * np.abs(mixed).max(axis=1)).all():
                return atoms
        return None

    @np.errstate(all="ignore")
    def _rates(self, x: Array, mu: Measure) -> Array:
        model, dim, cell = self.model, self.model.dim, self.grid.spacings
        rates = np.empty((*x.shape[:-2], 3 * dim + self._is_mixed, x.shape[-2]))
        drift, noise = rates[..., :dim, :], rates[..., dim : 2 * dim, :]
        drift.swapaxes(-1, -2)[...] = model.drift(x, mu)
        drift /= cell[:, None]
        sigma = model.diffusion(x, mu)
        squares = (sigma**2).sum(axis=-1) if model.noise_dim else sigma**2
        noise.swapaxes(-1, -2)[...] = squares / (2 * cell**2)
        if self._is_mixed:
            rates[..., -1, :] = sigma.prod(axis=-2).sum(axis=-1) / cell.prod()
        _set_upwind(rates, dim)
        if not np.isfinite(rates).all():
            worst = (~np.isfinite(rates)).sum(axis=-2).argmax() % x.shape[-2]
            raise Unresolved(
                f"A coefficient is not finite at x = {self.grid.points[worst]}, which the "
                "grid covers. If the law stays on one side of that, give the model a "
                "domain, such as mk.Interval(0, np.inf)."
            )
        return rates


def _set_upwind(rates: Array, dim: int) -> None:
    """Fill in the upwind rows: |b| P² / (P² + _PECLET²), at a cell Péclet number P."""
    squares, noise = rates[..., :dim, :] ** 2, rates[..., dim : 2 * dim, :]
    squares += _LEAST_SPEED**2 / rates.shape[-1] * squares.sum(axis=-1, keepdims=True)
    share = squares / (squares + (_PECLET * noise) ** 2 + np.finfo(float).tiny)
    rates[..., 2 * dim : 3 * dim, :] = np.sqrt(squares) * share


@lru_cache(maxsize=4)
def _terms(axes: tuple[Axis, ...], is_mixed: bool, is_dense: bool) -> Any:
    """Return the transposed matrices of the generator's terms, side by side."""
    from scipy import sparse

    if is_dense:
        return np.hstack([matrix.toarray().T for matrix in axes[0].stencils[:3]])
    terms = list(axes[0].stencils[:3])
    if len(axes) > 1:
        one, other = (sparse.eye_array(axis.size, format="coo") for axis in axes)
        factors = []
        for a, b in zip(terms, axes[1].stencils[:3], strict=True):
            factors += [(a, other), (one, b)]
        factors += [(axes[0].stencils.first, axes[1].stencils.first)] * is_mixed
        terms = [sparse.kron(a, b, format="coo") for a, b in factors]
    return sparse.vstack(terms).T.tocsr()
