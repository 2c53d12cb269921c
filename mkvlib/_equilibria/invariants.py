"""What a model keeps: conserved moments, and symmetries under affine maps.

Either gives a whole family of invariant laws, along which a solver would wander. Each is
found by an identity that holds to rounding at any measure, and so is tried at a few
lopsided laws, with no grid. A symmetry that is slightly broken counts as none, unless it
fails at so few nodes that a jump and rounding explain it.

- A moment is conserved if its rate of change, by Itô's formula, is zero at all of them.
  The combinations of means, covariances and products of means are tried.
- A map is a symmetry if the coefficients are covariant: they move with the law.

All is in standardised coordinates z = (x − centre) / width.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mkvlib._equations.scales import EPSILON, ratio
from mkvlib._inputs.arguments import Array

from .._equations.clock import NO_TIME
from .._equations.domain import LINE
from .._equations.measure import GridMeasure
from .._equations.model import Model

# A net change is rounding below this share of the gross change, or this many roundings.
_EXACT, _ROUNDINGS = 1e-10, 100
# A trial law has so many atoms, within so many widths. There are more laws than moments.
_ATOMS, _SPAN, _SPARE_TRIALS = 5, 2, 2
# A sum over ranks is an integral only for this many of them, and then within this error.
_RANKS, _RANK_ERROR = 2**14, 1e-3
_ON_JUMPS = 0.02  # the share of the nodes that rounding may put across a jump
_SHIFTS = (0.37, -2.9, 11.3)  # in widths, with no common period
# The step of a central difference, in widths, and a bound on its error. A map far from the
# identity magnifies that to the third.
_STEP, _DIFFERENCE_ERROR, _MAP_ERROR = 1e-5, 1e-8, 1e-6

# From points (n, d) and a measure to the mean (n, d) and mean square (n, d, d) of a move.
Moves = Callable[[Array, GridMeasure], tuple[Array, Array]]


class Conserved(NamedTuple):
    """Combinations of the `_moments`, as `rows`, and the `values` at which they are held."""

    rows: Array
    centre: Array
    width: Array
    values: Array = np.empty(0)

    def holding(self, x: Array, w: Array) -> "Conserved":
        """Return the same, held at their values under masses `w` at points `x` (n, d)."""
        return self._replace(values=self._at(x, w)[0])

    def lacking(self, x: Array, w: Array) -> tuple[Array, Array]:
        """Return the gradient of each in the masses, as rows, and what each lacks."""
        values, gradients = self._at(x, w)
        return gradients, self.values - values

    def _at(self, x: Array, w: Array) -> tuple[Array, Array]:
        values, gradients = _moments(((x - self.centre) / self.width).T, w)
        return self.rows @ values, self.rows @ gradients


class Trials:
    """A model, tried around a law with this `centre` and `width`, and at its `nodes`."""

    def __init__(self, model: Model, centre: Array, width: Array, nodes: Array) -> None:
        self.model, self.centre, self.width = model, centre, width
        self.space, dim = model.state_space, model.dim
        # Beyond the law's nodes the coefficients may not be defined. A point gets a width.
        low = np.maximum(centre - _SPAN * width, nodes.min(axis=0))
        high = np.minimum(centre + _SPAN * width, nodes.max(axis=0))
        rng, count = np.random.default_rng(0), dim * (dim + 2) + _SPARE_TRIALS
        self._atoms = rng.uniform(
            low, np.maximum(high, low + width), (count, _ATOMS, dim)
        )
        self._masses = rng.dirichlet(np.ones(_ATOMS), count)
        self._probes = np.vstack([self._atoms[1], nodes])
        self._plain, self._reads = self._seen(np.eye(dim + 1))

    @property
    def exactness(self) -> float:
        """The share of a coefficient that rounding explains, its own or that of x."""
        of_x = EPSILON * np.abs(self.centre / self.width).max()
        return max(_EXACT, _ROUNDINGS * max(of_x, self.model.precision))

    def respects(self, affine: Array, tolerance: float = 0.0) -> bool:
        """Say whether the map that takes (z, 1) to `affine` (z, 1) is a symmetry."""
        change = np.abs(self._seen(affine)[0] - self._plain)
        is_off = change > max(tolerance, self.exactness) * self._sizes
        return bool(is_off.mean() <= _ON_JUMPS)

    def can_slide(self, k: int) -> bool:
        """Say whether every shift of coordinate `k` is a symmetry."""
        unit = np.eye(self.model.dim + 1)
        shifts = (unit + shift * np.outer(unit[k], unit[-1]) for shift in _SHIFTS)
        return not self.space.axis(k).walls and all(map(self.respects, shifts))

    def generators(self) -> Array:
        """Return the generators (k, d + 1, d + 1) of the continuous symmetries."""
        from scipy.linalg import expm

        dim, unit = self.model.dim, np.eye(self.model.dim + 1)
        is_free = [self.space.axis(k) == LINE for k in range(dim)] + [True]
        basis = [
            np.outer(unit[i], unit[j])
            for i, j in np.ndindex(dim, dim + 1)
            if (is_free[i] and is_free[j])
            or (j == dim and self.space.axis(i).is_periodic)
        ]
        if not basis:
            return np.empty((0, *unit.shape))
        slopes = [
            (self._seen(unit + _STEP * g)[0] - self._seen(unit - _STEP * g)[0])
            / (2 * _STEP * self._sizes)
            for g in basis
        ]
        matrix = np.reshape(slopes, (len(basis), -1)).T
        _, sizes, right = np.linalg.svd(matrix / np.sqrt(len(matrix)), False)
        found = np.tensordot(right[sizes < _DIFFERENCE_ERROR], basis, 1)
        # A drift such as sign(x) passes for small maps, so each is tried at full size too.
        return found[[self.respects(expm(g), _MAP_ERROR) for g in found]]

    @np.errstate(all="ignore")
    def conserved(self, moves: Moves | None = None) -> Conserved:
        """Return what the equation conserves, or else a scheme with these `moves`."""
        laws, tolerance = (
            list(zip(self._atoms, self._masses, strict=True)),
            self.exactness,
        )
        # The wider tolerance would hide a weak pull, so it is for models that have none.
        if "ranks" in self._reads and any(map(self.can_slide, range(self.model.dim))):
            laws, tolerance = [_filled_in(x) for x, _ in laws], _RANK_ERROR
        rates = [self._rates(x, w, moves or self._coefficients) for x, w in laws]
        net, gross = np.swapaxes(rates, 0, 1)
        size = np.where(gross.any(axis=0), gross.mean(axis=0), 1)
        is_tried = self._is_tried(np.abs(net / size).max(axis=0) <= tolerance)
        rows = _dependences(net / size, is_tried & np.isfinite(size), tolerance)
        rows = ratio(rows, size)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        return Conserved(rows, self.centre, self.width)

    def _is_tried(self, is_kept: Array) -> Array:
        """Mark the `_moments` that may be in a conserved one, given those kept alone."""
        i, j = np.triu_indices(self.model.dim)
        is_free = np.array([self._is_unbounded(k) for k in range(self.model.dim)])
        both = is_free[i] & is_free[j]
        # The product of two conserved means says nothing new.
        return np.concatenate([is_free, both, both & ~(is_kept[i] & is_kept[j])])

    def _rates(self, x: Array, w: Array, moves: Moves) -> tuple[Array, Array]:
        """Return the net and the gross rate of change of each of the `_moments`."""
        drift, square = moves(x, self._measure(x, w))
        z, b = ((x - self.centre) / self.width).T, (drift / self.width).T
        mean, (i, j) = (z @ w)[:, None], np.triu_indices(len(z))
        of_drift = np.vstack(
            [b, *(y[i] * b[j] + y[j] * b[i] for y in (z - mean, mean))]
        )
        noise = (square / np.outer(self.width, self.width))[:, i, j].T
        terms = np.array([of_drift, np.vstack([0 * b, noise, 0 * noise])])
        return terms.sum(axis=0) @ w, np.abs(terms).sum(axis=0) @ w

    def _is_unbounded(self, k: int) -> bool:
        """Say whether coordinate `k` is no angle, and no path pushes against its walls."""
        domain, x = self.space.axis(k), self._atoms[1].copy()
        for wall in domain.walls:
            x[:, k], inwards = wall, 1 if wall == domain.low else -1
            mu = self._measure(self._atoms[0], self._masses[0])
            drift, square = self._coefficients(x, mu)
            if square[:, k, k].any() or (inwards * drift[:, k] < 0).any():
                return False
        return not domain.is_periodic

    def _measure(self, x: Array, w: Array) -> GridMeasure:
        return GridMeasure(x, w, NO_TIME, self.space)

    def _coefficients(self, x: Array, mu: GridMeasure) -> tuple[Array, Array]:
        drift = np.broadcast_to(self.model.drift(x, mu), x.shape)
        return drift, self.model.covariance(x, mu)

    @np.errstate(all="ignore")
    def _seen(self, affine: Array) -> tuple[Array, set[str]]:
        """Move the probes and a law by a map. Return b and a as seen from before it."""
        linear, shift = affine[:-1, :-1], affine[:-1, -1]
        x, y = (
            self.centre
            + self.width * ((p - self.centre) / self.width @ linear.T + shift)
            for p in (self._probes, self._atoms[0])
        )
        mu = self._measure(y, self._masses[0])
        drift, square = self._coefficients(self.space.fold(x), mu)
        back = np.linalg.inv(linear) / self.width
        seen = np.hstack([drift @ back.T, (back @ square @ back.T).reshape(len(x), -1)])
        return np.nan_to_num(seen), mu.reads

    @cached_property
    def _sizes(self) -> Array:
        """Each entry is judged against itself and its usual size: for aᵢⱼ, √(aᵢᵢ aⱼⱼ)."""
        dim, usual = self.model.dim, np.abs(self._plain[:_ATOMS]).max(axis=0)
        noise = usual[dim :: dim + 1]
        usual = np.append(usual[:dim] + noise, np.outer(noise**0.5, noise**0.5))
        # An entry that is always zero has no size of its own.
        return np.abs(self._plain) + np.where(usual > 0, usual, usual.max() or 1)


def _moments(z: Array, w: Array) -> tuple[Array, Array]:
    """Return the means, covariances and products of means, and their gradients in w."""
    mean, (i, j) = z @ w, np.triu_indices(len(z))
    centred = z - mean[:, None]
    powers = np.vstack([z, centred[i] * centred[j]])
    gradients = np.vstack([powers, mean[i, None] * z[j] + mean[j, None] * z[i]])
    return np.append(powers @ w, mean[i] * mean[j]), gradients


def _filled_in(atoms: Array) -> tuple[Array, Array]:
    """Return many points of equal mass, on the broken line through the `atoms`."""
    places = np.linspace(0, _ATOMS - 1, _RANKS)
    columns = [np.interp(places, range(_ATOMS), column) for column in atoms.T]
    return np.transpose(columns), np.full(_RANKS, 1 / _RANKS)


def _dependences(matrix: Array, is_tried: Array, tolerance: float) -> Array:
    """Return a null vector, as a row, for each column that depends on those before it."""
    rows, independent = [], list[int]()
    for k in np.flatnonzero(is_tried).tolist():
        row = np.eye(matrix.shape[1])[k]
        if independent:
            row[independent] = -np.linalg.lstsq(matrix[:, independent], matrix[:, k])[0]
        if np.abs(matrix[:, is_tried] @ row[is_tried]).max() <= tolerance:
            rows.append(row * (np.abs(row) > tolerance))
        else:
            independent.append(k)
    return np.reshape(rows, (-1, matrix.shape[1]))
