"""A branch of equilibria, by pseudo-arclength continuation.

A step goes along the tangent, and Newton's method returns to the branch within the plane at
right angles to it (Keller, 1977; Allgower and Georg, *Introduction to Numerical Continuation
Methods*, 2003). The unknown u is the masses, followed by the parameter as a share of its
range. Lengths are in L² for the density, relative to its own norm.

A bifurcation shows as a change in the number of unstable eigenvalues. Newton's method is
singular there, so the branch is interpolated from points on both sides, and the eigenvalue's
zero is sought along the interpolant.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._laws.fokker_planck.density import Density
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..._laws.fokker_planck.tensor_grid import Grid, Level
from ..._laws.refinement import Refinement, Unresolved
from ..._laws.step_size import Controller
from .deflation import COARSE, TRAVELLING
from .neutral import Neutral
from .newton import Newton, NoRoot, iterate, speed
from .rest_points import Wells
from .spectrum import Spectrum, spectrum

# The longest and shortest steps, and the most that one may change the parameter. That is
# no round share of its range, so that steps do not land on a bifurcation at a round number.
_LONGEST, _SHORTEST, _LONGEST_IN_PARAMETER = 0.2, 1e-5, 0.0731
# A step that turns the tangent by more than this angle is refused. It aims at under half.
_SHARPEST_TURN, _CONTROLLER = 0.45, Controller(power=1, safety=0.45)
_MOST_POINTS = 1000
# A new grid is wider by this share, so that it lasts, or so that its ends are tested too.
_ROOM = 0.03
_NUDGE = 1e-6  # of the parameter's range, for a difference quotient
# Chebyshev's points across a step, from which the branch is interpolated, and how far beyond
# the step a finer grid may move a bifurcation.
_KNOTS, _OVERHANG = (1 - np.cos(np.pi * (np.arange(5) + 0.5) / 5)) / 2, 0.15
# Grids are refined until a bifurcation moves by this share of the range, on the line and
# in the plane, or there have been this many.
_AIM, _MOST_GRIDS = (3e-7, 1e-4), 4
# Brent's method is asked for this share of that, so that it adds little to the error.
_BRENT_SHARE = 0.1
# A crossing is a Hopf point if its frequency is above this share of the particles' rate.
_LEAST_FREQUENCY = 1e-4


class _NoCrossing(Exception):
    """The eigenvalue keeps its sign across the step: a crossing was a grid's own error."""


class Point(NamedTuple):
    """An equilibrium, with the direction in which its branch goes on."""

    grid: Grid
    u: Array
    tangent: Array
    n_unstable: int = 0

    @property
    def density(self) -> Density:
        return Density(self.grid, self.u[:-1])

    def on(self, grid: Grid) -> "Point":
        u = np.append(self.density.on(grid).w, self.u[-1])
        tangent = np.append(
            self.grid.transfer(self.tangent[:-1], grid), self.tangent[-1]
        )
        return Point(grid, u, tangent, self.n_unstable)


class Special(NamedTuple):
    """A bifurcation, which is `along` of the way through the step that found it."""

    kind: str
    point: Point
    along: float
    modes: Spectrum
    error: float = math.inf  # of the parameter, as a share of its range
    law_error: float = math.inf


