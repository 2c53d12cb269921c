"""The first grid for a law, in any units: from a few particles, run for a short time.

The time is the longest over which Euler's scheme passes a test by step doubling.
The particles only place the grid, so their noise reaches no result.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._equations.domain import Space
from ..._equations.measure import trusted_measure
from ..._equations.model import Model
from ..._equations.scales import location, ratio, rounding, scale
from ..._inputs.arguments import Array
from ..refinement import Unresolved
from .atoms import Atoms
from .axis import Axis
from .tensor_grid import Grid, Level

# The pilot has this many particles and Euler steps. It may run for as long as one double
# step differs from two single ones by less than this share of the particles' spread.
_PILOT_SIZE, _PILOT_STEPS, _PILOT_ERROR = 64, 8, 0.2
# Its time is searched for in so many factors of four each way, which spans 10^±48.
_MOST_SCALINGS = 80
# A normal tail is negligible at level 0 after this many mean deviations.
_REACH = 7.5
# The least size of a grid spans this many mean deviations.
_SPAN = 14
# A point needs this many cells each way, to be interpolated with no mirror.
_MARGIN = 5
# A kick may cross this share of a bounded domain, and a spread must be this many roundings.
_LONGEST_KICK, _LEAST_ROUNDINGS = 1 / 8, 1024


class Pilot(NamedTuple):
    """A few particles over a short time, which give the first grid its units."""

    time: float
    path: Array  # (steps, particles, d)

    def grid(self, model: Model, atoms: Atoms, level: Level, moves: Array) -> Grid:
        """Return a grid that holds the initial condition and the pilot's path."""
        space = model.state_space
        spreads = scale(self.path, space=space)
        if (is_flat := spreads[-1] <= _LEAST_ROUNDINGS * rounding(self.path[-1])).any():
            raise Unresolved(
                f"Coordinate {is_flat.argmax()} stays at one point: the noise does not "
                "reach it at first order, or too little for its digits, so no grid holds it."
            )
        centres = np.where(moves, atoms.mean, location(self.path, space=space))
        cells = _SPAN * spreads[-1] / level.least_size
        low = np.vstack([atoms.low - _MARGIN * cells, centres - _REACH * spreads])
        high = np.vstack([atoms.high + _MARGIN * cells, centres + _REACH * spreads])
        ends = map(_even_about, atoms.mean, low.min(axis=0), high.max(axis=0))
        return Grid(
            tuple(
                Axis.covering(space.axis(k), *pair, cells[k], level.least_size)
                for k, pair in enumerate(ends)
            )
        )


def _even_about(mean: float, low: float, high: float) -> tuple[float, float]:
    """Centre a box on the initial mean if that costs little, which keeps a symmetry."""
    near, far = sorted([mean - low, high - mean])
    return (mean - far, mean + far) if far < 2 * near else (low, high)


def _trusted_path(
    model: Model, x: Array, t0: float, h: float, noise: Array
) -> Array | None:
    """Return Euler's path, unless its step is too long for the drift or for the domain."""
    path, errors, space = [x], [], model.state_space
    for k, dw in enumerate(math.sqrt(h) * noise):
        x = path[-1]
        mu = trusted_measure(x, t0 + k * h, space, is_law=True)
        drift, kick = h * model.drift(x, mu), model.noise(x, mu, dw)
        path.append(space.fold(x + drift + kick))
        if not np.isfinite(path[-1]).all() or _crosses(kick, space):
            return None
        if k % 2 == 0:  # what one double step would add to this one
            doubled = drift + model.noise(x, mu, math.sqrt(h) * noise[k + 1])
        else:
            errors.append(np.abs(drift + kick - doubled).mean(axis=0))
    spread = scale(path[-1], space=space) + _LEAST_ROUNDINGS * rounding(path[-1])
    if ratio(np.array(errors), spread).max() <= _PILOT_ERROR:
        return np.array(path)
    return None


def _crosses(kick: Array, space: Space) -> bool:
    sizes = np.abs(kick).mean(axis=0)
    return any(sizes[k] > _LONGEST_KICK * axis.width for k, axis in enumerate(space))


@np.errstate(all="ignore")
def scout(model: Model, atoms: Atoms, t0: float, longest: float = math.inf) -> Pilot:
    """Return the pilot with the longest time that can be trusted, up to `longest`."""
    x = atoms.sample(_PILOT_SIZE, np.random.default_rng(0))
    shape = _PILOT_STEPS, _PILOT_SIZE // 2, model.n_motions
    noise = np.random.default_rng(0).standard_normal(shape)
    noise = np.concatenate([noise, -noise], axis=1)  # antithetic, to keep a symmetry
    time, best, has_failed = longest if longest < math.inf else 1.0, None, False
    for _ in range(_MOST_SCALINGS):
        path = _trusted_path(model, x, t0, time / _PILOT_STEPS, noise)
        best = best if path is None else Pilot(time, path)
        has_failed |= path is None
        if best and (has_failed or time >= longest):
            return best
        time *= 1 / 4 if has_failed else 4
    if best and (best.path == x).all():
        raise Unresolved(
            f"Neither drift nor noise moves the law from {x[0]}, so no grid holds it. "
            "Start elsewhere, by x0 or by a box."
        )
    raise Unresolved(
        "Nothing holds the law together: it spreads or travels for ever."
        if best
        else "The coefficients are not finite where the law starts, or not smooth, as √x at 0."
    )
