"""Quantiles from tables of masses, for laws whose own are a search at every point."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .arguments import SAME_MASS, Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# A tail with less mass than this is dropped: too little to show in any moment.
_NO_MASS = 1e-100
_MOST_ATOMS, _MOST_CELLS = 2**20, 5000  # a tenth of a second's work, either of them
# Atoms are used if they hold this much of the mass. The rest counts as a tail.
_BULK = 0.999
# Cells are used if their masses sum to one within this.
_WHOLE = 1e-10
# A cell is halved until its error is this share of the tail beyond it, or until it is
# this share of its position wide, which is a few hundred floats. A quantile is as exact.
_CELL_ERROR, _NARROWEST = 1e-12, 1e-13


class Lattice:
    """The atoms of a discrete law. `missed` estimates the mass beyond the last."""

    def __init__(self, x: Array, w: Array, missed: float = 0.0) -> None:
        self.x, self.w, self.missed = x[w > 0], w[w > 0], missed

    @classmethod
    def around(cls, law: Any, median: float) -> "Lattice | None":
        """Collect the atoms outwards from `median`, unless there are too many."""
        (low, high), reach = law.support(), 32
        while True:
            x = np.arange(max(low, median - reach), min(high, median + reach) + 0.5)
            w = law.pmf(x)
            rim = max(w[0] * (x[0] > low), w[-1] * (x[-1] < high))
            is_whole = w.sum() > _BULK
            if is_whole and rim < _NO_MASS:
                return cls(x, w)
            if reach == _MOST_ATOMS:
                return cls(x, w, rim * reach) if is_whole else None
            reach *= 2

    def quantiles(self, u: Array, upper: bool) -> Array:
        order = slice(None, None, -1 if upper else 1)
        below = np.cumsum(self.w[order])[:-1]
        return self.x[order][np.searchsorted(below, u * (1 - SAME_MASS))]


class Cells:
    """Cells that cover a density, each so narrow that Gauss's rule gives its mass."""

    def __init__(
        self, pdf: Callable[[Array], Array], low: float, high: float, quartiles: Array
    ) -> None:
        self._pdf, spread = pdf, quartiles[2] - quartiles[0]
        closing = spread * 2.0 ** -np.arange(200)
        outwards = quartiles[1] + spread * np.sinh(np.arange(-320, 321) / 4)
        knots = np.concatenate([outwards, low + closing, high - closing, [low, high]])
        knots = np.unique(knots[np.isfinite(knots)].clip(low, high))
        for _ in range(40):
            left, right = knots[:-1], knots[1:]
            middle, masses = (left + right) / 2, self._mass(left, right)
            halves = self._mass(left, middle) + self._mass(middle, right)
            rough = np.abs(halves - masses) > _CELL_ERROR * _tails(masses) + _NO_MASS
            rough &= right - left > _NARROWEST * np.abs(middle)
            if not rough.any() or len(knots) > _MOST_CELLS:
                break
            knots = np.unique(np.append(knots, middle[rough]))
        self._knots, self._masses = np.append(left, right[-1]), masses
        self._support = low, high
        self.is_whole = abs(masses.sum() - 1) < _WHOLE

    def quantiles(self, u: Array, upper: bool) -> Array:
        order = slice(None, None, -1 if upper else 1)
        knots, masses = self._knots[order], self._masses[order]
        before = np.append(0, np.cumsum(masses))
        cell = (np.searchsorted(before, u) - 1).clip(0, len(masses) - 1)
        x = self._within(knots[cell], knots[cell + 1], masses[cell], u - before[cell])
        # The outermost cell lacks the mass beyond it, so it cannot place a quantile.
        return np.where(cell == 0, self._support[upper], x)

    def _within(self, near: Array, far: Array, mass: Array, rest: Array) -> Array:
        """Find where a cell has given the `rest`, by Newton's method or else by bisection."""
        width, low, high = far - near, 0 * near, 0 * near + 1
        share = np.nan_to_num(rest / mass).clip(0, 1)
        for _ in range(np.finfo(float).nmant):
            x = near + share * width
            excess = self._mass(near, x) - rest
            low, high = np.where(excess < 0, (share, high), (low, share))
            newton = share - excess / (self._pdf(x) * np.abs(width))
            share = np.where(
                (low <= newton) & (newton <= high), newton, (low + high) / 2
            )
            last, x = x, near + share * width
            if (np.abs(x - last) <= _NARROWEST * (np.abs(x) + np.abs(width))).all():
                break
        return x

    def _mass(self, a: Array, b: Array) -> Array:
        half = np.abs(b - a) / 2
        points = ((a + b) / 2)[..., None] + half[..., None] * _NODES
        return np.nan_to_num(self._pdf(points), posinf=0) @ _WEIGHTS * half


def _tails(masses: Array) -> Array:
    """Return the mass from each cell to the nearer end."""
    return np.minimum(np.cumsum(masses), np.cumsum(masses[::-1])[::-1])
