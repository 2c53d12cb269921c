"""Conserved quantities and continuous symmetries, each of which makes the Jacobian singular.

Newton's method needs one more equation for each: the quantity keeps its value, or a phase
condition holds the law in place. A spectrum leaves out the zero eigenvalue of each.

They are found by identities that hold to rounding at any measure, equilibrium or not. So a
symmetry that is slightly broken counts as none, and its mode as a slow one. The quantities
tried are the combinations of means and second moments, and the symmetries are affine maps.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.domain import LINE
from ..._equations.measure import grid_measure
from ..._equations.model import Model
from ..._equations.scales import ratio
from ..._inputs.arguments import Array
from ..._laws.fokker_planck.axis import ORDER
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..._laws.fokker_planck.tensor_grid import Density, product

# An identity holds if it fails by less than this share of its terms. That is well above
# the error of a central difference with the second, a step in standard deviations.
_EXACT, _STEP = 1e-8, 1e-5
# Ranks are interpolated, and a map far from the identity magnifies errors: they get this.
_NEARLY_EXACT = 1e-6
# A symmetry that moves test functions by less than this leaves the law as it is.
_STILL = 1e-3
# The masses count this much beside the test functions, so the grid's error stays below that.
_MASS_WEIGHT = 0.01
# The measure that tests a symmetry is lopsided, so that it has none of its own.
_LOPSIDED = (-1, 1.5)
# Laws that test a conserved quantity, and points that test a symmetry: more than the unknowns.
_TRIALS, _PROBES = 12, 24


@dataclass(frozen=True, eq=False)
class Neutral:
    """What a model keeps, in the standardised coordinates z of one `reference` density."""

    reference: Density
    conserved: Array  # rows of coefficients of the `_moments`
    values: Array
    generators: Array  # (k, d + 1, d + 1): each maps (z, 1) to the velocity of z

    @classmethod
    def of(cls, model: Model, density: Density) -> "Neutral":
        conserved, generators = _conserved(model, density), _symmetries(model, density)
        return cls(density, conserved, np.empty(0), generators).holding(density)

    def holding(self, density: Density) -> "Neutral":
        """Return the same, with each conserved quantity held at its value under `density`."""
        return replace(
            self, values=self.conserved @ _moments(self.reference, density)[0]
        )

    @property
    def is_empty(self) -> bool:
        return not (len(self.conserved) or len(self.generators))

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
        if not len(self.conserved):
            return np.empty((0, len(density.w))), np.empty(0)
        moments, gradients = _moments(self.reference, density)
        rows = self.conserved @ gradients
        left, sizes, _ = np.linalg.svd(rows * np.sqrt(np.abs(density.w)), False)
        kept = (left / np.maximum(sizes, _STILL)).T[sizes > _STILL]
        return kept @ rows, kept @ (self.values - self.conserved @ moments)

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


def _moments(reference: Density, density: Density) -> tuple[Array, Array]:
    """Return means, second moments and products of means, and their gradients in w."""
    z = ((density.grid.points - reference.bulk[0]) / reference.bulk[1]).T
    z = z[[not axis.domain.is_periodic for axis in density.grid.axes]]
    i, j = np.triu_indices(len(z))
    powers, mean = np.vstack([z, z[i] * z[j]]), z @ density.w
    gradients = np.vstack([powers, mean[i, None] * z[j] + mean[j, None] * z[i]])
    return np.append(powers @ density.w, mean[i] * mean[j]), gradients


def _conserved(model: Model, density: Density) -> Array:
    """Return the combinations of moments whose slope is zero at each of several laws."""
    grid, rng = density.grid, np.random.default_rng(0)
    operator, slopes, sizes = FokkerPlanck(model, grid), [], []
    # The trial laws stop short of the open ends, where the grid keeps nothing exactly.
    inside = [np.ones(axis.size) for axis in grid.axes]
    for mask, axis in zip(inside, grid.axes, strict=True):
        mask[: ORDER // 2 * axis.open_ends[0]] = 0
        mask[axis.size - ORDER // 2 * axis.open_ends[1] :] = 0
    for _ in range(_TRIALS):
        tilt = np.tanh(rng.standard_normal(len(density.tests)) @ density.tests / 4)
        w = np.abs(density.w) * np.exp(tilt) * product(inside)
        w /= w.sum()
        gradients, change = _moments(density, Density(grid, w))[1], operator(w)
        slopes.append(gradients @ change)
        sizes.append(np.abs(gradients) @ np.abs(change))
    size = np.mean(sizes, axis=0)
    tolerance = _NEARLY_EXACT if operator.is_ranked else _EXACT
    rows = ratio(_null_rows(ratio(np.array(slopes), size), tolerance), size)
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _symmetries(model: Model, density: Density) -> Array:
    """Return the generators of the affine maps under which the coefficients are covariant."""
    from scipy.linalg import expm

    dim, basis = model.dim, []
    is_free = [axis.domain == LINE for axis in density.grid.axes] + [True]
    for i, j in np.ndindex(dim, dim + 1):
        if (is_free[i] and is_free[j]) or (
            j == dim and density.grid.axes[i].domain.is_periodic
        ):
            basis.append(np.outer(*np.eye(dim + 1)[[i, j]]))
    if not basis:
        return np.empty((0, dim + 1, dim + 1))
    seen, identity = partial(_pulled_back, model, density), np.eye(dim + 1)
    plain = seen(identity)
    # Each entry is judged against its own size, and aᵢⱼ also against √(aᵢᵢ aⱼⱼ).
    size = np.abs(plain) + np.median(np.abs(plain), axis=0)
    size[:, dim:] += np.sqrt(
        size[:, dim :: dim + 1, None] * size[:, None, dim :: dim + 1]
    ).reshape(_PROBES, -1)
    size = np.where(size > 0, size, size.max())
    slopes = [
        (seen(identity + _STEP * g) - seen(identity - _STEP * g)) / size for g in basis
    ]
    matrix = np.nan_to_num(np.reshape(slopes, (len(basis), -1)).T / (2 * _STEP), nan=1)
    found = np.tensordot(_null_rows(matrix, _EXACT), basis, 1)
    # A drift such as sign(x) passes for small maps, so each is tried at full size too.
    return found[
        [(np.abs(seen(expm(g)) - plain) <= _NEARLY_EXACT * size).all() for g in found]
    ]


@np.errstate(all="ignore")
def _pulled_back(model: Model, density: Density, affine: Array) -> Array:
    """Move probes and a measure by a map, and return b and a as seen from before it."""
    rng, space = np.random.default_rng(0), model.state_space
    centre, width = density.bulk
    box = np.array([[axis.low, axis.high] for axis in density.grid.axes]).T
    x = (rng.uniform(box[0], box[1], (_PROBES, model.dim)) - centre) / width
    y, linear = rng.uniform(*_LOPSIDED, x.shape), affine[:-1, :-1]
    x, y = (
        space.fold(centre + width * (z @ linear.T + affine[:-1, -1])) for z in (x, y)
    )
    mu = grid_measure(y, np.full(_PROBES, 1 / _PROBES), NO_TIME, space)
    back = np.linalg.inv(linear) / width
    drift = np.broadcast_to(model.drift(x, mu), x.shape) @ back.T
    return np.hstack(
        [drift, (back @ model.covariance(x, mu) @ back.T).reshape(_PROBES, -1)]
    )


def _null_rows(matrix: Array, tolerance: float) -> Array:
    _, sizes, right = np.linalg.svd(matrix / np.sqrt(len(matrix)), False)
    return right[sizes < tolerance]
