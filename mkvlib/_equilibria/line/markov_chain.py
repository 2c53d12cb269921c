"""The Markov chain approximation of a diffusion (Kushner and Dupuis, 2001).

The chain jumps between neighbouring nodes, at rates that give the diffusion's mean and
variance. Where the drift is too strong for both, the variance is raised, as in upwinding.
Its masses stay positive under any coefficients and any step, which the more accurate
grids of `_laws` do not promise, and its nodes need not be smooth.
"""

from collections.abc import Sequence

import numpy as np

from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._laws.discrete import DiscreteLaw
from ..._laws.line.frozen import FrozenEquation
from ..._laws.line.singular_points import singular_points
from ..._laws.line.stretching import Focus, Stretching
from .feller import is_natural

# At level 0: the nodes' spacing in scales of the law, and their number round a circle.
_SPACING, _TURN_NODES = 0.15, 96
# The nodes reach four times as far as this share of the law. That is at least as far as a
# normal tail needs, in scales, and at most as far as floats tell the bulk's nodes apart.
_TAIL, _LEAST_REACH, _MOST_REACH = 1e-10, 27, 1e17
_CLOSEST = 1e-8  # nodes come this near to a singular point, against its distance
# Two nodes are one within this share of the widest of so many cells around them.
_MERGED, _CROWD = 1e-6, 7


