"""The grid on which a scheme's law is held, fitted afresh to the law at each step.

Mass that lands between nodes is shared among six of them with the weights of Lagrange
interpolation, as in the remeshing of particle methods. That keeps five moments exact, at
the price of a few tiny negative masses.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ..._equations.domain import Domain
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..discrete import HUGE, DiscreteLaw
from ..interpolant import Chart
from .stretching import Focus, Stretching, finest_scale, power_of_two, spacing

_HALF = 3  # nodes on each side of a point that share its mass
_MOST_NODES = 2**15  # which bounds the work of a step
# A grid spans at most this many powers of e, on its two sides together.
_WIDEST_SPAN = 120
# This is added to every gap, to avoid 0/0 on a node. Six of them multiply to zero.
_ON_NODE = 1e-100
_BLOCK = (
    32  # nodes are placed so many at a time, since a grid's ends move at most steps
)


class Outgrown(ConvergenceError):
    """A law has outgrown every grid. Whoever knows the scheme adds the advice."""


class StretchedGrid:
    """Nodes `x`. At an end that is `flush`, they stop half a cell short of a wall.

    There, shares that fall beyond the wall go to their mirror images. On a circle with
    flush ends, they go round. So the nodes are padded with ghosts, each of which stands
    for a node.
    """

    def __init__(
        self, x: Array, domain: Domain, flush: tuple[bool, bool] = (False, False)
    ) -> None:
        self.x, self.domain, self.flush = x, domain, flush
        self._middle = (x[0] + x[-1]) / 2
        owners, padded = _with_ghosts(x, domain, flush)
        # Each cell has a window of six nodes. The first and last stand for all outside.
        self._faces = padded[_HALF - 1 : 1 - _HALF]
        firsts = np.arange(-1, len(self._faces))
        firsts[0], firsts[-1] = 0, firsts[-2]
        index = firsts + np.arange(2 * _HALF)[:, None]
        self._owners, self._windows = owners[index], padded[index]
        # Products of five gaps are taken in each window's own unit, lest they overflow.
        self._units = 1 / (self._windows[-1] - self._windows[0])
        gaps = (self._windows[:, None] - self._windows) * self._units
        self._factors = 1 / (gaps + np.eye(2 * _HALF)[..., None]).prod(axis=1)
        self._units[0] = self._units[-1] = 0

    def loses(self, y: Array) -> Array:
        """Say which points lie beyond the reach of the nodes."""
        y = _in_turn(y, self._middle, self.domain)
        return ~((y >= self._faces[0]) & (y < self._faces[-1]))

    def shares(self, y: Array, mass: Array) -> tuple[Array, Array]:
        """Return the six nodes around each `y`, and their shares. Outside, mass is lost."""
        y = _in_turn(y, self._middle, self.domain)
        cell = self._faces.searchsorted(y, "right")
        gaps = self._windows.take(cell, axis=1)
        np.subtract(y, gaps, out=gaps)
        gaps *= self._units.take(cell)
        gaps += _ON_NODE
        shares = self._factors.take(cell, axis=1)
        shares *= np.multiply.reduce(gaps) * mass
        shares /= gaps
        return self._owners.take(cell, axis=1), shares

    def deposit(self, law: DiscreteLaw) -> DiscreteLaw:
        nodes, shares = self.shares(law.x, law.w)
        return self.holding(np.bincount(nodes.ravel(), shares.ravel(), len(self.x)))

    def holding(self, w: Array) -> DiscreteLaw:
        chart = Chart(self.x, flush=self.flush)
        return DiscreteLaw(self.x, w / w.sum(), self.domain, chart)


def _with_ghosts(
    x: Array, domain: Domain, flush: tuple[bool, bool]
) -> tuple[Array, Array]:
    """Return the node that each of the padded ones stands for, and where they are."""
    if not any(flush):
        return np.arange(len(x)), x
    before, after = _HALF * flush[0], _HALF * flush[1]
    mode: Any = "wrap" if domain.is_periodic else "symmetric"
    owners = np.pad(np.arange(len(x)), (before, after), mode)
    padded = x[owners]
    for ghosts, wall, turn in (
        (padded[:before], domain.low, -domain.width),
        (padded[before + len(x) :], domain.high, domain.width),
    ):
        ghosts[:] = ghosts + turn if domain.is_periodic else 2 * wall - ghosts
    return owners, padded


def fit(
    law: DiscreteLaw,
    level: int,
    foci: Sequence[Focus] = (),
    zeros: Sequence[float] | Array = (),
    margin: float = 0.0,
) -> StretchedGrid:
    """Return a grid for all of `law` that matters, and a `margin` of u beyond.

    It has further nodes at the `foci`, and towards any of the noise's `zeros` that a tail
    approaches, so that no mass slips across.
    """
    if not np.abs(law.x).max() < HUGE:
        raise Outgrown(
            "The law has run off to infinity, or to where the coefficients are not finite."
        )
    domain, du = law.domain, spacing(level)
    held = law.offsets[law.significant()]
    low, high = law.location + held.min(), law.location + held.max()
    near = [f for f in foci if low <= _in_turn(f.centre, law.location, domain) <= high]
    foci = [Focus(law.location, law.scale).rounded(), *near]
    grid = _graded(foci, _edges(zeros, law, low, high), low, high, du, margin, domain)
    if np.ptp(grid.x) < domain.width if domain.is_periodic else domain.contains(grid.x):
        return grid
    return _filling(law, du * finest_scale(law.scale, near))


def _edges(
    zeros: Sequence[float] | Array, law: DiscreteLaw, low: float, high: float
) -> list[Focus]:
    """Return a focus at each zero that a tail, `low` or `high`, is over half way to.

    Its scale is well below the gap, so that the margin of nodes stops short of the zero.
    """
    return [
        Focus(zero, power_of_two(gap / 4))
        for zero in zeros
        if 0 < 2 * (gap := max(low - zero, zero - high)) < abs(law.location - zero)
    ]


def _graded(
    foci: Sequence[Focus],
    edges: Sequence[Focus],
    low: float,
    high: float,
    du: float,
    margin: float,
    domain: Domain,
) -> StretchedGrid:
    """Return stretched nodes over [low, high], flush with a wall if they meet just one."""
    stretching, margin = Stretching.around([*edges, *foci]), margin + _HALF * du
    steps = stretching.span(low, high, du, margin)
    if len(steps) * du > _WIDEST_SPAN * len(stretching):
        raise Outgrown("The tails of the law have grown too heavy for a grid.")
    grid = _stretched(stretching, du, steps, domain, (False, False))
    flush = bool(grid.x[0] < domain.low), bool(grid.x[-1] > domain.high)
    if flush[0] == flush[1] or domain.is_periodic:
        return grid
    stretching = _mirrored(domain.low if flush[0] else domain.high, foci)
    steps = stretching.span(low, high, du, margin)
    steps = range(steps.stop) if flush[0] else range(steps.start - 1, 0)
    return _stretched(stretching, du, steps, domain, flush)


def _filling(law: DiscreteLaw, gap: float) -> StretchedGrid:
    """Return even cells between two walls, or over the turn of a circle around `law`."""
    domain = law.domain
    cells = round(1 / power_of_two(gap / domain.width))
    first = round(law.location / domain.width * cells) - cells // 2
    first *= domain.is_periodic
    return _even(domain, range(first, first + cells))


def _in_turn(y: Any, middle: float, domain: Domain) -> Any:
    """Return `y`, on a circle in the turn around `middle`."""
    return middle + domain.shortest(y - middle) if domain.is_periodic else y


def _mirrored(wall: float, foci: Sequence[Focus]) -> Stretching:
    """Return a stretching that is odd about `wall`, so that it is smooth across it."""
    scale = power_of_two(max(abs(foci[0].centre - wall), foci[0].scale))
    at_wall, *others = Stretching.around([Focus(wall, scale), *foci])
    images = [Focus(2 * wall - centre, scale) for centre, scale in others]
    return Stretching([at_wall, *others, *images])


@lru_cache(maxsize=16)
def _stretched(
    stretching: Stretching,
    du: float,
    steps: range,
    domain: Domain,
    flush: tuple[bool, bool],
) -> StretchedGrid:
    block = range(steps.start // _BLOCK * _BLOCK, -(-steps.stop // _BLOCK) * _BLOCK)
    x = _placed(stretching, du, block, any(flush) / 2)
    return StretchedGrid(x[steps.start - block.start :][: len(steps)], domain, flush)


@lru_cache(maxsize=16)
def _placed(stretching: Stretching, du: float, steps: range, offset: float) -> Array:
    return stretching.position(du * (_indices(steps) + offset))


@lru_cache(maxsize=16)
def _even(domain: Domain, steps: range) -> StretchedGrid:
    x = domain.low + domain.width / len(steps) * (_indices(steps) + 0.5)
    return StretchedGrid(x, domain, (True, True))


def _indices(steps: range) -> Array:
    if len(steps) > _MOST_NODES:
        raise Outgrown("The law has parts too narrow, for its reach, to fit a grid.")
    return np.arange(steps.start, steps.stop)
