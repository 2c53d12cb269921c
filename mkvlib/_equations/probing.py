"""Watch what a model's coefficients read, and probe them for common slips."""

from typing import Any

import numpy as np

from .._inputs.arguments import Array
from .clock import NO_TIME
from .kernels.pairs import Kernel
from .measure import GridMeasure, Measure, moved, support, trusted_measure
from .model import Model

# The sizes, with their signs, by which a probe moves the other particles. They must
# pass the particle that stays on both sides, or a minimum or a median would not notice.
_MOVES = (1.0, -1.0, 30.0)
_SHORTEST = 1e-3  # a move, against the position, which leaves it thirteen digits
_SCATTER = 0.1  # of a move, by which particles that coincide are first set apart
_MOST_PROBED = 64
# Values that differ by less than these shares of themselves, or of the largest, are
# the same but for the order of a sum.
_RELATIVE, _ABSOLUTE = 1e-9, 1e-12


def probe_measure(x: Array, t: float) -> Measure:
    """Return a measure on some of `x`, so few that no kernel costs N²."""
    some = x[..., :_MOST_PROBED, :]
    return trusted_measure(some, t, is_law=some.shape != x.shape)


def require_pointwise(model: Model, x: Array, mu: Measure) -> None:
    """Refuse a coefficient that reads particles past ``mu``, as ``x.mean()`` does.

    It would mix replicas, and would ignore a true law or the weights of a grid.
    """
    rng = np.random.default_rng(0)
    # Too long a move does no harm, and a point at the origin has no length of its own.
    reach = np.ptp(x) + max(1.0, _SHORTEST * np.abs(x).max())
    stays = (np.arange(x[..., 0].size) % 3 == 0).reshape(x.shape[:-1])
    scattered = x + _SCATTER * reach * rng.random(x.shape)
    for base in x, scattered:
        before = _values(model, base, mu)
        for move in _MOVES:
            after = base + move * reach * (1 + rng.random(x.shape)) * ~stays[..., None]
            if name := _changed(before, _values(model, after, mu), stays):
                raise ValueError(
                    f"The {name} of one particle changed when only the others moved in "
                    "x. Read other particles through mu, as in mu.mean() for x.mean(), "
                    "and index coordinates from the end, as in x[..., 0]."
                )
    points, _ = support(mu)
    if points.ndim == 3 and len(points) > 1:
        _require_separate(model, scattered, mu, reach)


def _require_separate(model: Model, x: Array, mu: Measure, reach: float) -> None:
    rng = np.random.default_rng(0)
    points, _ = support(mu)
    points = points + _SCATTER * reach * rng.random(points.shape)
    before = _values(model, x, moved(mu, points))
    for replica, move in enumerate(_MOVES):
        stays = np.arange(len(x)) == replica % 2
        noise = (1 + rng.random(points.shape)) * ~stays[:, None, None]
        after = _values(model, x, moved(mu, points + move * reach * noise))
        if name := _changed(before, after, stays):
            raise ValueError(
                f"The {name} of one replica changed when only another replica moved. "
                "Keep the leading axes of whatever mu gives, and let f in mu.expect(f) "
                "treat each point alone: write mu.mean(), not mu.points.mean()."
            )
    alone = _values(model, x[:1], moved(mu, points[:1]))
    if name := _changed(before, alone, slice(1)):
        raise ValueError(
            f"The {name} of one replica changes with the number of replicas, which is "
            "the length of the first axis. The number of particles is mu.size."
        )


def require_fit_for_grids(model: Model, x: Array, nodes: Array, t: float) -> None:
    """Refuse a coefficient that would take the nodes of a grid for particles.

    It may not read them past ``mu``, count the rows of `x`, or notice points of no mass.
    """
    weights, space = np.linspace(2, 1, len(nodes) - 2), model.state_space
    weights /= weights.sum()
    inner = GridMeasure(nodes[1:-1], weights, t, space)
    padded = GridMeasure(
        np.vstack([nodes[1:-1], nodes[:1], nodes[[-1] * len(nodes)]]),
        np.append(weights, np.zeros(1 + len(nodes))),
        t,
        space,
    )
    require_pointwise(model, x, inner)
    before = _values(model, x, inner)
    if name := _changed(before, _values(model, x[1:], inner), slice(1 - len(x), None)):
        raise ValueError(
            f"The {name} counts or numbers the rows of x, but here they are the nodes of "
            "a grid, not particles. The number of particles is mu.size."
        )
    if name := _changed(before, _values(model, x, padded), ...):
        raise ValueError(
            f"The {name} counts the points of mu as equals, but here mu is a law on a "
            "grid. Let f in mu.expect(f) treat each point alone, and use mu.mean, "
            "mu.quantile or mu.size for what depends on them all."
        )


@np.errstate(all="ignore")
def _values(model: Model, x: Array, mu: Measure) -> dict[str, Array]:
    x = x.view()
    x.flags.writeable = False
    matrix = (model.noise_dim,) if model.noise_dim else ()
    return {
        name: np.array(np.broadcast_to(getattr(model, name)(x, mu), x.shape + axes))
        for name, axes in (
            ("drift", ()),
            ("diffusion", matrix),
            ("common_diffusion", ()),
        )
    }


def _changed(before: dict[str, Array], after: dict[str, Array], where: Any) -> str:
    """Return the name of a coefficient that differs by more than rounding, if any."""
    for name, values in before.items():
        a, b = values[where], after[name][where]
        # Each coordinate has its own unit.
        rows = tuple(range(before["drift"].ndim - 1))
        largest = np.abs(values).max(rows, initial=0, where=np.isfinite(values))
        if not np.allclose(a, b, _RELATIVE, _ABSOLUTE * largest, equal_nan=True):
            return name
    return ""


class Reading(Measure):
    """The measure of `points`, which notes how the coefficients of `model` read it."""

    def __init__(self, model: Model, points: Array) -> None:
        self._points, self._space, self.t = points, model.state_space, NO_TIME
        self.averaged: list[Array] = []  # the values of which it took averages
        self.is_pairwise = self.reads_quantiles = False
        _values(model, points, self)

    def quantile(self, q: Any) -> Array:
        self.reads_quantiles = True
        return super().quantile(q)

    def cov(self) -> Array:
        self.var()
        return super().cov()

    def interact(self, kernel: Kernel, x: Any, skip_self: bool = False) -> Array:
        self.is_pairwise = True
        return super().interact(kernel, x, skip_self)

    def _average(self, values: Array) -> Array:
        self.averaged.append(values)
        return super()._average(values)
