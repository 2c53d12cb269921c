"""The law of the equation in time, by the method of lines.

The masses on a grid obey the ordinary equations w′ = A(w) w, which SciPy integrates: by
Dormand and Prince's explicit pair at first, and by backward differentiation formulas if
much of the way is then left. The grid is changed whenever the law outgrows it, and it
moves with the mean of a law that travels far.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._equations.domain import LINE
from ..._equations.model import Model
from ..._equations.scales import ratio, scale
from ..._inputs.arguments import Array
from ..._inputs.limits import require_within
from ..refinement import Unresolved
from .atoms import Atoms
from .density import Density, fitted
from .linearised import factorise
from .operator import FokkerPlanck
from .pilot import Pilot
from .tensor_grid import Grid, Level

# On each grid this many steps are explicit. Starting on implicit ones costs as much as the
# second number of them, so it is done only if more than that are left.
_EXPLICIT_STEPS, _STEPS_LEFT = 20, 200
_TRAVELLED = 1.0  # a grid starts to move once the mean has gone this many deviations
# An implicit step is solved to this share of its tolerance. SciPy's would be near rounding.
_NEWTON_SHARE = 0.02
_STEPS_BETWEEN_TRIMS, _MOST_GRIDS = 8, 400


class Flow:
    """The `density` at the `time` since `t0`, which `steps` advances."""

    def __init__(
        self, model: Model, atoms: Atoms, pilot: Pilot, t0: float, level: Level
    ) -> None:
        """Take the initial condition, which no grid need resolve, to the pilot's time."""
        self.model, self.t0, self.level, self.max_step = model, t0, level, math.inf
        self._is_free = [model.state_space.axis(k) == LINE for k in range(model.dim)]
        travel = np.abs(pilot.path[-1].mean(axis=0) - pilot.path[0].mean(axis=0))
        self._moves = self._is_free & (travel > 2 * _TRAVELLED * scale(pilot.path[-1]))

        def solve(grid: Grid) -> Density:
            self.time, self.density = 0.0, atoms.on(grid)
            self.max_step = pilot.time / len(pilot.path)
            for _ in self._steps_on_one_grid(pilot.time):
                pass
            return Density(grid, self.density.w)

        grid = pilot.grid(model, atoms, level, self._moves)
        atoms.on(grid).require_usable(model, t0)
        fitted(solve, grid, level._replace(box=None), may_trim=False)
        self.max_step = math.inf

    def steps(self, until: float = math.inf) -> Iterator[None]:
        """Yield after each step. Meanwhile `at` gives the density at any time within it."""
        grid = self.density.fitting_grid(self.level)
        centre, count = self.density.bulk[0], 0
        for _ in range(_MOST_GRIDS):
            if self.time >= until:
                return
            self.density = self.density.on(grid)
            for _ in self._steps_on_one_grid(until):
                require_within("steps", count := count + 1, "Ask for a shorter time")
                yield
                if not (density := self.density).fits(self.level):
                    travel = np.abs(density.bulk[0] - centre) / density.bulk[1]
                    grid = density.fitting_grid(self.level, may_trim=False)
                    self._moves |= self._is_free & (travel > _TRAVELLED)
                    break
                if count % _STEPS_BETWEEN_TRIMS == 0:
                    grid = density.fitting_grid(self.level)
                    if grid is not density.grid:
                        break
        raise Unresolved(
            "The law outgrows every grid: it escapes, or collapses to a point."
        )

    def at(self, time: float) -> Density:
        if time >= self.time:
            return self.density
        return self._read(self._solver.dense_output()(time))

    def _steps_on_one_grid(self, until: float) -> Iterator[None]:
        from scipy.integrate import RK45

        self._operator = FokkerPlanck(self.model, self.density.grid)
        u = np.append(self.density.w, np.zeros(self.model.dim * self._moves.any()))
        rates = self._operator.comoving(u, self.t0 + self.time, self._moves)[0]
        # Well within the explicit limit, since SciPy's own guess depends on the unit of time.
        first_step = float(ratio(1 / 4, np.abs(rates).sum(axis=0).max()))
        options: dict[str, Any] = {
            "first_step": min(first_step, until - self.time),
            "rtol": self.level.tolerance,
            "atol": self.level.tail / len(u),
        }
        solver = RK45(self._slope, self.time, u, until, **options)
        for count in itertools.count(1):
            self._solver, solver.max_step = solver, self.max_step
            if failure := solver.step():
                raise Unresolved(f"The law cannot be followed in time. {failure}")
            self.time, self.density = solver.t, self._read(solver.y)
            yield
            if solver.status == "finished":
                return
            if (
                count == _EXPLICIT_STEPS
                and until - solver.t > _STEPS_LEFT * solver.h_abs
            ):
                solver = self._implicit(solver, options | {"first_step": solver.h_abs})

    def _implicit(self, explicit: Any, options: dict[str, Any]) -> Any:
        from scipy.integrate import BDF

        t, u, until = explicit.t, explicit.y, explicit.t_bound
        solver: Any = BDF(self._slope, t, u, until, jac=self._jacobian, **options)
        solver.newton_tol = _NEWTON_SHARE
        if not self._operator.is_dense:
            solver.lu = factorise  # SciPy's own ordering is several times slower here
        return solver

    def _slope(self, time: float, u: Array) -> Array:
        rates, velocity = self._operator.comoving(u, self.t0 + time, self._moves)
        return np.append(self._operator.apply(rates, u[: rates.shape[1]]), velocity)

    def _jacobian(self, time: float, u: Array) -> Any:
        """Return the Jacobian or, where that is costly, its frozen part: both converge."""
        operator = self._operator
        rates, velocity = operator.comoving(u, self.t0 + time, self._moves)
        matrix = operator.matrix(rates)
        if not operator.is_dense:
            matrix.resize(len(u), len(u))
        elif len(velocity):
            matrix = np.pad(matrix, (0, len(velocity)))
        else:
            matrix += operator.response(u, u, self.t0 + time)
        return matrix

    def _read(self, u: Array) -> Density:
        grid = self._operator.grid
        w, cells = u[: grid.size], u[grid.size :]
        return Density(
            grid.shifted(cells * grid.spacings) if len(cells) else grid, w / w.sum()
        )
