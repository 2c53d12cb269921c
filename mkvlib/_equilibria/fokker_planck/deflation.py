"""Many equilibria of one model, by deflated Newton iteration.

Once a root r is known, the equation is multiplied by 1 + 1/d(w, r)², which keeps Newton's
method from finding r again. That only rescales each step (Farrell, Birkisson and Funke,
"Deflation techniques for finding distinct solutions of nonlinear partial differential
equations", 2015; for McKean-Vlasov equations, Bicego, Kalise and Pavliotis,
arXiv:2406.11725). The distance d compares test functions, so it is blind to the symmetries.
"""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np

from ..._equations.model import Model, settling
from ..._inputs.arguments import Array
from ..._inputs.errors import AccuracyWarning, ConvergenceError
from ..._laws.fokker_planck.arguments import read_box, require_grid
from ..._laws.fokker_planck.density import Density
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..._laws.fokker_planck.tensor_grid import Grid, Level
from ..._laws.law import Law
from ..._laws.refinement import Unresolved
from .confirmation import MARGIN, Travels, checked_law, refine
from .neutral import Neutral
from .newton import Newton, solve_fitted, speed
from .spectrum import spectrum
from .starts import places

# The level of the grids that search and continuation use, on the line and in the plane.
COARSE = (3, 0)
# Laws on such grids that are nearer than this, as in `Neutral.apart`, are the same.
SAME = (1e-4, 3e-3)
# A law that moves at this share of its particles' speed is a wave, and no equilibrium.
TRAVELLING = 3e-3
# A step may move a test function by this much, and the last one by the second.
_LONGEST_STEP, _LAST_STEP = 3.0, 1e-4
_MOST_STEPS, _MOST_ROOTS = 16, 40
# The masses moved along an unstable mode. Just past a bifurcation the next law is near.
_MOVED = 0.5, 0.05
_NO_PROOF = " It was found by a search, which cannot prove that it has found every one."


def equilibria(model: Model, box: Any = None) -> list[Law]:
    """Return the invariant laws that a search finds, stable or not.

    Deflated Newton iteration is run on the Fokker-Planck equation on a grid. It starts
    around each place where the mean drift of a typical law vanishes, and along the unstable
    modes of each law that it finds. No search can prove that it has found them all.

    Parameters
    ----------
    model : Model
        In one or two dimensions, with no common noise and no use of the time.
    box : (low, high), or one for each coordinate, optional
        Where to search. A law that is found there is given all the room that it needs.

    Returns
    -------
    list of Law
        Sorted by mean, and then by variance. Laws that differ by a continuous symmetry,
        such as a rotation, are listed once. A conserved mean keeps the value at the
        centre of `box`, or else near the origin. `stability` says which laws are stable.

    Raises
    ------
    ConvergenceError
        If no grid holds the laws, as when their tails are heavy.

    Warns
    -----
    AccuracyWarning
        If a law was found on a coarse grid and could not be confirmed on finer ones, or
        if none was found.

    Examples
    --------
    >>> import mkvlib as mk
    >>> model = mk.Model(lambda x, mu: 0.1 - x**3 + mu.mean(), diffusion=0.6)
    >>> [round(float(law.mean()), 6) for law in mk.equilibria(model)]
    [-0.745888, -0.288696, 0.950263]
    """
    model = settling(model, "equilibria")
    require_grid(model, "equilibria", "Try invariant_law from several x0")
    try:
        roots, neutral = search(model, read_box(box, model))
    except Unresolved as error:
        raise ConvergenceError(f"{error} Try invariant_law from several x0.") from None
    if not (laws := confirmed_laws(model, roots, neutral)):
        message = (
            "The search found no invariant law. There may be none, or wells between which "
            "a particle hops too rarely for a grid. Try invariant_law from several x0."
        )
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return laws


