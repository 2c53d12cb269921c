"""The measure that a model's coefficients integrate against."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._inputs.arguments import Array, number, positive, real_array
from .._inputs.limits import limits
from .._storage import Data, Stored, without
from .clock import NO_TIME
from .domain import FREE, Space
from .kernels.convolution import mesh_pays, mesh_sums
from .kernels.pairs import Kernel, batch_means, pair_sums, per_point, total
from .ranks import mass_below, quantiles

_PAIRS_A_MINUTE = 2e10  # for the cheapest kernels, at 3 ns a pair
# The private attributes of a measure. Any others are a user's, and are stored as they are.
MEASURE_FIELDS = (
    *("_points", "_weights", "_space", "_batches"),
    *("_is_law", "_is_grid", "_saw_points", "_saw_weights"),
)


class Measure(Stored):
    """A probability measure on finitely many points: the ``mu`` in ``b(x, mu)``.

    The solvers build it, from particles or from the nodes of a grid. Every integral
    keeps a particle axis of length one, so that it broadcasts with ``x``.

    Parameters
    ----------
    points : array_like, shape (..., N, d) or (N,)
        Leading axes are replicas, each with a measure of its own.
    weights : array_like, shape (N,), optional
        Non-negative, and scaled to sum to one. Equal by default.
    t : float
        The time, which coefficients read as ``mu.t``.

    Examples
    --------
    >>> import mkvlib as mk
    >>> mu = mk.Measure([0.0, 1.0, 5.0])
    >>> mu.mean(), mu.quantile(0.5), mu.size
    (array([[2.]]), array([[1.]]), 3)
    >>> mu.interact(lambda x, y: y - x, [[0.0], [3.0]])
    array([[ 2.],
           [-1.]])
    >>> mu.cdf([[1.0]]).round(3), mu.cov().round(3)
    (array([[0.667]]), array([[[4.667]]]))
    >>> mu.interact(lambda x, y: 1 / (x - y), mu.points, skip_self=True).round(2).T
    array([[-0.4 ,  0.25,  0.15]])
    >>> mu.convolve(lambda z: z**2, [[2.0]]).round(3)
    array([[4.667]])
    """

    t: float
    _points: Array
    _weights: Array | None = None
    _space: Space = FREE
    _is_law = False  # the points only stand in for a law
    _is_grid = False  # and are few, with weights that must be heeded
    _batches: tuple[Array, int] | None = None  # an order of the particles, and a size
    _saw_points = _saw_weights = False

    def __init__(
        self, points: ArrayLike, weights: ArrayLike | None = None, t: float = 0.0
    ) -> None:
        self._points = real_array("points", points)
        if self._points.ndim < 2:
            self._points = self._points.reshape(-1, 1)
        self.t = t if t is NO_TIME else number("t", t)
        if weights is not None:
            mass, size = real_array("weights", weights), self._points.shape[-2]
            if mass.shape != (size,) or mass.min() < 0 or mass.sum() == 0:
                raise ValueError(
                    f"weights must be {size} non-negative numbers, one for each "
                    "point, and not all zero."
                )
            self._weights = mass / mass.sum()

    @property
    def points(self) -> Array:
        """The particles, or a grid's nodes, which mean nothing without `weights`."""
        self._saw_points = True
        return self._points

    @points.setter
    def points(self, points: Array) -> None:
        self._points = points

    @property
    def weights(self) -> Array | None:
        """The mass of each point, or None if all are equal."""
        self._saw_weights = True
        return self._weights

    @weights.setter
    def weights(self, weights: Array | None) -> None:
        self._weights = weights

    @property
    def size(self) -> float:
        """The number N of particles, or infinity for a law."""
        return math.inf if self._is_law else self._points.shape[-2]

    def mean(self) -> Array:
        """Return the mean of each coordinate, with shape ``(..., 1, d)``."""
        return self._average(self._points)

    def var(self) -> Array:
        """Return the variance of each coordinate, with shape ``(..., 1, d)``."""
        return self._average((self._points - self.mean()) ** 2)

    def cov(self) -> Array:
        """Return the covariance matrix, which divides by N, with shape ``(..., 1, d, d)``."""
        centred = (self._points - self.mean()).swapaxes(-1, -2).copy()
        weights = 1 / centred.shape[-1] if self._weights is None else self._weights
        return ((centred * weights) @ centred.swapaxes(-1, -2))[..., None, :, :]

    def quantile(self, q: ArrayLike) -> Array:
        """Return, for each coordinate, the least value with mass `q` at or below it.

        The shape is ``(..., 1, d)`` broadcast with that of `q`.
        """
        levels = real_array("q", q)
        if levels.min() < 0 or levels.max() > 1:
            raise ValueError("q in mu.quantile(q) must be a probability, from 0 to 1.")
        return self._quantile(levels)

    def cdf(self, x: ArrayLike) -> Array:
        """Return the mass at or below `x` in each coordinate, at a cost of N log N.

        A particle counts itself, so the lowest of N has 1/N.
        """
        return self._cdf(np.asarray(x, dtype=float))

    def expect(self, f: Callable[[Array], Any]) -> Array:
        r"""Return :math:`\int f(y)\,\mu(dy)`, with shape ``(..., 1, k)``.

        ``f`` maps points ``(..., N, d)`` to real or complex values ``(..., N, k)``
        or ``(..., N)``. Values ``(..., N, d, m)`` give ``(..., 1, d, m)``.
        """
        leading = self._points.shape[:-1]
        return self._average(per_point("f in mu.expect(f)", f(self._points), leading))

    def interact(self, kernel: Kernel, x: ArrayLike, skip_self: bool = False) -> Array:
        r"""Return :math:`\int \mathrm{kernel}(x, y)\,\mu(dy)` at each ``x``.

        ``kernel`` gets two arrays that broadcast against each other, with the
        coordinates on the last axis. It is called on blocks of pairs, so time grows
        with the number of pairs and memory does not. Values are shaped as in `expect`,
        and the result has one row for each row of ``x``. Past
        ``mkvlib.limits.kernel_pairs`` a warning gives the cost.

        With `skip_self`, row i of ``x`` leaves out particle i, as a singular kernel
        needs, and the sum is still divided by N. A law has no such term.
        """
        shape = np.shape(x)
        x, y = self._systems("mu.interact(kernel, x)", np.asarray(x, dtype=float))
        size, own_rows = y.shape[-2], x.shape == y.shape
        if skip_self and not (own_rows or self._is_law):
            raise ValueError(
                f"skip_self needs a row of x for each of the {size} particles, but x has "
                f"shape {shape}: pass the coefficient's own x."
            )
        if skip_self and self._is_law:
            kernel, skip_self = _without_poles(kernel), False
        with np.errstate(all="ignore" if skip_self else None):
            if self._batches and own_rows:
                means = batch_means(
                    kernel, x, y, self._space, *self._batches, skip_self
                )
            else:
                _warn_if_slow(x[..., 0].size * size)
                means = pair_sums(kernel, x, y, self._space, self._weights, skip_self)
                means = means / size if self._weights is None else means
        return means.reshape(*shape[:-1], *means.shape[y.ndim - 1 :])

    def convolve(
        self, kernel: Callable[[Array], Any], x: ArrayLike, accuracy: float = 1e-3
    ) -> Array:
        r"""Return :math:`\int \mathrm{kernel}(x - y)\,\mu(dy)` at a cost near N, for d ≤ 3.

        The particles are spread on a mesh and convolved by FFT, unless the exact sum is
        cheaper. Outliers are summed exactly. The mesh is refined until its error, which
        is estimated at every ``x`` and measured against exact sums at a few, is below
        `accuracy` times the largest force.

        The kernel is also searched for spikes between the nodes, around 32,768 pairs
        drawn at random. They miss a spike that holds one pair in 2,000 with a chance below
        1e-7, and can well miss one that holds a pair in 100,000. A jump within a few nodes
        can hide a spike too. Only `interact` is sure to see every one.

        If no mesh will do, the exact sum is taken. Past a tenth of
        ``mkvlib.limits.kernel_pairs`` that gives a warning, and past all of it a
        `ConvergenceError`.
        """
        accuracy = positive("accuracy", accuracy)
        points = np.asarray(x, dtype=float)
        x, y = self._systems("mu.convolve(kernel, x)", points)
        if self._is_grid or not mesh_pays(x, y):
            exact = self._changed(_batches=None)
            return exact.interact(lambda x, y: kernel(x - y), points)
        sums = mesh_sums(kernel, x, y, self._space, self._weights, accuracy)
        return sums.reshape(*points.shape[:-1], *sums.shape[y.ndim - 1 :])

    def _systems(self, call: str, x: Array) -> tuple[Array, Array]:
        """Return `x` and the points, with the same leading axes, and at least one."""
        y = self._points
        if (
            x.ndim < 2
            or x.shape[-1] != y.shape[-1]
            or y.shape[:-2] not in ((), x.shape[:-2])
        ):
            raise ValueError(
                f"x in {call} has shape {x.shape}, but the measure's points have shape "
                f"{y.shape}: pass the coefficient's own x."
            )
        return (x, y) if y.ndim > 2 else (x.reshape(1, -1, y.shape[-1]), y[None])

    def _average(self, values: Array) -> Array:
        axis = self._points.ndim - 2
        if not axis and self._weights is None and values.shape[1:] == (1,):
            # Arithmetic on a number, not an array, saves a tenth of a small system's step.
            return np.array(np.add.reduce(values, None) / len(values), ndmin=2)
        sums = total(values, axis, self._weights)
        return sums / float(values.shape[axis]) if self._weights is None else sums

    def _quantile(self, q: Array) -> Array:
        return quantiles(self._points, self._weights, q)

    def _cdf(self, x: Array) -> Array:
        if self._weights is not None:
            return mass_below(self._points, self._weights, x).clip(0, 1)
        size = self._points.shape[-2]
        return mass_below(self._points, np.ones(size), x) / size

    def _changed(self, **fields: Any) -> Self:
        measure = object.__new__(type(self))
        vars(measure).update(vars(self), **fields)
        return measure

    def _to_data(self) -> Data:
        return without(vars(self), *MEASURE_FIELDS) | {
            "points": self._points,
            "weights": self._weights,
            "domain": self._space.as_given(),
            "is_law": self._is_law,
        }

    def _from_data(self, data: Data) -> None:
        self._points, self._weights = data.pop("points"), data.pop("weights")
        self._space = Space.of(data.pop("domain"), self._points.shape[-1])
        vars(self).update(_is_law=data.pop("is_law"), **data)


