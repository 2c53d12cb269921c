"""Where a model's coordinates live: on the line, between walls, or on a circle."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._inputs.arguments import Array, number, positive
from .._storage import Stored


class Domain:
    """Where one coordinate lives. As it stands it leaves every point where it is.

    Attributes
    ----------
    low, high : float
        Its ends, which may be infinite.
    is_periodic : bool
        Whether the two ends are one point.
    """

    low: float
    high: float
    is_periodic: ClassVar[bool] = False

    @property
    def width(self) -> float:
        """The distance between the ends."""
        return self.high - self.low

    @property
    def walls(self) -> tuple[float, ...]:
        """The ends that reflect."""
        ends = () if self.is_periodic else (self.low, self.high)
        return tuple(filter(math.isfinite, ends))

    def contains(self, x: Array) -> bool:
        """Say whether all of `x` is inside."""
        return True

    def nearest(self, x: Array) -> Array:
        """Return the nearest points of the domain."""
        return x

    def fold(self, x: Array) -> Array:
        """Return where steps that end at `x` leave a particle: mirrored, or wrapped."""
        return x

    def shortest(self, gap: Array) -> Array:
        """Return the shortest move that leads where `gap` does."""
        return gap


@dataclass(frozen=True)
class Line(Domain, Stored):
    """The whole real line."""

    low, high = -math.inf, math.inf


LINE = Line()


@dataclass(frozen=True)
class Interval(Domain, Stored):
    """Reflecting walls at `low` and `high`, either of which may be infinite.

    A step that crosses a wall is mirrored in it. With Euler-Maruyama that has strong
    order ½, for constant noise too, and the invariant law has a bias of order h.
    Milstein's scheme does no better at a wall. With matrix noise the mirror is still
    at right angles to the wall.

    Examples
    --------
    >>> import numpy as np, mkvlib as mk
    >>> model = mk.Model(lambda x, mu: -x, 2**0.5, domain=mk.Interval(0, np.inf))
    >>> print(f"{mk.invariant_law(model).mean():.5f} {np.sqrt(2 / np.pi):.5f}")
    0.79788 0.79788
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in "low", "high":
            end = getattr(self, name)
            is_infinite = isinstance(end, float | np.floating) and math.isinf(end)
            object.__setattr__(
                self, name, float(end) if is_infinite else number(name, end)
            )
        if not self.low < self.high:
            raise ValueError(f"low must be below high, which it is not in {self}.")

    def contains(self, x: Array) -> bool:
        return bool(self.low <= x.min() and x.max() <= self.high)

    def nearest(self, x: Array) -> Array:
        return x.clip(self.low, self.high)

    def fold(self, x: Array) -> Array:
        inside = self.nearest(x)
        mirrored = inside + (inside - x)
        width = self.high - self.low
        if math.isfinite(width) and not self.contains(mirrored):
            # It crosses both walls.
            far = self.high - np.abs((x - self.low) % (2 * width) - width)
            beyond = (mirrored < self.low) | (mirrored > self.high)
            return np.where(beyond, self.nearest(far), mirrored)
        return mirrored


@dataclass(frozen=True)
class Circle(Domain, Stored):
    """A periodic coordinate, kept in [0, `period`).

    In `Measure.interact`, ``y`` is the image nearest to ``x``. Means, variances and
    quantiles are those of the number in [0, `period`), so they change under a rotation:
    for a mean direction, use ``mu.expect(np.sin)`` and ``mu.expect(np.cos)``.

    Examples
    --------
    >>> import numpy as np, mkvlib as mk
    >>> round(mk.wasserstein(0.1, 2 * np.pi - 0.1, domain=mk.Circle()), 12)
    0.2
    """

    period: float = 2 * math.pi
    low, is_periodic = 0.0, True

    def __post_init__(self) -> None:
        object.__setattr__(self, "period", positive("period", self.period))

    @property
    def high(self) -> float:  # type: ignore[override]
        return self.period

    def contains(self, x: Array) -> bool:
        return bool(x.min() >= 0 and x.max() < self.period)

    def fold(self, x: Array) -> Array:
        wrapped = x - self.period * np.floor(x / self.period)
        # Rounding can leave a number just outside, as for -1e-20.
        return np.where((wrapped < 0) | (wrapped >= self.period), 0.0, wrapped)

    nearest = fold

    def shortest(self, gap: Array) -> Array:
        return gap - self.period * np.rint(gap / self.period)


# What users give for one coordinate.
Side = Interval | Circle | None


class Space(tuple[Domain, ...]):
    """The domain of each coordinate. It is empty, and so false, if all are the line."""

    @classmethod
    def of(cls, domain: Any, dim: int) -> "Space":
        given = domain if isinstance(domain, list | tuple) else [domain] * dim
        if len(given) != dim or not all(isinstance(d, Domain | None) for d in given):
            raise TypeError(
                "domain must be a mkvlib.Interval or a mkvlib.Circle, or a list with one "
                f"of these or None for each of the {dim} coordinates, not {domain!r:.80}."
            )
        axes = [d if d and (d.is_periodic or d.walls) else LINE for d in given]
        return cls(axes if set(axes) != {LINE} else ())

    def axis(self, k: int = 0) -> Domain:
        """Return the domain of coordinate `k`."""
        return self[k] if self else LINE

    def as_given(self) -> list[Domain | None] | None:
        """Return the ``domain=`` from which `of` makes this space."""
        return [None if domain == LINE else domain for domain in self] or None

    @property
    def circles(self) -> list[tuple[int, Circle]]:
        return [(k, d) for k, d in enumerate(self) if isinstance(d, Circle)]

    @property
    def has_walls(self) -> bool:
        return any(domain.walls for domain in self)

    def fold(self, x: Array) -> Array:
        """Return `x` mirrored in the walls and wrapped round the circles."""
        return self._brought_inside(x, "fold")

    def nearest(self, x: Array) -> Array:
        """Return the nearest points of the domain."""
        return self._brought_inside(x, "nearest")

    def gap(self, x: Array, y: Array) -> Array:
        """Return x − y, the short way round each circle."""
        gap = x - y
        for k, circle in self.circles:
            gap[..., k] = circle.shortest(gap[..., k])
        return gap

    def require_inside(self, name: str, x: Array) -> None:
        for k, domain in enumerate(self):
            if domain.walls and not domain.contains(column := x[..., k]):
                worst = column.min() if column.min() < domain.low else column.max()
                raise ValueError(
                    f"{name} reaches {worst:.6g} in coordinate {k}, outside the walls of "
                    f"{domain}. Start between them, or truncate the initial law."
                )

    def _brought_inside(self, x: Array, method: str) -> Array:
        inside = x
        for k, domain in enumerate(self):
            if not domain.contains(x[..., k]):
                inside = np.array(x, dtype=float) if inside is x else inside
                inside[..., k] = getattr(domain, method)(x[..., k])
        return inside


FREE = Space()
