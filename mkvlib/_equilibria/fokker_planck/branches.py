"""All the branches that can be reached: from searches, and by switching at branch points.

At a branch point the new branch leaves along the eigenvector whose eigenvalue is zero.
Where several are zero the directions are not known, so a deflated search looks beside it.
A branch that touches no other is met only by a search at a parameter where it exists.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mkvlib._inputs.arguments import Array

from ..._laws.fokker_planck.density import Density
from ..._laws.refinement import Unresolved
from .continuation import Family, Point, Special, inner, length
from .deflation import SAME, search
from .newton import NoRoot

# The first step away from a branch point: long enough that the grid's own lack of
# symmetry, which splits the crossing, does not show.
_KICK = 0.04
_ACROSS = 0.04  # the sine of the least angle at which a direction leaves the old branch
_BESIDE = 0.01  # of the range: how far from a multiple branch point the search is made
# Two bifurcations are one within this share of the range, and this gap between their laws.
_SAME_PARAMETER, _SAME_LAW = 1e-3, 0.02
# A linear interpolant of a branch is within this gap of it.
_NEAR_BRANCH = 0.3
# A seed is on a branch within this many times `SAME`, since their grids differ.
_OTHER_GRID = 10
# Real parts below this share of the particles' rate are zero at a bifurcation.
_ON_AXIS = 1e-4
_MOST_BRANCHES = 100


class Node(NamedTuple):
    """An equilibrium on a branch, and whether the stretch that leads to it is stable."""

    share: float
    density: Density
    is_stable: bool
    is_singular: bool = False


def crossings(branches: list[list[Node]], share: float) -> Iterator[Density]:
    """Yield a density near each branch, wherever it passes the parameter."""
    for branch in branches:
        for a, b in pairwise(branch):
            if (
                min(a.share, b.share) <= share <= max(a.share, b.share)
                and a.share != b.share
            ):
                near, far = (b, a) if b.is_singular else (a, b)
                along = (share - near.share) / (far.share - near.share)
                # From a fold or a pitchfork, a law moves as the root of the parameter.
                along **= 0.5 if near.is_singular else 1
                start = near.density.on(far.density.grid).w
                yield Density(far.density.grid, start + along * (far.density.w - start))


class Explorer:
    """Traces the branch through each seed that lies on none so far."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.branches: list[list[Node]] = []
        self.specials: list[Special] = []
        self.failures: list[tuple[float, Exception]] = []
        self._forks: list[Special] = []

    def explore(self, seeds: list[tuple[float, Density]]) -> Iterator[None]:
        """Follow all that is joined to each of the `seeds`, and yield at each point."""
        for share, root in seeds:
            yield from self._explore(share, root)

    def _explore(self, share: float, root: Density) -> Iterator[None]:
        seed = Point(root.grid, np.append(root.w, share), _upwards(root))
        if not self._is_known(seed):
            yield from self._trace(seed, None)
            yield from self._trace(seed._replace(tangent=-seed.tangent), None)
        while self._forks:
            fork = self._forks.pop()
            try:
                if len(self.branches) >= _MOST_BRANCHES:
                    raise Unresolved(f"There are over {_MOST_BRANCHES} branches.")
                for seed in self._leaving(fork):
                    if not self._is_known(seed):
                        yield from self._trace(seed, fork)
            except Unresolved as error:
                self.failures.append((fork.point.u[-1], error))

    def _trace(self, seed: Point, fork: Special | None) -> Iterator[None]:
        branch: list[Node] = []
        self.branches.append(branch)  # now, so that an interruption loses none of it
        try:
            seed = self.family.examine(seed)
            if fork:
                branch.append(Node(fork.point.u[-1], fork.point.density, False, True))
            branch.append(Node(seed.u[-1], seed.density, not seed.n_unstable))
            for a, b in self.family.follow(seed):
                if self._record_step(branch, a, b):
                    break
                yield
        except Exception as error:  # the family is the user's, and may raise anything
            self.failures.append((branch[-1].share if branch else seed.u[-1], error))

    def _record_step(self, branch: list[Node], a: Point, b: Point) -> bool:
        """Add the step's bifurcations and its end. Say whether the branch ends there."""
        counts, found = sorted([a.n_unstable, b.n_unstable]), []
        turns = a.tangent[-1] * b.tangent[-1] < 0
        index = counts[0]
        while index < counts[1]:
            special = self.family.locate(a, b, index)
            found += [special] if special else []
            index += _multiplicity(special) if special else 1
        # A branch that turns with no eigenvalue crossing is the side of a pitchfork.
        if ends := turns and counts[0] == counts[1]:
            found += filter(None, [self.family.locate(a, b, None)])
        is_stable = not a.n_unstable
        for special in sorted(found, key=lambda special: special.along):
            point = special.point
            branch.append(
                Node(point.u[-1], point.density, is_stable, special.kind != "hopf")
            )
            is_stable = False  # what lies between two crossings in one step is unstable
            if not any(self._is_same(special, other) for other in self.specials):
                self.specials.append(special)
                self._forks += [special] * (special.kind == "branch")
            elif special.kind == "fold":  # the branch has come round, or met another
                return True
        if not (ends and found):
            branch.append(Node(b.u[-1], b.density, not b.n_unstable))
        return bool(ends and found)

    def _leaving(self, fork: Special) -> Iterator[Point]:
        """Yield equilibria beside a branch point, on the branches that may cross there."""
        point, modes = fork.point, fork.modes
        neutral = self.family.neutral(point.u[-1], point.density)
        # A continuous symmetry turns each direction of a double zero into every other.
        if _multiplicity(fork) > 1 + len(neutral.generators):
            yield from self._searched_beside(point.u[-1])
            return
        # Rounding can split a double zero into a complex pair: this gives a real vector.
        critical = modes.vectors[:, np.abs(modes.values).argmin()]
        along = point.tangent / length(point, point.tangent)
        # The parameter's own direction leads to the trunk, from the side of a pitchfork.
        for way in np.append(critical.real + critical.imag, 0), _upwards(point.density):
            # Without the part along the old branch, Newton's method cannot return to it.
            way = way / length(point, way)
            way -= along * inner(point, way, along)
            for sign in (1, -1) if length(point, way) > _ACROSS else ():
                tangent = sign * way / length(point, way)
                with suppress(Unresolved):
                    guess = point.u + _KICK * tangent
                    guess[-1] = guess[-1].clip(0, 1)
                    yield self.family.correct(Point(point.grid, guess, tangent))

    def _searched_beside(self, share: float) -> Iterator[Point]:
        for side in -1, 1:
            beside = min(max(share + side * _BESIDE, 0), 1)
            for root in search(self.family.model(beside), None)[0]:
                yield Point(root.grid, np.append(root.w, beside), side * _upwards(root))

    def _is_known(self, seed: Point) -> bool:
        family, share = self.family, seed.u[-1]
        neutral = family.neutral(share, seed.density)
        for near in crossings(self.branches, share):
            if neutral.apart(seed.density, near) < _NEAR_BRANCH:
                with suppress(NoRoot):
                    u = np.append(near.w, share)
                    near = family.correct(
                        Point(near.grid, u, u), is_pinned=True
                    ).density
                if (
                    neutral.apart(seed.density, near)
                    < _OTHER_GRID * SAME[family.dim - 1]
                ):
                    return True
        return False

    def _is_same(self, a: Special, b: Special) -> bool:
        share, density = a.point.u[-1], a.point.density
        return (
            (a.kind == "hopf") == (b.kind == "hopf")
            and abs(share - b.point.u[-1]) < _SAME_PARAMETER
            and self.family.neutral(share, density).apart(density, b.point.density)
            < _SAME_LAW
        )


def _upwards(density: Density) -> Array:
    """Return the direction in which only the parameter grows."""
    return np.append(0 * density.w, 1)


def _multiplicity(special: Special) -> int:
    """Return the number of eigenvalues on the imaginary axis, which is at least one."""
    modes = special.modes
    return max(1, int((np.abs(modes.values.real) < _ON_AXIS * modes.rate).sum()))
