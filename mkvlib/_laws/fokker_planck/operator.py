"""The Fokker-Planck operator of any model, on a grid of one or two coordinates.

The generator is Lφ = Σ bᵢ ∂ᵢφ + ½ Σ aᵢⱼ ∂ᵢ∂ⱼφ, with a = σσᵀ. Replace each derivative by its
matrix. Then masses w obey w′ = A(w) w, where A is the transpose of L, with b and a read at
the measure that w stands for. As L1 = 0, the total mass is kept.

The Jacobian is A + N, where N is the response of the coefficients to the measure. It is
taken by difference quotients, so the user gives no derivative. On a small grid N is a
matrix. On a large one, systems are solved by GMRES with the sparse LU factors of A as
preconditioner (Knoll and Keyes, "Jacobian-free Newton-Krylov methods", 2004).
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.measure import Measure, grid_measure
from ..._equations.model import Model
from ..._equations.scales import ROOT_EPSILON
from ..._inputs.arguments import Array
from .axis import Axis
from .tensor_grid import Density, Grid, Unresolved

# Up to this many nodes on the line, full matrices are quicker than sparse ones.
_DENSE = 300
# The mass that a difference quotient moves: its error and its rounding are both small.
_NUDGE = 1e-6
# Central differences oscillate beyond a cell Péclet number of about this, so from there
# on they give way to upwind ones. Upwinding of low order would heat a kinetic model.
_PECLET = 4
# Speeds count as at least this share of their mean over the box, which rounds off |b|.
# Kinetic models, where b changes sign with no noise, are solved sooner for it.
_LEAST_SPEED = 0.3
# A is singular, so it is shifted by this share of its largest entry: a few roundings.
_LEAST_SHIFT = 1e-14
# Moving this much mass to a corner moves even a median. The rest keeps the law's support.
_CORNER_MASS = 0.9
# A diagonal entry is the pivot unless it is below this share of the largest in its column.
_LEAST_PIVOT = 1e-3
_MOST_KRYLOV_STEPS = 60


class FokkerPlanck:
    """The right-hand side w ↦ A(w) w, for one model on one grid."""

    def __init__(self, model: Model, grid: Grid) -> None:
        self.model, self.grid = model, grid
        self.is_dense = model.dim == 1 and grid.size <= _DENSE
        self.is_ranked = False  # whether the coefficients have read quantiles or ranks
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
        self.is_ranked |= mu.was_ranked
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

    def reads_the_law(self, w: Array) -> bool:
        """Say whether the coefficients change at all when the mass is moved to a corner."""
        rates, index = self.coefficients(w), np.arange(len(w))
        moved = (
            w + _CORNER_MASS * ((index == corner) - w) for corner in index[[0, -1]]
        )
        try:
            return not all(np.array_equal(self.coefficients(v), rates) for v in moved)
        except Unresolved:
            return True

    def response(self, w: Array, carried: Array, t: float = NO_TIME) -> Array:
        """Return the matrix N: how a mass at each node changes A, applied to `carried`."""
        size, space = self.grid.size, self.model.state_space
        x = np.broadcast_to(space.fold(self.grid.points), (size, size, 1))
        nudges = np.array([_NUDGE, -_NUDGE])
        if (
            self.is_ranked
        ):  # ranks are interpolated, which an extra point would not reach
            moves = np.eye(size) - w
            up, down = (
                np.array([self.coefficients(w + s * m, t) for m in moves])
                for s in nudges
            )
        elif (atoms := self._under_point_masses(x, t)) is not None:
            rates = np.tensordot(w, atoms, 1)
            up, down = ends = rates + np.multiply.outer(nudges, atoms - rates)
            _set_upwind(ends, 1)
        else:
            # One call gives every column: each replica has an extra point, at its own node.
            y = np.concatenate([x, x[0][:, None]], axis=1)
            measures = (
                grid_measure(y, np.append((1 - s) * w, s), t, space) for s in nudges
            )
            up, down = (self._rates(x, mu) for mu in measures)
        return self._terms @ ((up - down) * carried).reshape(size, -1).T / (2 * _NUDGE)

    def _under_point_masses(self, x: Array, t: float) -> Array | None:
        """Return the coefficients under a mass at each node, if they are linear in the measure.

        A pairwise kernel is, and is then summed over n² pairs in place of n³.
        """
        lopsided = np.random.default_rng(0).dirichlet(np.arange(1, len(x) + 1) / len(x))
        mu = grid_measure(x[0][:, None], np.ones(1), t, self.model.state_space)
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


class Linearised:
    """The Jacobian J = A + N at `w`, with the means to solve (shift − J) δ = y.

    Every δ and y has a total mass of zero. With no shift, N acts on `frozen_law`, the
    stationary vector of A. At an equilibrium that is w. Elsewhere it makes Newton's step
    that of the self-consistency equation w = frozen_law(w), which converges from far away.
    """

    def __init__(self, operator: FokkerPlanck, w: Array, shift: float = 0.0) -> None:
        self.operator, self.w, self.shift = operator, w, shift
        self.coefficients = operator.coefficients(w)
        self.matrix = operator.matrix(self.coefficients)

    @cached_property
    def frozen_law(self) -> Array:
        return self.stationary(self.w)

    def stationary(self, start: Array) -> Array:
        """Return where `start` ends under A, in as long a time as rounding allows."""
        law = self._inverse(start)
        return law / law.sum()

    @cached_property
    def response(self) -> Array:
        return self.operator.response(self.w, self._carried)

    def respond(self, v: Array) -> Array:
        """Return N v, at the cost of one call of the coefficients."""
        step = _NUDGE / (np.abs(v).sum() or 1.0)
        change = self.operator.coefficients(self.w + step * v) - self.coefficients
        return self.operator.apply(change, self._carried) / step

    def relax(self, y: Array) -> Array:
        """Return (shift − A)⁻¹ y, for a vector or for columns."""
        solution = self._inverse(y - np.multiply.outer(self.w, y.sum(axis=0)))
        return solution - np.multiply.outer(self.frozen_law, solution.sum(axis=0))

    def solve(
        self,
        y: Array,
        border: tuple[Array, Array, Array] | None = None,
        rtol: float = 1e-5,
        atol: float = 0.0,
    ) -> Array:
        """Return δ and α, end to end, with (shift − J) δ − columns α = y and rows (δ, α) = g.

        The `border` holds the columns, the rows and g. The tolerances are those of GMRES.
        """
        from scipy.sparse.linalg import LinearOperator, gmres

        size = len(y)
        columns, rows, g = border or (np.empty((size, 0)), np.empty((0, size)), y[:0])
        columns, known = self.relax(columns), np.append(self.relax(y), g)
        if self.operator.is_dense:
            return np.linalg.solve(
                np.vstack([np.hstack([self._gain, -columns]), rows]), known
            )

        def multiply(u: Array) -> Array:
            top = u[:size] - self.relax(self.respond(u[:size])) - columns @ u[size:]
            return np.append(top, rows @ u)

        system = LinearOperator((len(known),) * 2, multiply, dtype=float)
        return gmres(
            system, known, rtol=rtol, atol=atol, restart=_MOST_KRYLOV_STEPS, maxiter=1
        )[0]

    @cached_property
    def _gain(self) -> Array:
        """The preconditioned Jacobian, I − (shift − A)⁻¹ N, as a full matrix."""
        return np.eye(len(self.w)) - self.relax(self.response)

    @property
    def _carried(self) -> Array:
        return self.w if self.shift else self.frozen_law

    @cached_property
    def _inverse(self) -> Callable[[Array], Array]:
        from scipy import sparse

        shift = self.shift or _LEAST_SHIFT * np.abs(self.matrix.diagonal()).max()
        if not shift:
            raise Unresolved(
                "The model has neither drift nor noise: every law is at rest."
            )
        if self.operator.is_dense:
            from scipy.linalg import lu_factor, lu_solve

            factors = lu_factor(shift * np.eye(len(self.w)) - self.matrix)
            return partial(lu_solve, factors, check_finite=False)
        identity = sparse.eye_array(len(self.w), format="csc")
        return factorise(shift * identity - self.matrix).solve


def _set_upwind(rates: Array, dim: int) -> None:
    """Fill in the upwind rows: |b| P² / (P² + _PECLET²), at a cell Péclet number P."""
    squares, noise = rates[..., :dim, :] ** 2, rates[..., dim : 2 * dim, :]
    squares += _LEAST_SPEED**2 / rates.shape[-1] * squares.sum(axis=-1, keepdims=True)
    share = squares / (squares + (_PECLET * noise) ** 2 + np.finfo(float).tiny)
    rates[..., 2 * dim : 3 * dim, :] = np.sqrt(squares) * share


def factorise(matrix: Any) -> Any:
    """Return sparse LU factors. The pattern is symmetric, and pivoting would spoil that."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=_LEAST_PIVOT, options=options
    )


