"""The neutral modes of the Jacobian, from conserved moments and continuous symmetries.

A symmetry that fixes the law adds none, and one that moves a conserved moment shares its
mode. Newton's method needs one more equation for each mode: the moment keeps its value, or
a phase condition holds the law in place. A spectrum leaves out their zero eigenvalues.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._laws.fokker_planck.density import Density
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..invariants import Conserved, Trials

# A symmetry that moves test functions by less than this leaves the law as it is.
_STILL = 1e-3
# The masses count this much beside the test functions, so the grid's error stays below that.
_MASS_WEIGHT = 0.01
_PROBES = 24  # points of the box at which a symmetry is tried: more than its unknowns


@dataclass(frozen=True, eq=False)
class Neutral:
    """What a model keeps, in the standardised coordinates z of one `reference` density."""

    reference: Density
    conserved: Conserved
    generators: Array  # (k, d + 1, d + 1): each maps (z, 1) to the velocity of z

    @classmethod
    def of(cls, model: Model, density: Density) -> "Neutral":
        low, high = np.transpose([(axis.low, axis.high) for axis in density.grid.axes])
        probes = np.random.default_rng(0).uniform(low, high, (_PROBES, model.dim))
        trials = Trials(model, *density.bulk, probes)
        return cls(density, trials.conserved(), trials.generators()).holding(density)

    def holding(self, density: Density) -> "Neutral":
        """Return the same, with each conserved quantity held at its value under `density`."""
        held = self.conserved.holding(density.grid.points, density.w)
        return replace(self, conserved=held)

    @property
    def is_empty(self) -> bool:
        return not (len(self.conserved.rows) or len(self.generators))

    def border(
        self, operator: FokkerPlanck, w: Array, rate: float
    ) -> tuple[Array, Array, Array]:
        """Return a column, a row and a right-hand side for each zero that Newton would meet."""
        if self.is_empty:
            return np.empty((len(w), 0)), np.empty((0, len(w))), np.empty(0)
        rows, missing = self._held(Density(operator.grid, w))
        modes = self._unpaired_modes(operator, w, rows)
        columns = np.vstack([w * (rows - (rows @ w)[:, None]), modes]).T * rate
        phases = modes / (modes**2).sum(axis=1, keepdims=True)
        return (
            columns,
            np.vstack([rows, phases]),
            np.append(missing, np.zeros(len(modes))),
        )

    def count(self, operator: FokkerPlanck, w: Array) -> int:
        """Return the number of zero eigenvalues, other than that of the total mass."""
        return len(self.border(operator, w, 1.0)[1])

    def signature(self, density: Density) -> Array:
        """Return numbers that tell laws apart, but not a law from its image by a symmetry."""
        grid, w = density.grid, density.w
        tests = self.reference.test_functions(grid.points)
        if not len(self.generators):
            return tests @ w
        # A map that keeps areas also keeps the integral of each power of the density.
        height = w / grid.volumes * (self.reference.bulk[1] / grid.spacings).prod()
        powers = np.log(np.abs([w @ height, w @ height**2]))
        return np.append(tests[self._is_invariant] @ w, powers)

    def apart(self, a: Density, b: Density) -> float:
        """Return how far two laws differ, other than by a symmetry."""
        if not len(self.generators):
            return a.gap(b)
        return float(np.abs(self.signature(a) - self.signature(b)).max())

    @cached_property
    def _is_invariant(self) -> Array:
        """For each test function, whether the symmetries leave it as it is."""
        x, tests = self.reference.grid.points, self.reference.tests
        moved = [self.reference.test_functions(x + v) for v in self._velocities(x)]
        return np.abs(moved - tests).max(axis=(0, 2)) < _STILL

    def _velocities(self, x: Array) -> Array:
        centre, width = self.reference.bulk
        z = np.column_stack([(x - centre) / width, np.ones(len(x))])
        return (z @ self.generators.swapaxes(1, 2))[..., :-1] * width

    def _held(self, density: Density) -> tuple[Array, Array]:
        """Return independent gradients of the conserved quantities, and what each lacks."""
        if not len(self.conserved.rows):
            return np.empty((0, len(density.w))), np.empty(0)
        rows, lacking = self.conserved.lacking(density.grid.points, density.w)
        left, sizes, _ = np.linalg.svd(rows * np.sqrt(np.abs(density.w)), False)
        kept = (left / np.maximum(sizes, _STILL)).T[sizes > _STILL]
        return kept @ rows, kept @ lacking

    def _unpaired_modes(self, operator: FokkerPlanck, w: Array, held: Array) -> Array:
        """Return the ways in which symmetries move `w`, and no conserved quantity with it."""
        grid, modes = operator.grid, np.empty((len(self.generators), len(w)))
        if not len(modes):
            return modes
        for mode, velocity in zip(modes, self._velocities(grid.points), strict=True):
            mode[:] = operator.transport(velocity, w)
        if len(held):
            _, sizes, right = np.linalg.svd(held @ modes.T)
            modes = right[(sizes > _STILL).sum() :] @ modes
        # Test functions miss fine ripples, and the masses have the grid's error: use both.
        seen = np.hstack(
            [modes @ Density(grid, w).tests.T, modes / np.linalg.norm(w) * _MASS_WEIGHT]
        )
        left, sizes, _ = np.linalg.svd(seen, False)
        return left.T[sizes > _STILL] @ modes
