"""A mesh that convolves: spread masses by quadratic splines, multiply by FFT, read back."""

import math
from collections.abc import Callable, Iterator
from itertools import product, starmap
from typing import NamedTuple

import numpy as np

from ..._inputs.arguments import Array
from ..domain import Space

# From lags (rows, 1, n, d) to the kernel's values (rows, 1, n, ...).
Force = Callable[[Array], Array]

# Empty nodes at each end, so that the differences below never reach past the mesh.
_MARGIN = 5
SIXTH_DIFFERENCE = np.array([1, -6, 15, -20, 15, -6, 1])
# Spreading and reading back each err by a 125th of a smooth field's third difference. At
# a jump they err by its height, which is a tenth of the sixth. Both have room to spare.
_ERROR_STENCILS = np.array([1, -3, 3, -1]) / 40, SIXTH_DIFFERENCE / 8
_CHUNK = 2**15  # particles, which stay in the cache


class Mesh(NamedTuple):
    """The nodes (first + k) × spacing, for k below `shape`, along each axis."""

    first: Array
    spacing: Array
    shape: tuple[int, ...]
    periodic: Array

    @classmethod
    def around(cls, low: Array, high: Array, spacing: Array, space: Space) -> "Mesh":
        spacing, first = spacing.copy(), np.floor(low / spacing) - _MARGIN
        shape = np.ceil(high / spacing) + _MARGIN + 1 - first
        for k, circle in space.circles:
            shape[k] = max(8, 2 * math.ceil(circle.period / spacing[k] / 2))
            first[k], spacing[k] = 0, circle.period / shape[k]
        periodic = np.array([space.axis(k).is_periodic for k in range(len(low))])
        return cls(first, spacing, tuple(int(n) for n in shape), periodic)

    @property
    def padded_nodes(self) -> float:
        return math.prod(
            n * (1.0 if wraps else 2.0)
            for n, wraps in zip(self.shape, self.periodic, strict=True)
        )

    @property
    def padded(self) -> list[int]:
        """The shape of the FFT, in which an axis that does not wrap has room for all lags."""
        from scipy.fft import next_fast_len

        sides = zip(self.shape, self.periodic, strict=True)
        return [n if wraps else next_fast_len(2 * n - 1, True) for n, wraps in sides]

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Return the places of `x` in units of nodes, as rows, and which are outside."""
        places = np.ascontiguousarray(x.T) / self.spacing[:, None] - self.first[:, None]
        outside = np.zeros(len(x), dtype=bool)
        for place, size, wraps in zip(places, self.shape, self.periodic, strict=True):
            if wraps:
                place %= size
            else:
                outside |= ~((place >= _MARGIN - 1) & (place <= size - _MARGIN))
        places[:, outside] = _MARGIN
        return places, outside

    def spread(self, places: Array, masses: Array) -> Array:
        density = np.zeros(nodes := math.prod(self.shape))
        chunk = max(_CHUNK, nodes)
        for first in range(0, len(masses), chunk):
            axes = starmap(self._shares, enumerate(places[:, first : first + chunk]))
            for corner in product(*axes):
                indices, parts = zip(*corner, strict=True)
                mass = math.prod(parts, start=masses[first : first + chunk])
                density += np.bincount(sum(indices[1:], indices[0]), mass, nodes)
        return density.reshape(self.shape)

    def _shares(self, k: int, place: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the three nearest nodes along axis `k`, with a quadratic spline's shares."""
        off = place - (node := np.rint(place))
        shares = (0.5 - off) ** 2 / 2, 0.75 - off * off, (0.5 + off) ** 2 / 2
        near = node.astype(int) + np.array([[-1], [0], [1]])
        near = near % self.shape[k] if self.periodic[k] else near
        return zip(near * math.prod(self.shape[k + 1 :]), shares, strict=True)

    def _kernel_at_lags(self, force: Force, turns: list[Array]) -> Array:
        steps = [
            np.rint(f * len(f)) * dx for f, dx in zip(turns, self.spacing, strict=True)
        ]
        lags = np.array(np.meshgrid(*steps, indexing="ij")).reshape(len(steps), -1).T
        values = force(lags[None, None])[0, 0] * 1.0
        if not np.isfinite(values).all():
            raise ValueError(
                "kernel in mu.convolve is not finite at "
                f"{lags[np.nonzero(~np.isfinite(values))[0][0]]}, so no mesh can carry it. "
                "Soften it there, or use mu.interact with skip_self=True."
            )
        return values

    def convolve(self, force: Force, density: Array) -> tuple[Array, Array]:
        """Return the spline of each component of the sum, and the kernel at the lags."""
        from scipy import fft

        padded = self.padded
        turns = [fft.fftfreq(n) for n in padded]
        values = self._kernel_at_lags(force, turns)
        forward, back = (
            (fft.fftn, fft.ifftn)
            if np.iscomplexobj(values)
            else (fft.rfftn, fft.irfftn)
        )
        spectrum = forward(density, padded)
        for k, f in enumerate(turns):  # undo the blur of the two splines
            blur = 0.75 + np.cos(2 * np.pi * f[: spectrum.shape[k]]) / 4
            spectrum /= (blur**2).reshape(-1, *[1] * (len(turns) - k - 1))
        inside = tuple(map(slice, self.shape))
        fields = [
            back(forward(column.reshape(padded)) * spectrum, padded)[inside].copy()
            for column in values.reshape(len(values), -1).T
        ]
        return np.array(fields), values

    def read(self, fields: Array, places: Array) -> Array:
        from scipy.ndimage import map_coordinates

        columns = [
            map_coordinates(field, places, order=2, prefilter=False, mode="grid-wrap")
            for field in fields
        ]
        return np.stack(columns, axis=-1)

    def errors(self, fields: Array, places: Array) -> Array:
        """Estimate the error at each place, from how rough the sum is around it."""
        from scipy.ndimage import correlate1d, maximum_filter

        rough = sum(
            np.abs(correlate1d(fields, stencil, axis, mode="wrap"))
            for axis in range(1, fields.ndim)
            for stencil in _ERROR_STENCILS
        )
        worst = maximum_filter(np.max(rough, axis=0), 3, mode="wrap")
        nodes = np.ravel_multi_index(
            tuple(np.rint(places).astype(int)), self.shape, "wrap"
        )
        return worst.take(nodes)
