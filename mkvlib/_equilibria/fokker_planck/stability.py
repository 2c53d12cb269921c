"""Linear stability of an invariant law: the spectrum of the linearised equation."""

import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.initial_condition import InitialCondition
from ..._equations.model import Model, settling
from ..._inputs.arguments import Array
from ..._inputs.errors import AccuracyWarning, ConvergenceError
from ..._inputs.printing import printable
from ..._laws.fokker_planck.arguments import require_grid
from ..._laws.fokker_planck.atoms import Atoms
from ..._laws.fokker_planck.density import Density, fitted
from ..._laws.fokker_planck.tensor_grid import Level
from ..._laws.refinement import Agreement, Refinement, Unresolved
from ..._storage import Stored
from .deflation import TRAVELLING
from .neutral import Neutral
from .newton import NoRoot, solve, speed
from .rest_points import Wells
from .spectrum import Spectrum, spectrum

# On the line and in the plane: the level of the first grid, and the number of stable
# eigenvalues sought.
_LEVEL, _COUNT = (3, 1), (8, 4)
# Later eigenvalues are listed for as long as they agree to this share.
_AGREEMENT = 1e-3
# The share by which two grids may differ about the first. In the plane a third is costly.
_REFINEMENTS = (
    Refinement(range(6), aim=1e-6, accepted=_AGREEMENT),
    Refinement(range(6), aim=1e-4, accepted=_AGREEMENT, costly=2),
)
# An eigenvalue near zero is judged as if it were this share of the particles' rate.
_SLOW = 0.01
# Each grid is wider than the last by this share, since a mode reaches further than the law.
_WIDER = 0.04
# The shifts of successive grids, against the particles' rate. The larger favours fast waves.
_SHIFTS = (1.0, 3.0)
# A law may be this far from an equilibrium, as a scheme's is, and a sample this many
# standard errors more.
_NEAR, _STANDARD_ERRORS = 0.05, 8
# At a bifurcation Newton's method fails, and a law that changes this slowly is taken as it is.
_AT_REST = 1e-4
# An eigenvalue below this share of the particles' rate is lost in the quotients' rounding.
_ROUNDING = 1e-8
_CHANGES = (
    "The rightmost eigenvalue changes with the grid, by {:.1g} of itself. The spectrum may "
    "be continuous, as when the drift is bounded, or a coefficient too rough."
)


class _Modes(NamedTuple):
    density: Density
    spectrum: Spectrum


@dataclass(frozen=True, eq=False)
class Stability(Stored):
    """The result of `stability`.

    Attributes
    ----------
    eigenvalues : ndarray
        The first few, rightmost first, each as often as it occurs. They are real numbers
        unless some are complex.
    neutral : int
        The number of zeros left out for symmetries and conserved quantities.
    error : float
        How far the first eigenvalue moved between the last two grids.
    method : str
        How they were computed.
    """

    eigenvalues: Array
    neutral: int
    error: float
    method: str

    @property
    def rate(self) -> float:
        """The exponential rate at which a small change decays: minus the first real part."""
        return float(-self.eigenvalues[0].real)

    @property
    def is_stable(self) -> bool:
        """Whether every small change decays, other than along a neutral mode."""
        return self.rate > 0

    def __repr__(self) -> str:
        values = ", ".join(
            f"{v:.6g}" if v.imag else f"{v.real:.6g}" for v in self.eigenvalues
        )
        return printable(
            f"<{'Stable' if self.is_stable else 'Unstable'}, with eigenvalues {values}, "
            f"and {self.neutral} neutral. {self.method}>"
        )