class GridMeasure(Measure):
    """The measure of a law on `nodes` (n, d), whose `masses` may dip below zero.

    It notes in `reads` what has been asked of it: its "points", its "ranks", or a sum
    over "pairs". Coefficients that have asked for nothing do not depend on the law.
    """

    _is_law = _is_grid = True

    def __init__(self, nodes: Array, masses: Array, t: float, space: Space) -> None:
        self._nodes, self._weights, self.t, self._space = nodes, masses, t, space
        self.reads: set[str] = set()

    def quantile(self, q: ArrayLike) -> Array:
        self.reads.add("ranks")
        return super().quantile(q)

    def cdf(self, x: ArrayLike) -> Array:
        self.reads.add("ranks")
        return super().cdf(x)

    def interact(self, kernel: Kernel, x: ArrayLike, skip_self: bool = False) -> Array:
        self.reads.add("pairs")
        return super().interact(kernel, x, skip_self)

    def __reduce__(self) -> tuple[Any, ...]:
        return carried(self, self._points).__reduce__()  # as a plain measure

    @cached_property
    def _points(self) -> Array:  # type: ignore[override]
        self.reads.add("points")
        points = self._space.fold(self._nodes).view()
        points.flags.writeable = False
        return points


def trusted_measure(
    points: Array, t: float, space: Space = FREE, is_law: bool = False
) -> Measure:
    """Build a measure with no copy and no check, for use at every step."""
    measure = object.__new__(Measure)
    measure._points, measure.t, measure._space = points, t, space
    measure._is_law = is_law
    return measure