class Family:
    """Models over a range of a parameter, which is given as a share of that range."""

    def __init__(self, model: Callable[[float], Model], neutral: Neutral) -> None:
        self.model, self._neutral = model, neutral
        self.anchor = neutral.reference  # the law whose conserved quantities all share
        self.dim = len(self.anchor.grid.axes)

    def neutral(self, share: float, density: Density) -> Neutral:
        if self._neutral.is_empty:
            return self._neutral
        return Neutral.of(self.model(share), density).holding(self.anchor)

    def operator(self, share: float, grid: Grid) -> FokkerPlanck:
        if not 0 <= share <= 1:
            raise NoRoot("The branch leaves the range of the parameter.")
        model = self.model(share)
        return FokkerPlanck(model, grid.moved_to(model.state_space))

    def correct(self, guess: Point, is_pinned: bool = False) -> Point:
        """Return the equilibrium across the tangent from `guess`, or at its own parameter."""
        normal = _metric(guess) * guess.tangent
        if is_pinned:
            normal = np.append(0 * normal[:-1], 1)
        neutral = self.neutral(guess.u[-1], guess.density)

        def linearise(u: Array) -> Callable[[Array], Array]:
            solve = self._bordered(guess.grid, u, normal, neutral)

            def step(u: Array) -> Array:
                change = solve(
                    self.operator(u[-1], guess.grid)(u[:-1]), normal @ (guess.u - u)
                )
                change[-1] *= not is_pinned
                return change

            return step

        u = iterate(linearise, guess.u)
        return Point(self.operator(u[-1], guess.grid).grid, u, guess.tangent)

    def examine(self, point: Point) -> Point:
        """Return the point with its own tangent, in the same sense, and its stability."""
        metric, neutral = _metric(point), self.neutral(point.u[-1], point.density)
        solve = self._bordered(point.grid, point.u, metric * point.tangent, neutral)
        tangent = solve(0 * point.u[:-1], 1.0)
        modes = spectrum(self.model(point.u[-1]), point.density, neutral, 1)
        tangent /= math.sqrt(metric @ tangent**2)
        return point._replace(tangent=tangent, n_unstable=modes.n_unstable)

    def follow(
        self, point: Point, step: float = _LONGEST / 4
    ) -> Iterator[tuple[Point, Point]]:
        """Yield each step's two ends, on one grid, until the branch leaves the range."""
        for _ in range(_MOST_POINTS):
            if point.u[-1] == (1 if point.tangent[-1] > 0 else 0):
                return
            point = self._regridded(point)
            reached, step = self._advance(point, step)
            if (
                not self._neutral.is_empty
                and speed(self.model(reached.u[-1]), reached.density) > TRAVELLING
            ):
                return
            yield point, reached
            point = reached
        raise Unresolved(f"The branch has more than {_MOST_POINTS} points.")

    def locate(self, a: Point, b: Point, index: int | None) -> Special | None:
        """Find where eigenvalue `index` crosses the axis, or else where the branch turns."""

        def on_finer_grid(_: int, coarser: Special | None) -> Special:
            nonlocal a, b
            if coarser:
                grid = a.grid.widened(_ROOM).refined()
                a, b = a.on(grid), b.on(grid)
            return self._locate_on_grid(a, b, index)

        def gap(coarse: Special, fine: Special) -> float:
            return abs(fine.point.u[-1] - coarse.point.u[-1])

        grids = Refinement(range(_MOST_GRIDS), _AIM[self.dim - 1], accepted=math.inf)
        try:
            coarse, fine, error, _ = next(grids.agreements(on_finer_grid, gap, ""))
        except _NoCrossing:
            return None
        law_error = fine.point.density.gap(coarse.point.density)
        return fine._replace(error=error, law_error=law_error)

    def _bordered(
        self, grid: Grid, u: Array, normal: Array, neutral: Neutral
    ) -> Callable[[Array, float], Array]:
        """Return the solver of Newton's system, with a last row `normal` · δ = gap."""
        w, share = u[:-1], u[-1]
        newton = Newton(self.operator(share, grid), neutral, w)
        nudge = _NUDGE if share < 0.5 else -_NUDGE
        slope = (self.operator(share + nudge, grid)(w) - newton.operator(w)) / nudge
        columns, rows, missing = newton.border(w)
        last = np.concatenate([normal[:-1], 0 * missing, normal[-1:]])
        columns, rows = (
            np.column_stack([columns, slope]),
            np.vstack([np.pad(rows, [(0, 0), (0, 1)]), last]),
        )

        def solve(residual: Array, gap: float) -> Array:
            # What a conserved quantity lacks is made up by the first step alone.
            change = newton.linearised.solve(
                residual, (columns, rows, np.append(missing, gap))
            )
            missing[:] = 0
            return np.append(change[: len(w)], change[-1])

        return solve

    def _regridded(self, point: Point) -> Point:
        """Return the point on a grid that fits it, and holds any well that it may fill."""
        level, density = Level.of(COARSE[self.dim - 1]), point.density
        if density.fitting_grid(level) is not point.grid:
            wells = Wells.of(self.model(point.u[-1]), density).box
            grid = density.fitting_grid(level._replace(box=wells))
            if grid is not point.grid:
                return point.on(grid.widened(_ROOM))
        return point

    def _advance(self, point: Point, step: float) -> tuple[Point, float]:
        """Return the next point, and the length of the step after it."""
        share, slope = point.u[-1], abs(point.tangent[-1])
        left = 1 - share if point.tangent[-1] > 0 else share
        step = min(step, _LONGEST, _LONGEST_IN_PARAMETER / max(slope, _SHORTEST))
        failure = Unresolved("The branch turns too sharply to be followed.")
        while step >= _SHORTEST:
            is_last = step * slope >= left
            guess = point.u + (left / slope if is_last else step) * point.tangent
            guess[-1] = round(guess[-1]) if is_last else guess[-1]
            try:
                reached = self.examine(self.correct(point._replace(u=guess), is_last))
                # The chord shows a jump to a parallel branch. On an arc it turns half as far.
                chord = reached.u - point.u
                turn = max(
                    _angle(point, reached.tangent),
                    2 * _angle(point, chord) * (not is_last),
                )
                if turn <= _SHARPEST_TURN:
                    return reached, step * _CONTROLLER.factor(turn / _SHARPEST_TURN)
            except Unresolved as error:
                failure = error
            step = min(step, left / slope if is_last else step) / 2
        raise failure

    def _interpolant(self, a: Point, b: Point) -> Any:
        """Return u as a polynomial in the share of the way from `a` to `b`."""
        from scipy.interpolate import BarycentricInterpolator

        chord, known = b.u - a.u, {}
        for along in _KNOTS:
            with suppress(NoRoot):
                known[along] = self.correct(Point(a.grid, a.u + along * chord, chord)).u
        if len(known) < 3:
            raise NoRoot("Newton's method does not converge beside a bifurcation.")
        return BarycentricInterpolator(
            list(known), np.array(list(known.values())), rng=0
        )

    def _locate_on_grid(self, a: Point, b: Point, index: int | None) -> Special:
        from scipy.optimize import brentq

        branch = self._interpolant(a, b)
        neutral = self.neutral(a.u[-1], a.density)

        def at(along: float) -> tuple[Point, Spectrum]:
            u = branch(along)
            u[-1] = u[-1].clip(0, 1)
            operator = self.operator(u[-1], a.grid)
            point = Point(operator.grid, u, branch.derivative(along))
            return point, spectrum(operator.model, point.density, neutral, 2)

        @cache
        def test(along: float) -> float:
            if index is None:
                return float(branch.derivative(along)[-1])
            values = at(along)[1].values
            return float(values[min(index, len(values) - 1)].real)

        ends = -_OVERHANG, 1 + _OVERHANG
        if test(ends[0]) * test(ends[1]) > 0:
            raise _NoCrossing
        along = brentq(test, *ends, xtol=_BRENT_SHARE * _AIM[self.dim - 1])
        point, modes = at(along)
        is_complex = (
            index is not None
            and abs(modes.values[index].imag) > _LEAST_FREQUENCY * modes.rate
        )
        turns = index is not None and a.tangent[-1] * b.tangent[-1] < 0
        return Special(
            "hopf" if is_complex else "fold" if turns else "branch", point, along, modes
        )


def _metric(point: Point) -> Array:
    weights = 1 / point.grid.volumes
    return np.append(weights / (weights @ point.u[:-1] ** 2), 1)


def inner(point: Point, a: Array, b: Array) -> float:
    return float(_metric(point) * a @ b)


def length(point: Point, v: Array) -> float:
    return math.sqrt(inner(point, v, v))


def _angle(point: Point, v: Array) -> float:
    """Return the angle between `v` and the tangent at `point`."""
    lengths = length(point, v) * length(point, point.tangent)
    return math.acos(np.clip(inner(point, point.tangent, v) / lengths, -1, 1))