class Chain:
    """Nodes `x` around the law of `equation`, and that law's masses `w` on them."""

    def __init__(
        self, equation: FrozenEquation, scale: float, level: int, foci: Sequence[Focus]
    ) -> None:
        law, self.domain = equation.law, equation.domain
        self.centre, self.scale = law.location, scale
        singular = singular_points(equation, self.centre)
        self.stops = np.append(singular, self.domain.walls)
        self.x = self._nodes(law, singular, foci, _SPACING / 2**level)
        # Nodes can travel with the law while none of them has to stay in its place.
        self.is_free = not (
            self.domain.is_periodic or np.isin(self.x, self.stops).any()
        )
        self._closed = ~np.isfinite(equation(self.x).sum(axis=0))  # no jump ends there
        usable = ~self._closed
        for k in np.flatnonzero(np.isin(self.x, singular)):
            if is_natural(
                equation, self.x[k]
            ):  # only mass that starts there is ever there
                self._closed[k], usable[k] = True, usable[k] and self.x[k] in law.x
        self.w = self._binned(law, usable)
        gaps, is_ring = np.diff(self.x), self.domain.is_periodic
        seam = [self.domain.width - np.ptp(self.x)] * 2 if is_ring else gaps[[0, -1]]
        self._gaps = np.append(seam[0], gaps), np.append(gaps, seam[1])
        size, index = len(self.x), np.arange(len(self.x))
        self._targets = np.array([index + 1, index - 1]) % size
        # In this order the neighbours on a ring are at most two places apart.
        self._place = np.where(2 * index < size, 2 * index, 2 * (size - index) - 1)

    def holding(self, w: Array, shift: float = 0.0) -> DiscreteLaw:
        return DiscreteLaw(self.x + shift, w, self.domain, binned=True)

    def shift(self, distance: float) -> None:
        self.x, self.centre = self.x + distance, self.centre + distance

    def suits(self, law: DiscreteLaw, scale: float) -> bool:
        """Say whether the nodes still cover `law`, and are neither too few nor too many."""
        if self.domain.is_periodic:
            return True
        low, high = self.x[[0, -1]]
        meets_stop = self.is_free and ((self.stops > low) & (self.stops < high)).any()
        fits = abs(law.location - self.centre) < scale and 0.5 < scale / self.scale < 2
        return bool(fits and not meets_stop)

    def step(self, rates: Array, w: Array, time: float) -> Array:
        """Return `w` after a backward Euler step, at these `rates`."""
        from scipy.linalg.lapack import dgbsv

        # LAPACK's storage of two bands on each side, with two more rows for pivoting.
        bands, mass, place = (
            np.zeros((7, len(w)), order="F"),
            np.empty(len(w)),
            self._place,
        )
        bands[4, place], mass[place] = 1 + time * rates.sum(axis=0), w
        bands[4 + place[self._targets] - place, place] = -time * rates
        *_, moved, is_singular = dgbsv(2, 2, bands, mass, True, True)
        if is_singular:  # the 1 on the diagonal is lost in rounding
            raise ConvergenceError(
                "The law has parts that move at rates more than 1e16 times apart, which "
                "no grid can follow. That happens when x0 is at a zero of both the drift "
                "and the noise, and rounding moves it off. Follow particles with simulate."
            )
        return moved[place] / moved.sum()

    def rates(self, drift: Array, variance: Array) -> Array:
        """Return the rates of a jump up and of a jump down, from b and σ² at the nodes."""
        left, right = self._gaps
        variance = np.maximum(variance, np.maximum(drift * right, -drift * left))
        rates = np.array(
            [(variance + drift * left) / right, (variance - drift * right) / left]
        )
        rates /= left + right
        if not self.domain.is_periodic:  # an end mirrors
            rates[:, 0] *= 2, 0
            rates[:, -1] *= 0, 2
        is_dead = ~np.isfinite(rates.sum(axis=0))
        rates[is_dead | (self._closed | is_dead)[self._targets]] = 0
        return rates

    def _nodes(
        self, law: DiscreteLaw, singular: Array, foci: Sequence[Focus], du: float
    ) -> Array:
        """Return the nodes of the bulk, of each focus and of each singular point, merged."""
        x = self._bulk(law, du)
        low, high = x[0], x[-1]
        crowds = [(focus, max(self.scale, focus.scale), du) for focus in foci]
        # Mass may crowd against a singular point at every scale, so fewer nodes must do.
        for point in singular:
            size = max(abs(point - self.centre), self.scale)
            crowds.append((Focus(point, _CLOSEST * size), size / 2, 3 * du))
        for focus, size, step in crowds:
            if low <= focus.centre <= high:
                near = Stretching([focus]).nodes(
                    focus.centre - size, focus.centre + size, step
                )
                x = np.append(x, near[(low <= near) & (near <= high)])
        return self._merged(
            np.unique(self.domain.nearest(x) if self.domain.walls else x)
        )

    def _bulk(self, law: DiscreteLaw, du: float) -> Array:
        if self.domain.is_periodic:
            count = round(_TURN_NODES * _SPACING / du)
            return self.centre + self.domain.width * (np.arange(count) / count - 0.5)
        reach = 4 * np.abs(law.offsets[law.significant(_TAIL)]).max() / self.scale
        reach = np.clip(reach, _LEAST_REACH, _MOST_REACH)
        nodes = Stretching([Focus(0, 1)]).nodes(-reach, reach, du)
        return self.centre + self.scale * nodes

    def _merged(self, x: Array) -> Array:
        """Return `x` and the stops among them, less the nodes that only rounding parts."""
        from scipy.ndimage import maximum_filter1d

        stops = self.stops[(self.stops >= x[0]) & (self.stops <= x[-1])]
        least = _MERGED * maximum_filter1d(np.gradient(x), _CROWD)
        is_apart = np.diff(x, prepend=-np.inf) > least
        is_apart &= (np.abs(x - stops[:, None]) > least).all(axis=0)
        return np.union1d(x[is_apart], stops)

    def _binned(self, law: DiscreteLaw, usable: Array) -> Array:
        """Share each mass between the usable nodes on either side, which keeps its mean."""
        x, nodes, size = law.x, np.flatnonzero(usable), len(self.x)
        knots = self.x[nodes]
        if self.domain.is_periodic:
            x = knots[0] + (x - knots[0]) % self.domain.width
            knots = np.append(knots, knots[0] + self.domain.width)
            nodes = np.append(nodes, nodes[0])
        place = np.interp(x, knots, np.arange(len(nodes)))
        left = np.minimum(place.astype(int), len(nodes) - 2)
        masses = law.w * np.array([left + 1 - place, place - left])
        return np.bincount(nodes[[left, left + 1]].ravel(), masses.ravel(), size)
