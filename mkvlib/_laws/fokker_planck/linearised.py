"""Linear systems in the Jacobian J = A + N of the Fokker-Planck operator.

A is the operator with the measure frozen, and N the response to the measure. On a small
grid N is a matrix. On a large one, systems are solved by GMRES with the sparse LU factors
of A as preconditioner (Knoll and Keyes, "Jacobian-free Newton-Krylov methods", 2004).
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from mkvlib._inputs.arguments import Array

from ..refinement import Unresolved
from .operator import NUDGE, FokkerPlanck

# A is singular, so it is shifted by this share of its largest entry: a few roundings.
_LEAST_SHIFT = 1e-14
# A diagonal entry is the pivot unless it is below this share of the largest in its column.
_LEAST_PIVOT = 1e-3
_MOST_KRYLOV_STEPS = 60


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
        step = NUDGE / (np.abs(v).sum() or 1.0)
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


def factorise(matrix: Any) -> Any:
    """Return sparse LU factors. The pattern is symmetric, and pivoting would spoil that."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(
        matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=_LEAST_PIVOT, options=options
    )
