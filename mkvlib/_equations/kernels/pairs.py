"""Sums over points, and sums of a kernel over pairs of points."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._inputs.arguments import Array
from ..domain import Space

Kernel = Callable[[Array, Array], Any]

# Kernel values per block: few enough to stay in the processor's cache.
_BLOCK_VALUES = 2**15
# NumPy adds fewer terms than this one by one, so a loop over them gives the same bits.
_SHORT = 8


def total(values: Array, axis: int, weights: Array | None = None) -> Array:
    """Return the weighted sum along `axis`, which is kept."""
    if weights is not None:
        values = values * weights.reshape(-1, *[1] * (values.ndim - axis - 1))
    size = values.shape[axis]
    if 1 < size < _SHORT and values.size > 512 and values.dtype.kind in "fc":
        first, second, *rest = np.split(values, size, axis)
        return sum(rest, first + second)
    if values.ndim == axis + 2 and 1 < values.shape[-1] < _SHORT:
        # Summing along a strided axis is several times slower than a copy.
        columns = values.swapaxes(-1, -2)
        if columns.strides[-1] != columns.itemsize:
            columns = np.ascontiguousarray(columns)
        return np.add.reduce(columns, -1)[..., None, :]
    return np.add.reduce(values, axis, keepdims=True)


def per_point(name: str, value: Any, leading: tuple[int, ...]) -> Array:
    """Give a function's values the axes `leading`, and at least one more."""
    values = np.asarray(value)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must return numbers, not {value!r:.60}.")
    if values.ndim == len(leading):
        values = values[..., None]
    axes = values.shape[: len(leading)]
    if axes == leading:
        return values
    if values.ndim > len(leading) and all(
        got in (1, wanted) for got, wanted in zip(axes, leading, strict=True)
    ):
        return np.broadcast_to(values, leading + values.shape[len(leading) :])
    raise ValueError(
        f"{name} must return a value for each point, in an array whose shape starts "
        f"with {leading}, but returned shape {np.shape(value)}. Reduce over the last "
        "axis only, as in np.sum(y**2, axis=-1, keepdims=True)."
    )


def pair_sums(
    kernel: Kernel,
    x: Array,
    y: Array,
    space: Space,
    weights: Array | None = None,
    skip_self: bool = False,
) -> Array:
    """Return Σⱼ wⱼ kernel(xᵢ, yⱼ), for x of shape (..., M, d) and y of (..., N, d).

    The blocks of rows go on a new first axis. So the replicas keep their place before
    the last two, and a statistic such as ``mu.var()`` meets its own replica.
    """
    # NumPy is fastest when a long axis is contiguous: the sources, or else the replicas.
    long_axis = -3 if y.shape[-2] < _SHORT else -2
    sources = _contiguous_along(y[None], long_axis)
    targets = _contiguous_along(np.moveaxis(x, -2, 0)[..., None, :], long_axis)
    rows, blocks = max(1, _BLOCK_VALUES // y.size), []
    for first in range(0, len(targets), rows):
        block = targets[first : first + rows]
        values = kernel(
            block, _nearest_images(block, sources, space) if space else sources
        )
        values = per_point("kernel in mu.interact", values, (len(block), *y.shape[:-1]))
        if skip_self:
            values, own = values.copy("K"), np.arange(len(block))
            np.moveaxis(values, y.ndim - 1, 1)[own, first + own] = 0
        blocks.append(total(values, y.ndim - 1, weights).squeeze(y.ndim - 1))
    return np.moveaxis(np.concatenate(blocks), 0, y.ndim - 2)


def batch_means(
    kernel: Kernel,
    x: Array,
    y: Array,
    space: Space,
    order: Array,
    batch_size: int,
    skip_self: bool,
) -> Array:
    """Estimate the mean over all sources, without bias, from each particle's batch.

    `x` and `y` have shape (replicas, N, d), and a batch is a stretch of `order`.
    """
    size, parts, places = order.shape[1], [], []
    for index in _batches(order, batch_size):
        a, b = (z.reshape(order.size, -1).take(index, axis=0) for z in (x, y))
        sums = pair_sums(kernel, a, b, space, skip_self=True)
        sums = sums * ((size - 1) / (index.shape[-1] - 1))
        if not skip_self:
            b = _nearest_images(a, b, space)
            sums += per_point("kernel in mu.interact", kernel(a, b), index.shape)
        parts.append(sums.reshape(-1, *sums.shape[3:]) / size)
        places.append(index.ravel())
    origin = np.empty(order.size, dtype=int)
    origin[np.concatenate(places)] = np.arange(order.size)
    return np.concatenate(parts).take(origin.reshape(order.shape), axis=0)


def _batches(order: Array, batch_size: int) -> Iterator[Array]:
    """Yield the particles of a few batches at a time, as (batches, replicas, members).

    Where the size does not divide N, the particles left over join batches, one at a time.
    """
    replicas, size = order.shape
    least, longer = divmod(size, size // batch_size)
    rows, cut = order + size * np.arange(replicas)[:, None], longer * (least + 1)
    for stretch, members in (rows[:, :cut], least + 1), (rows[:, cut:], least):
        batches = stretch.reshape(replicas, -1, members).swapaxes(0, 1)
        chunk = math.ceil(_BLOCK_VALUES / (replicas * members))
        for first in range(0, len(batches), chunk):
            yield batches[first : first + chunk]


def _contiguous_along(points: Array, axis: int) -> Array:
    arranged = np.moveaxis(np.moveaxis(points, axis, -1).copy(), -1, axis)
    arranged.flags.writeable = False
    return arranged


def _nearest_images(x: Array, y: Array, space: Space) -> Array:
    if not space.circles:
        return y
    images = y + 0 * x
    for k, circle in space.circles:
        turns = np.rint((images[..., k] - x[..., k]) / circle.period)
        images[..., k] -= circle.period * turns
    return images