def confirmed_laws(model: Model, roots: list[Density], neutral: Neutral) -> list[Law]:
    """Refine and check the `roots`, and return the distinct laws in order."""
    found: list[tuple[Density, Law]] = []
    for root in roots:
        try:
            refined = refine(model, root, neutral)
            gaps = [neutral.apart(refined.density, known) for known, _ in found]
            if min(gaps, default=math.inf) > SAME[0] + MARGIN * refined.error:
                law = checked_law(model, refined, "An invariant law", _NO_PROOF)
                found.append((refined.density, law))
        except Travels:
            continue
        except Unresolved as error:
            message = f"A law with its centre near {root.bulk[0]} is left out. {error}"
            if len(roots) == 1:
                raise ConvergenceError(message) from None
            warnings.warn(message, AccuracyWarning, stacklevel=3)
    return in_order([law for _, law in found])


def in_order(laws: list[Law]) -> list[Law]:
    """Sort by the means, and where they agree to the laws' accuracy, by the variances."""
    unit = SAME[0] * np.max([law.std() for law in laws] or [1], axis=0)
    origin = laws[0].mean() if laws else 0

    def key(law: Law) -> list[float]:
        return np.append(np.round((law.mean() - origin) / unit), law.var()).tolist()

    return sorted(laws, key=key)


def search(model: Model, box: Array | None) -> tuple[list[Density], Neutral]:
    """Return equilibria on coarse grids, and what is neutral about the model."""
    level = Level.of(COARSE[model.dim - 1])
    roots: list[Density] = []
    regions = places(model, box, level)
    neutral = Neutral.of(model, regions[0][0])
    for typical, starts in regions:
        operator = FokkerPlanck(model, typical.grid)
        known = [neutral.signature(root) for root in roots]
        is_nonlinear = bool(operator.reads(typical.w))
        while starts and len(known) < _MOST_ROOTS:
            if (w := _deflated_newton(operator, neutral, starts[0], known)) is None:
                starts.pop(0)
                continue
            known.append(neutral.signature(Density(typical.grid, w)))
            # A root that the edge of the box has made is gone once the grid fits.
            with suppress(Unresolved):
                root = solve_fitted(model, Density(typical.grid, w), neutral, level)
                is_new = all(
                    neutral.apart(root, r) > SAME[model.dim - 1] for r in roots
                )
                if is_new and speed(model, root) < TRAVELLING:
                    roots.append(root)
                    if not is_nonlinear:
                        break
                    starts += _along_unstable_modes(model, root, neutral, typical.grid)
    return roots, neutral


def _deflated_newton(
    operator: FokkerPlanck, neutral: Neutral, w: Array, known: list[Array]
) -> Array | None:
    """Return a root whose signature is none of those `known`, if this start leads to one."""
    grid, same = operator.grid, SAME[operator.model.dim - 1]
    tests = Density(grid, w).tests
    with suppress(Unresolved), np.errstate(all="ignore"):
        for _ in range(_MOST_STEPS):
            step = Newton(operator, neutral, w)(w)
            here = neutral.signature(Density(grid, w))
            gaps = here - np.reshape(known, (-1, len(here)))
            if not (size := np.abs(tests @ step).max()) > _LAST_STEP:
                is_new = np.isfinite(size) and (np.abs(gaps).max(axis=1) > same).all()
                return w + step if is_new else None
            nudge = _LAST_STEP / size
            slope = (neutral.signature(Density(grid, w + nudge * step)) - here) / nudge
            longest = _LONGEST_STEP / size
            w = w + step * np.clip(_deflation(gaps, slope), -longest, longest)
    return None


def _deflation(gaps: Array, slope: Array) -> float:
    """Return the factor on Newton's step, which changes each row of `gaps` at `slope`."""
    squares = (gaps**2).sum(axis=1)
    # The derivative, along the step, of the logarithm of Π (1 + 1/d²).
    growth = (-2 * (gaps @ slope) / (squares * (1 + squares))).sum()
    return 1 / (1 - growth)


def _along_unstable_modes(
    model: Model, root: Density, neutral: Neutral, grid: Grid
) -> list[Array]:
    """Return starts on both sides of `root`, along each mode by which it is unstable."""
    modes = spectrum(model, root, neutral, 1)
    return [
        Density(root.grid, root.w + sign * mass * v / np.abs(v).sum()).on(grid).w
        for v in modes.vectors.real.T[: modes.n_unstable]
        for mass in _MOVED
        for sign in (1, -1)
    ]
