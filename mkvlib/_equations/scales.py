"""Locations, scales and rounding levels, from which thresholds are made free of units.

A quantity is compared only with another of the same coordinate: never with 1, and never
with another coordinate. Points have shape ``(..., n, d)`` and results have shape
``(..., d)``. On the line, points of shape ``(n,)`` give numbers.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arguments import Array
from .domain import FREE, Space

EPSILON = float(np.finfo(float).eps)
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
# The best relative step of a one-sided difference, and the accuracy that it then has.
ROOT_EPSILON = math.sqrt(EPSILON)


def location(x: Array, weights: Array | None = None, space: Space = FREE) -> Array:
    """Return the mean of each coordinate, or on a circle its mean direction."""
    centre = np.array(_average(x, weights))
    for k, circle in space.circles:
        turn = 2 * math.pi / circle.width
        angle = np.angle(_average(np.exp(1j * turn * x), weights)) / turn
        column = (..., k) if x.ndim > 1 else ...
        centre[column] = circle.fold(angle[column])
    return centre[()]


def scale(x: Array, weights: Array | None = None, space: Space = FREE) -> Array:
    """Return the mean distance of each coordinate from its `location`.

    Unlike the standard deviation it squares nothing, so it neither overflows nor
    underflows, and a heavy tail sways it less. For a point mass it is at most `rounding`.
    """
    if x.ndim == 1:
        return scale(x[:, None], weights, space)[0]
    gaps = space.gap(x, location(x, weights, space)[..., None, :])
    return _average(np.abs(gaps), None if weights is None else np.abs(weights))


def rounding(x: Array) -> Array:
    """Return the spacing of floating-point numbers at each coordinate's largest value.

    This alone depends on the origin, so use it only as a floor under a `scale`.
    """
    return EPSILON * np.abs(x).max(axis=max(x.ndim - 2, 0))


def ratio(size: ArrayLike, unit: ArrayLike) -> Array:
    """Return size / unit, with 0/0 = 0, so that no small number need be added to `unit`."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where(np.equal(size, 0), 0.0, np.divide(size, unit))[()]


def _average(x: Array, weights: Array | None) -> Array:
    return x.mean(axis=max(x.ndim - 2, 0)) if weights is None else weights @ x
