"""The measure that coefficients read of a density on a tensor-product grid.

Its distribution function integrates a cubic spline. That is linear in the masses, as the
Jacobian's difference quotients need, and the monotone `Interpolant` of a `Law` is not.
"""

from functools import cached_property
from typing import Any

import numpy as np

from mkvlib._inputs.arguments import Array

from ..._equations.clock import NO_TIME
from ..._equations.measure import GridMeasure
from ..._equations.model import Model
from .density import Density


class DensityMeasure(GridMeasure):
    """The measure of a density, whose ranks are read between the nodes."""

    def __init__(
        self, model: Model, density: Density, t: float = NO_TIME, shift: Any = None
    ) -> None:
        space, nodes = model.state_space, density.grid.points
        self.nodes = space.fold(nodes if shift is None else nodes + shift).view()
        self.nodes.flags.writeable = False
        super().__init__(self.nodes, density.w, t, space)
        self.density, self.shift = density, shift

    @cached_property
    def _marginals(self) -> list[tuple[Array, Any]]:
        """For each coordinate, a fine table of points and the distribution function."""
        from scipy.interpolate import CubicSpline

        tables = []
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
