"""The invariant law that an initial condition reaches, on a grid in the plane.

Newton's method alone would land on any equilibrium, stable or not. So the law is followed in
time on a coarse grid, and Newton's method takes over only when a stable equilibrium is
near, or when the law has come to rest on an unstable one, as a symmetry can make it.
"""

from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np

from ..._equations.clock import NO_TIME
from ..._equations.initial_condition import InitialCondition
from ..._equations.model import Model
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..._laws.fokker_planck.arguments import read_box, require_grid
from ..._laws.fokker_planck.atoms import Atoms
from ..._laws.fokker_planck.density import Density
from ..._laws.fokker_planck.method_of_lines import Flow
from ..._laws.fokker_planck.operator import FokkerPlanck
from ..._laws.fokker_planck.pilot import scout
from ..._laws.fokker_planck.tensor_grid import Level
from ..._laws.law import Law
from ..._laws.moments import swing
from ..._laws.refinement import Unresolved
from .confirmation import Travels, checked_law, refine
from .neutral import Neutral
from .newton import Newton, NoRoot, solve, solve_fitted
from .spectrum import Spectrum, spectrum

# Gaps, as in `Density.gap`. Within the first, a stable equilibrium is taken to attract
# the law. Within the second, the law has reached an equilibrium, stable or not.
_NEAR, _REACHED = 0.02, 1e-6
# A swing is undamped if it is within this share of that in the window before.
_UNDAMPED = 0.02
# A smaller swing, in standard deviations, may be the coarse grid's error.
_LEAST_SWING = 1e-3
# Each window doubles the time, so these reach 10^15 times that of the pilot.
_MOST_WINDOWS, _MOST_STEPS = 50, 5000
# The mass that may lie outside the user's box.
_CUT_OFF = 1e-5
# Following the law only has to find the right equilibrium, so three digits will do.
_COARSE = Level.of(0)._replace(tail=1e-5)
_OSCILLATES = (
    "The law oscillates, with little or no damping, so x0 reaches no invariant law in the "
    "time followed. evolve_law with h=None shows the oscillation, equilibria finds the "
    "invariant laws, and stability says whether one attracts."
)


def asks_for_plane(model: Model, h: Any, method: Any, box: Any) -> bool:
    """Check the arguments of `invariant_law` that choose the grid in the plane."""
    if method not in (None, "grid"):
        raise ValueError(f'method must be "grid" or None, not {method!r:.60}.')
    is_planar = method == "grid" and model.dim > 1
    if box is not None and not is_planar:
        raise ValueError('box is used only in the plane, with method="grid".')
    if is_planar:
        require_grid(
            model, 'method="grid"', "Leave it out, and a cloud stands in for the law"
        )
    if is_planar and h is not None:
        raise ValueError(
            'In the plane, method="grid" gives the law of the equation and not of a '
            "scheme. Leave out h, or leave out method for a cloud."
        )
    return is_planar


def planar_law(model: Model, x0: Any, box: Any) -> Law:
    box = read_box(box, model)
    try:
        atoms = Atoms(InitialCondition(x0, model))
        density, neutral, modes = _settle(model, atoms, _COARSE._replace(box=box))
        if box is not None:
            _require_inside(density, box)
        found = refine(model, density, neutral, box)
        is_unstable = modes is not None and modes.n_unstable
        more = " It is unstable: only a symmetry of x0 keeps it." if is_unstable else ""
        return checked_law(model, found, "The invariant law of the equation", more)
    except Travels:
        raise ConvergenceError(_OSCILLATES) from None
    except Unresolved as error:
        raise ConvergenceError(
            f"{error} A cloud needs no grid: leave out method='grid' and box."
        ) from None


def _settle(
    model: Model, atoms: Atoms, level: Level
) -> tuple[Density, Neutral, Spectrum | None]:
    """Follow the law over windows that each double the time, and try Newton after each."""
    pilot = scout(model, atoms, NO_TIME)
    start = atoms.on(pilot.grid(model, atoms, level, np.zeros(model.dim, dtype=bool)))
    flow = Flow(model, atoms, pilot, NO_TIME, level)
    steps, amplitude = islice(flow.steps(), _MOST_STEPS), 0.0
    if not FokkerPlanck(model, flow.density.grid).reads(flow.density.w):
        # The equation is linear, and has one invariant law: it need not be followed.
        neutral = Neutral.of(model, flow.density).holding(start)
        return solve_fitted(model, flow.density, neutral, flow.level), neutral, None
    for _ in range(_MOST_WINDOWS):
        neutral = Neutral.of(model, flow.density).holding(start)
        until, trail = 2 * flow.time, []
        while flow.time < until and next(steps, False) is None:
            trail.append(flow.density)
        if root := _root_nearby(model, flow.density, neutral):
            modes = spectrum(model, root, neutral, 1)
            if not modes.n_unstable or root.gap(flow.density) < _REACHED:
                return root, neutral, modes
            # Long implicit steps would damp the mode by which the law should leave.
            flow.max_step = 1 / (4 * abs(modes.values[0]))
        last, amplitude = amplitude, _amplitude(trail)
        if flow.time < until or (last and abs(amplitude / last - 1) < _UNDAMPED):
            break
    if amplitude:
        raise Travels
    raise NoRoot(f"The law has not come to rest by t={flow.time:.3g}.")


def _amplitude(trail: list[Density]) -> float:
    """Return how far a mean or a deviation swings, if one goes back and forth, or else zero."""
    if not trail:
        return 0.0
    # The widest of the laws is much the same in each window, if they repeat.
    centres, widths = np.array([density.bulk for density in trail]).swapaxes(0, 1)
    width = widths.max(axis=0)
    columns = [widths / width]
    for k, axis in enumerate(trail[0].grid.axes):
        if axis.domain.is_periodic:
            columns.append([[d.w @ d.grid.wave(k).real] for d in trail])
        else:
            columns.append(centres[:, [k]] / width[k])
    amplitude = swing(np.hstack(columns))
    return amplitude if amplitude > _LEAST_SWING else 0.0


def _root_nearby(model: Model, density: Density, neutral: Neutral) -> Density | None:
    """Return the equilibrium, if Newton's first step is short and all but reaches it."""
    grid, w = density.grid, density.w
    guess = Density(grid, w + Newton(FokkerPlanck(model, grid), neutral, w)(w))
    if (gap := density.gap(guess)) < _NEAR:
        with suppress(NoRoot):
            root = solve(model, guess, neutral)
            # If later steps add much to the first, they may have left for another root.
            return root if root.gap(guess) < gap / 4 + _REACHED else None
    return None


def _require_inside(density: Density, box: Array) -> None:
    for k, axis in enumerate(density.grid.axes):
        is_outside = (axis.nodes < box[k, 0]) | (axis.nodes > box[k, 1])
        mass = abs(density.marginal(k) @ is_outside) * (not axis.domain.is_periodic)
        if mass > _CUT_OFF:
            raise ValueError(
                f"box cuts off a mass of {mass:.0e} in coordinate {k}, where the law "
                f"needs ({axis.low:.6g}, {axis.high:.6g}). Widen it, or leave it out."
            )
