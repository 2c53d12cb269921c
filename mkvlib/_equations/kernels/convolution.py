"""Sums of kernel(x − y) over many particles: choose a mesh, and check what it gives."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._inputs.limits import limits
from ..domain import Space
from . import spikes
from .mesh import Force, Mesh
from .pairs import pair_sums, per_point

# For d = 1, 2 and 3: the first mesh's nodes along an axis, and the number of pairs whose
# exact sum takes as long as it. A node with its padding costs about six pairs.
_FIRST_NODES = (512, 40, 24)
_BREAK_EVEN = (6e5, 8e5, 6e6)
_NODE_COST = 6
# So few sources are summed exactly, at a cost that is linear in the targets. A probe's
# measure must be among them: it needs a sum at one x that no other x can change.
_FEW_SOURCES = 64
# The most nodes of a mesh with its padding, which keeps the memory under 1 GB.
_MOST_NODES = 2**23
# How many particles may be left outside the mesh at each end of each axis.
_OUTLIERS = (0, 2, 16, 128, 1024)
# Exact sums are taken at this many points where the error looks worst, and as many others.
_CHECKS = 3
# Forces that cancel to less than this share of the kernel are judged against that share.
_CANCELLED = 1e-6
# This share of `limits.kernel_pairs` takes seconds by default, and so a run takes hours.
_SLOW = 0.1


class _Box(NamedTuple):
    left_out: int
    low: Array
    high: Array


class _Attempt(NamedTuple):
    mesh: Mesh
    kernel: Array  # at the mesh's lags
    origin: float  # what hides beside the lag zero
    far: Array  # the targets, and
    strays: Array  # the sources, that are summed exactly
    sums: Array
    error: float
    largest: float


def mesh_pays(x: Array, y: Array) -> bool:
    """Say whether the plain sum costs more than a mesh, or too much to go unsaid."""
    targets, (sources, dim) = x.shape[-2], y.shape[-2:]
    if sources <= _FEW_SOURCES:
        return False
    if dim > len(_FIRST_NODES):
        return targets * sources > _SLOW * limits.kernel_pairs
    return targets * sources > _BREAK_EVEN[dim - 1] + 3**dim * (targets + sources)


def mesh_sums(
    kernel: Callable[[Array], Any],
    x: Array,
    y: Array,
    space: Space,
    weights: Array | None,
    accuracy: float,
) -> Array:
    """Return the mean of the kernel at each `x`, with a mesh for each replica."""
    lead, size = y.shape[:-2], y.shape[-2]
    masses = np.full(size, 1 / size) if weights is None else weights

    def force(replica: tuple[int, ...], z: Array) -> Array:
        # A kernel may hold a statistic of every replica, such as mu.var().
        lags = z.reshape(len(z), *[1] * len(lead), *z.shape[-2:])
        values = per_point(
            "kernel in mu.convolve", kernel(lags), (len(z), *lead, z.shape[-2])
        )
        return np.moveaxis(values, 0, len(lead))[replica][:, None]

    sums = [
        _System(partial(force, k), x[k], y[k], masses, space).sums(accuracy)
        for k in np.ndindex(lead)
    ]
    return np.reshape(sums, (*lead, *sums[0].shape))


def _warn_if_slow(pairs: float, cause: str) -> None:
    # The text holds no count, so that Python shows it once in a run, not at every step.
    if pairs > _SLOW * limits.kernel_pairs:
        warnings.warn(
            f"mu.convolve is slow here, because it sums many pairs exactly: {cause}. Use "
            "mu.interact with batch_size, or raise mkvlib.limits.kernel_pairs to accept "
            "the cost.",
            RuntimeWarning,
            stacklevel=1,
        )


class _System(NamedTuple):
    force: Force
    x: Array
    y: Array
    masses: Array
    space: Space

    def sums(self, accuracy: float) -> Array:
        if not (np.isfinite(self.x).all() and np.isfinite(self.y).all()):
            return np.nan * self._exact(self.x, slice(1))
        cause = "there is none in more than three dimensions"
        if self.y.shape[-1] <= len(_FIRST_NODES):
            if (sums := self._refined(accuracy)) is not None:
                return sums
            cause = (
                "the kernel is too rough, or too narrow for the spread of the particles "
                "(less accuracy may do)"
            )
        # Particles that coincide, as after a start from a point, count as one.
        (x, place), (y, source) = (
            np.unique(z, axis=0, return_inverse=True) for z in (self.x, self.y)
        )
        pairs = len(x) * len(y)
        if pairs > limits.kernel_pairs:
            raise ConvergenceError(
                f"No affordable mesh gives mu.convolve an accuracy of {accuracy:g}: "
                f"{cause}, and the exact sum has {pairs:.3g} pairs. Use mu.interact with "
                "batch_size, or raise mkvlib.limits.kernel_pairs."
            )
        _warn_if_slow(pairs, f"no mesh will do, as {cause}")
        merged = self._replace(y=y, masses=np.bincount(source.ravel(), self.masses))
        return merged._exact(x, slice(None))[place.ravel()]

    def _refined(self, accuracy: float) -> Array | None:
        """Return the sums on the first mesh that will do, if one is worth its cost."""
        boxes = self._boxes()
        if (boxes[0].low == boxes[0].high).all():
            alike = self._replace(masses=np.ones(1))._exact(self.x[:1], slice(1))
            return np.repeat(alike, len(self.x), axis=0)
        spacing, suspects = self._first_spacing(boxes), self.x[:0]
        while True:
            plans = [self._plan(box, spacing) for box in boxes]
            cost, mesh = min(plans, key=lambda plan: plan[0])
            if cost > min(len(self.x) * len(self.y), limits.kernel_pairs):
                return None
            stray_pairs = cost - _NODE_COST * mesh.padded_nodes
            _warn_if_slow(stray_pairs, "some points lie far from the rest")
            attempt = self._attempt(mesh)
            error = attempt.error
            if error <= accuracy * attempt.largest:
                error, suspects = self._between_nodes(attempt, accuracy, suspects)
            if error <= accuracy * attempt.largest:
                return attempt.sums
            # The error of a smooth kernel falls as the cube of the spacing. `fmin` passes
            # over the NaN that an overflow in the FFT leaves.
            excess = np.fmin(1.2 * error / attempt.largest / accuracy, 64)
            spacing = spacing / 2 ** (np.ceil(np.log2(excess)) / 3)

    def _exact(self, x: Array, which: Any) -> Array:
        y, masses, block = self.y[which], self.masses[which], 2**14
        parts = (
            pair_sums(
                lambda x, y: self.force(x - y),
                x[None],
                y[None, k : k + block],
                self.space,
                masses[k : k + block],
            )[0]
            for k in range(0, len(y), block)
        )
        return sum(parts, next(parts))

    def _boxes(self) -> list[_Box]:
        """Return a box that holds all, and smaller ones that leave out a few at each end."""
        counts = [k for k in _OUTLIERS if 100 * k < min(len(self.x), len(self.y))]
        most, lows, highs = counts[-1], [], []
        for points in [self.y] if np.array_equal(self.x, self.y) else [self.x, self.y]:
            ends = np.array(points.T, order="C")
            ends.partition([most, -1 - most])
            lows.append(np.sort(ends[:, : most + 1]))
            highs.append(np.sort(ends[:, -1 - most :])[:, ::-1])
        low, high = np.min(lows, axis=0), np.max(highs, axis=0)
        return [_Box(k, low[:, k], high[:, k]) for k in counts]

    def _first_spacing(self, boxes: list[_Box]) -> Array:
        _, low, high = boxes[min(len(boxes) - 1, 2)]
        widths = np.maximum(high - low, 1e-6 * np.abs(high).max() + 1e-100)
        for k, circle in self.space.circles:
            widths[k] = circle.period
        # The lattice stays put as the points move, so the force is a smooth function.
        return 2 ** (np.round(3 * np.log2(widths / _FIRST_NODES[len(widths) - 1])) / 3)

    def _plan(self, box: _Box, spacing: Array) -> tuple[float, Mesh]:
        mesh = Mesh.around(box.low, box.high, spacing, self.space)
        exact_pairs = 2 * box.left_out * len(spacing) * (len(self.x) + len(self.y))
        is_blurred = (spacing < 1e-13 * np.abs(box.high)).any()
        if mesh.padded_nodes > _MOST_NODES or is_blurred:
            return np.inf, mesh
        return _NODE_COST * mesh.padded_nodes + exact_pairs, mesh

    def _attempt(self, mesh: Mesh) -> _Attempt:
        places, far = _, strays = mesh.locate(self.y)
        density = mesh.spread(places, self.masses * ~strays)
        fields, kernel = mesh.convolve(self.force, density)
        if not np.array_equal(self.x, self.y):
            places, far = mesh.locate(self.x)
        sums = mesh.read(fields, places).reshape(len(self.x), *kernel.shape[1:])
        if strays.any():
            sums += self._exact(self.x, strays)
        if far.any():
            sums[far] = self._exact(self.x[far], slice(None))
        errors = mesh.errors(fields, places) * ~far
        origin = spikes.at_origin(mesh, self.force)
        error = max(errors.max(), origin * density.max())
        error = max(error, 2 * self._measured_error(sums, errors))
        largest = np.abs(sums).max()
        if largest < _CANCELLED * np.abs(kernel).max():
            largest = max(largest, _CANCELLED * self._uncancelled())
        return _Attempt(
            mesh, kernel, origin, far, strays, sums, error, largest or 1e-300
        )

    def _measured_error(self, sums: Array, estimates: Array) -> float:
        """Compare with exact sums, in each stretch of points at its worst and its middle."""
        stretches = np.array_split(np.arange(len(estimates)), _CHECKS)
        checked = [
            k for s in stretches for k in (s[estimates[s].argmax()], s[len(s) // 2])
        ]
        return np.abs(sums[checked] - self._exact(self.x[checked], slice(None))).max()

    def _between_nodes(
        self, attempt: _Attempt, accuracy: float, suspects: Array
    ) -> tuple[float, Array]:
        """Return the height of any spike that the mesh misses, and the lags to watch.

        A spike may be met on its flank, so it counts however few pairs it holds.
        """
        mesh = attempt.mesh
        targets, sources = spikes.sampled_pairs(len(self.x), self.masses)
        lags = self.x.take(targets, 0) - self.y.take(sources, 0)
        lags[attempt.far[targets] | attempt.strays[sources]] = 0  # summed exactly
        lags = np.vstack([lags, suspects])
        heights = spikes.roughness(mesh, self.force, lags)
        if (is_low := (heights <= accuracy * attempt.largest).all(axis=1)).all():
            return 0.0, suspects
        lags, heights = lags[~is_low], heights[~is_low]
        heights -= spikes.shown(mesh, attempt.kernel, attempt.origin, lags)
        worst = lags[[heights.argmax() // heights.shape[1]]]
        return heights.max(), np.vstack([suspects, spikes.teeth(mesh, worst)[:, 0]])

    def _uncancelled(self) -> float:
        """Return the kernel's mean size between particles: it may be huge at other lags."""
        sizes = self._replace(force=lambda z: np.abs(self.force(z)))
        return float(sizes._exact(self.y[:: len(self.y) // _CHECKS], slice(None)).max())