class DensityMeasure(Measure):
    """The measure of a density, whose ranks are read between the nodes."""

    def __init__(
        self, model: Model, density: Density, t: float = NO_TIME, shift: Any = None
    ) -> None:
        space, nodes, self.shift = model.state_space, density.grid.points, shift
        self.nodes = space.fold(nodes if shift is None else nodes + shift).view()
        self.nodes.flags.writeable = False
        vars(self).update(vars(grid_measure(self.nodes, density.w, t, space)))
        self.density, self.was_ranked = density, False

    @cached_property
    def _marginals(self) -> list[tuple[Array, Any]]:
        """For each coordinate, a fine table of points and the distribution function."""
        from scipy.interpolate import CubicSpline

        self.was_ranked, tables = True, []
        for k, axis in enumerate(self.density.grid.axes):
            x, matrix = axis.table
            x = x if self.shift is None else x + self.shift[k]
            values = matrix @ self.density.marginal(k)
            tables.append((x, CubicSpline(x, values).antiderivative()))
        return tables

    def _cdf(self, x: Array) -> Array:
        x = x + np.zeros((1, len(self._marginals)))
        columns = [
            cdf(x[..., k].clip(*table[[0, -1]]))
            for k, (table, cdf) in enumerate(self._marginals)
        ]
        return np.stack(columns, axis=-1).clip(0, 1)

    def _quantile(self, q: Array) -> Array:
        q, columns = q + np.zeros((1, len(self._marginals))), []
        for k, (table, cdf) in enumerate(self._marginals):
            x = np.interp(q[..., k], np.maximum.accumulate(cdf(table)), table)
            step = np.nan_to_num((q[..., k] - cdf(x)) / cdf(x, 1))  # one of Newton's
            columns.append(x + step.clip(table[0] - table[1], table[1] - table[0]))
        return np.stack(columns, axis=-1)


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
