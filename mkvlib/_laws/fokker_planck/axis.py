"""One coordinate of a grid: its nodes, and how to differentiate and interpolate on them.

On the line and the circle the nodes are the centres of even cells, with central
differences of order eight. An axis that ends at a wall has Gauss-Legendre nodes instead,
and the second derivative in weak form, whose natural boundary condition is reflection.
That is Galerkin's method with numerical integration (Canuto, Hussaini, Quarteroni and
Zang, *Spectral Methods*, 2006). It keeps the accuracy that differences lose at a wall.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..._equations.domain import Domain
from ..._inputs.arguments import Array

ORDER = 8
_OFFSETS = np.arange(-4, 5)
_FIRST = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
_SECOND = np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040
# The eighth difference, scaled to keep a zigzag whole. It all but removes smooth waves.
_HIGH_PASS = np.array([1, -8, 28, -56, 70, -56, 28, -8, 1]) / 256
# Adding this multiple of it turns the central difference into the upwind one of order 7.
_UPWIND = -256 / 280
# Stands in for an infinite size, which cannot be rounded. No grid is allowed so many nodes.
_LARGEST = 1e9


class Stencils(NamedTuple):
    """Sparse matrices that act on a function's values, for a mean spacing of one."""

    first: Any
    second: Any
    upwind: Any
    high_pass: Any


@dataclass(frozen=True)
class Axis:
    """`size` nodes between `low` and `high`, which on a circle are one turn apart."""

    domain: Domain
    low: float
    high: float
    size: int

    @classmethod
    def covering(
        cls, domain: Domain, low: float, high: float, spacing: float, least: int
    ) -> "Axis":
        """Return an axis over as much of (low, high) as is in `domain`, or a whole turn."""
        if domain.is_periodic:
            low = (low + high - domain.width) / 2
            high = low + domain.width
        else:
            low, high = max(low, domain.low), min(high, domain.high)
        size = max(least, round(min((high - low) / spacing, _LARGEST)))
        return cls(domain, float(low), float(high), size)

    @property
    def spacing(self) -> float:
        return (self.high - self.low) / self.size

    @cached_property
    def open_ends(self) -> tuple[bool, bool]:
        """Whether the grid cuts the domain short, below and above."""
        if self.domain.is_periodic:
            return False, False
        return self.low > self.domain.low, self.high < self.domain.high

    @property
    def has_wall(self) -> bool:
        return not (self.domain.is_periodic or all(self.open_ends))

    @cached_property
    def nodes(self) -> Array:
        if self.has_wall:
            return self.gauss_rule(self.size)[0]
        return self.low + self.spacing * (np.arange(self.size) + 0.5)

    @cached_property
    def weights(self) -> Array:
        if self.has_wall:
            return self.gauss_rule(self.size)[1]
        return np.full(self.size, self.spacing)

    @property
    def stencils(self) -> Stencils:
        if self.has_wall:
            return _legendre_stencils(self.size)
        return _even_stencils(self.size, self.domain.is_periodic)

    def covers(self, low: float, high: float) -> bool:
        below, above = self.open_ends
        return (self.low <= low or not below) and (high <= self.high or not above)

    def gauss_rule(self, size: int) -> tuple[Array, Array]:
        x, w = _gauss(size)
        half = (self.high - self.low) / 2
        return self.low + half * (1 + x), half * w

    def even_edges(self, cells: int) -> Array:
        """Return the edges of so many even cells, which on a circle start at zero."""
        ends = self.domain if self.domain.is_periodic else self
        return np.linspace(ends.low, ends.high, cells + 1)

    @cached_property
    def table(self) -> tuple[Array, Any]:
        """Close, even points, and the matrix from masses to the density at them."""
        x = self.even_edges(ORDER * self.size)
        return x, (self.interpolation(x) / self.weights).tocsr()

    def resized(self, factor: float) -> "Axis":
        return replace(self, size=math.ceil(self.size * factor))

    def moved_to(self, domain: Domain) -> "Axis":
        """Return this axis with its walls, or its period, where `domain` has them."""
        if domain.is_periodic:
            stretch = domain.width / self.domain.width
            return Axis(domain, self.low * stretch, self.high * stretch, self.size)
        low = self.low if self.open_ends[0] else domain.low
        high = self.high if self.open_ends[1] else domain.high
        return Axis(domain, low, high, self.size)

    def interpolation(self, x: Array) -> Any:
        """Return the sparse matrix from values at the nodes to values at `x`, or 0 outside."""
        from scipy import sparse

        is_inside = self.domain.is_periodic | ((x >= self.low) & (x <= self.high))
        place = np.where(is_inside, x - self.low, 0) / self.spacing
        if self.has_wall:
            modes = legendre.legvander(2 * place / self.size - 1, self.size - 1)
            return sparse.csr_array(is_inside[:, None] * modes @ _to_modes(self.size))
        # Lagrange's polynomial through the eight nearest nodes.
        below, near = np.floor(place - 0.5), _OFFSETS[1:]
        gaps = (place - 0.5 - below)[:, None] - near
        lagrange = np.transpose(
            [
                is_inside
                * gaps[:, near != k].prod(axis=1)
                / (k - near[near != k]).prod()
                for k in near
            ]
        )
        index = below.astype(int)[:, None] + near
        return _banded(lagrange, index, self.size, self.domain.is_periodic)

    def transfer(self, other: "Axis") -> Any:
        """Return the matrix from masses at these nodes to masses at those of `other`."""
        return self.interpolation(other.nodes) * other.weights[:, None] / self.weights


def _banded(values: Array, index: Array, size: int, is_periodic: bool) -> Any:
    """Return rows with `values` at `index`, which past an end wraps or is mirrored."""
    from scipy import sparse

    index = index % (size if is_periodic else 2 * size)
    index = np.minimum(index, 2 * size - 1 - index)
    rows = np.repeat(np.arange(len(index)), index.shape[1])
    entries = np.broadcast_to(values, index.shape).ravel(), (rows, index.ravel())
    return sparse.csr_array(entries, shape=(len(index), size))


@lru_cache(maxsize=64)
def _even_stencils(size: int, is_periodic: bool) -> Stencils:
    index = np.arange(size)[:, None] + _OFFSETS
    rows = _FIRST, _SECOND, _UPWIND * _HIGH_PASS, _HIGH_PASS
    return Stencils(*(_banded(row, index, size, is_periodic) for row in rows))


@lru_cache(maxsize=64)
def _gauss(size: int) -> tuple[Array, Array]:
    from scipy.special import roots_legendre

    return roots_legendre(size)


def _to_modes(size: int) -> Array:
    """Return the matrix from values at Gauss's nodes to Legendre coefficients."""
    x, w = _gauss(size)
    return (legendre.legvander(x, size - 1) * (np.arange(size) + 0.5)).T * w


@lru_cache(maxsize=16)
def _legendre_stencils(size: int) -> Stencils:
    from scipy import sparse

    x, w = _gauss(size)
    values, modes = legendre.legvander(x, size - 1), _to_modes(size)
    first = values[:, :-1] @ legendre.legder(modes) * 2 / size
    first -= np.diag(first.sum(axis=1))  # so that rounding loses no mass
    second = -(first.T * w) @ first / w[:, None]
    # The high-pass filter damps each Legendre mode as the eighth difference does each wave.
    gain = np.sin(np.pi / 2 * np.arange(size) / size) ** ORDER
    matrices = first, second, 0 * first, values * gain @ modes
    return Stencils(*map(sparse.csr_array, matrices))