def stability(model: Model, law: Any) -> Stability:
    """Return the rightmost eigenvalues of the equation, linearised about an invariant `law`.

    The Fokker-Planck equation is put on a grid, and differentiated by difference
    quotients, so the response of the coefficients to the law is included. The grid is
    refined and widened until the first eigenvalue has about six digits, or four in the plane.
    If the grids grow too large three will do, and ``error`` says so.

    The zero eigenvalue of the total mass is left out. So are those of a continuous symmetry
    (a shift, a rotation or another affine map) and of a conserved mean or second moment,
    which are counted in ``neutral``. A symmetry that is only nearly exact gives a slow
    mode, which is listed.

    Parameters
    ----------
    model : Model
        In one or two dimensions, with no common noise and no use of the time.
    law : Law or SciPy distribution
        From `invariant_law` or `equilibria`, or as an ``x0`` is given. It need only be
        near an invariant law, which is then found.

    Returns
    -------
    Stability

    Raises
    ------
    ValueError
        If no invariant law is near `law`.
    ConvergenceError
        If the law has a heavy tail or no density, or if the spectrum is continuous.

    Warns
    -----
    AccuracyWarning
        If the first real part is too near zero to be sure of its sign.

    Examples
    --------
    >>> import mkvlib as mk
    >>> model = mk.models.Linear(lam=1.2, theta=0.4)
    >>> mk.stability(model, model.invariant()).eigenvalues[:3].round(5)
    array([-0.8, -2.4, -3.6])
    >>> model = mk.models.DoubleWell(sigma=0.7)
    >>> result = mk.stability(model, mk.invariant_law(model, x0=0))
    >>> result.is_stable, round(result.rate, 5)
    (False, -0.25194)
    """
    model = settling(model, "stability")
    require_grid(
        model, "stability", "Watch how simulate leaves the law, or returns to it"
    )
    atoms = Atoms(InitialCondition(law, model, "law"))
    try:
        found = _converged_spectrum(model, atoms)
    except Unresolved as cause:
        raise ConvergenceError(
            f"{cause} Watch the law's relaxation with simulate."
        ) from None
    (density, fine), gaps = found.fine, _moves(found.coarse, found.fine)
    is_confirmed = gaps <= _AGREEMENT * np.maximum(np.abs(fine.values), fine.rate)
    values = fine.values[np.logical_and.accumulate(is_confirmed)]
    error = max(float(gaps[0]), _ROUNDING * fine.rate)
    if abs(values[0].real) <= error:
        warnings.warn(
            f"The first eigenvalue, {values[0]:.2g}, has a real part within its error of "
            "zero, so is_stable is in doubt. The model is at a bifurcation, or a particle "
            "hops between wells very rarely.",
            AccuracyWarning,
            stacklevel=2,
        )
    method = (
        f"From the Fokker-Planck equation on {density.grid.label} nodes. Against a coarser "
        f"grid, the first eigenvalue moved by {error:.0e}. A mode of only a few cells could "
        "be missed."
    )
    is_real = np.abs(values.imag) <= np.maximum(
        gaps[: len(values)], _ROUNDING * fine.rate
    )
    values = values.real if is_real.all() else np.where(is_real, values.real, values)
    return Stability(values, fine.neutral, error, method)


def _converged_spectrum(model: Model, atoms: Atoms) -> Agreement[_Modes]:
    kind = model.dim - 1
    first, neutral = _first_density(model, atoms, Level.of(_LEVEL[kind]))

    def solve_finer(level: int, coarser: _Modes | None) -> _Modes:
        density = first
        if coarser:
            grid = coarser.density.grid.widened(_WIDER).refined()
            density = _equilibrium(model, coarser.density.on(grid), neutral, _NEAR)
        shift = _SHIFTS[level % 2]
        return _Modes(density, spectrum(model, density, neutral, _COUNT[kind], shift))

    def gap(coarse: _Modes, fine: _Modes) -> float:
        values, _, _, rate = fine.spectrum
        return _moves(coarse, fine)[0] / max(abs(values[0]), _SLOW * rate)

    return next(_REFINEMENTS[kind].agreements(solve_finer, gap, _CHANGES))


def _moves(coarse: _Modes, fine: _Modes) -> Array:
    """Return how far each eigenvalue of the finer grid is from one of the coarser."""
    return np.abs(fine.spectrum.values[:, None] - coarse.spectrum.values).min(axis=1)


def _first_density(model: Model, atoms: Atoms, level: Level) -> tuple[Density, Neutral]:
    given = atoms.on(atoms.grid(model.state_space, level))
    given.require_usable(model, NO_TIME)
    neutral = Neutral.of(model, given)
    near = _NEAR + _STANDARD_ERRORS / np.sqrt(atoms.sample_size)
    density = fitted(
        lambda grid: _equilibrium(model, atoms.on(grid), neutral, near),
        given.grid,
        level._replace(box=Wells.of(model, given).box),
    )
    return density, neutral


def _equilibrium(
    model: Model, given: Density, neutral: Neutral, near: float
) -> Density:
    with suppress(NoRoot):
        root = solve(model, given, neutral)
        if root.gap(given) <= near and speed(model, root) <= TRAVELLING:
            return root
    if speed(model, given) <= _AT_REST:
        return given
    raise ValueError(
        "law is not invariant for this model, nor near a law that is. Take it from "
        "invariant_law or equilibria, for the same model. If it is from there, a "
        "coefficient or a kernel jumps, which the grid cannot hold."
    )