def support(mu: Measure) -> tuple[Array, Array | None]:
    """Return the points and weights, without counting as a coefficient's reading."""
    return mu._points, mu._weights


def moved(mu: Measure, points: Array) -> Measure:
    """Return the same kind of measure, at the same time, on other points."""
    return mu._changed(_points=points)


def carried(mu: Measure, points: Array) -> Measure:
    """Return the image of `mu` when its own points move to `points`."""
    image = trusted_measure(mu._space.nearest(points), mu.t, mu._space, mu._is_law)
    image._weights, image._is_grid, image._batches = (
        mu._weights,
        mu._is_grid,
        mu._batches,
    )
    return image


def as_law(mu: Measure) -> Measure:
    """Return `mu` as it is seen from points that are not its own particles."""
    return mu._changed(_is_law=True)


def in_space(mu: Measure, space: Space) -> Measure:
    return mu if mu._space == space else mu._changed(_space=space)


def in_batches(mu: Measure, keys: Array, batch_size: int) -> Measure:
    """Return `mu` with its particles in batches, which sorting their `keys` chooses."""
    size = keys.shape[-1]
    if mu._is_law or size < 2 * batch_size:
        return mu
    return mu._changed(_batches=(np.argsort(keys.reshape(-1, size)), batch_size))


def require_weighed(name: str, mu: Measure) -> None:
    """Refuse a coefficient that has just taken a grid's nodes for particles."""
    if not mu._saw_points:
        return
    ignored = mu._is_grid and not mu._saw_weights
    mu._saw_points = mu._saw_weights = False
    if ignored:
        raise ValueError(
            f"The {name} reads mu.points without mu.weights, but here mu is a law on "
            "a grid, whose points have unequal masses. Use mu.quantile, mu.cdf, "
            "mu.cov, mu.size, mu.expect or mu.interact, which are right on both."
        )


def _warn_if_slow(pairs: int) -> None:
    if pairs > limits.kernel_pairs:
        warnings.warn(
            f"mu.interact sums {pairs:.3g} pairs in each call, which takes about "
            f"{pairs / _PAIRS_A_MINUTE:.2g} minutes or more. Use mu.convolve, or "
            "batch_size in simulate, or raise mkvlib.limits.kernel_pairs to accept the "
            "cost.",
            RuntimeWarning,
            stacklevel=3,
        )


def _without_poles(kernel: Kernel) -> Kernel:
    """Leave out the infinite value at a node that x hits, which has no mass in a law."""

    def finite(x: Array, y: Array) -> Array:
        same = (x == y).all(axis=-1)
        with np.errstate(all="ignore"):
            values = per_point("kernel in mu.interact", kernel(x, y), same.shape)
        same = same.reshape(same.shape + (1,) * (values.ndim - same.ndim))
        return np.where(same & ~np.isfinite(values), 0, values)

    return finite
