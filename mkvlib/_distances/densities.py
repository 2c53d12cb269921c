"""The distance from a density in the plane, by an exact transport between atoms.

Each density is replaced by the images of one lattice of normal scores under its
Knothe-Rosenblatt map. Near laws get near atoms, so a shift or a stretch is measured exactly
however small it is, where a fixed lattice would add an error of its own spacing. A distance
below that spacing is otherwise only an upper bound, and the marginals give a lower one.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._equations.domain import Space
from .._equations.measure import Measure
from .._inputs.arguments import Array
from .._inputs.distributions import Distribution
from .._inputs.errors import AccuracyWarning
from .._inputs.limits import limits
from .._laws.fokker_planck.grid_law import PlanarDensity
from .._laws.law import Law, form_of
from .transport import transport_distance

# Scores reach this far, which leaves out 3e-6 of the mass.
_REACH = 5.0
# Scores along an axis, against another density and against a sample: a second or two each.
_SCORES, _LEAST_SCORES = (45, 81), 5
# Atoms add their spread to the distance in squares, so at this many spreads they add 3%.
_RESOLVED, _ACCURACY = 4, 0.03
# A distance below this share of the atoms' spread is zero, to the laws' own accuracy.
_ZERO = 1e-3
# That of a uniform law on a cell, as a share of its side squared.
_UNIFORM_VARIANCE = 1 / 12


def is_density(given: Any) -> bool:
    return isinstance(given, Law) and isinstance(form_of(given), PlanarDensity)


def density_distance(
    laws: list[Any], p: float, space: Space, on_line: Callable[..., float]
) -> float:
    """Return Wₚ between two planar `laws`: densities, Gaussians or at most one sample."""
    size = max((len(law.points) for law in laws if isinstance(law, Measure)), default=0)
    most = limits.transport_entries / size if size else limits.transport_entries**0.5
    scores = np.linspace(
        -_REACH,
        _REACH,
        max(_LEAST_SCORES, min(_SCORES[size > 0], math.isqrt(int(most)))),
    )
    (a, spread), (b, other_spread) = (_atoms(law, scores, space) for law in laws)
    distance = transport_distance(a, b, p, space, "a.rvs({n}), b.rvs({n})")
    spread = math.hypot(spread, other_spread)
    gaps = [
        on_line(*(_marginal(law, k) for law in laws), p, space.axis(k)) for k in (0, 1)
    ]
    lower = np.linalg.norm(gaps, p if p >= 2 else np.inf)
    distance = max(distance, float(lower))
    if (
        _ZERO * spread < distance < _RESOLVED * spread
        and lower < (1 - _ACCURACY) * distance
    ):
        warnings.warn(
            f"The distance is too small for the atoms that stand in for a density: it is at "
            f"least {lower:.3g}, and about {distance:.3g} or less. The distance between "
            "marginals, from law.marginal(k), is exact.",
            AccuracyWarning,
            stacklevel=3,
        )
    return distance


def _atoms(law: Any, scores: Array, space: Space) -> tuple[Measure, float]:
    """Return atoms for a law, and the root mean square distance of its mass from them."""
    from scipy.special import ndtr

    if isinstance(law, Measure):
        return law, 0.0
    z = np.stack(np.meshgrid(scores, scores, indexing="ij"), axis=-1)
    if isinstance(law, Distribution) and law.gaussian:
        # A triangular root of the covariance is the same map for a Gaussian.
        x = law.gaussian[0] + z @ _cholesky(law.gaussian[1]).T
    else:
        x = form_of(law).quantiles(ndtr(scores))
    squares = (z * z).sum(axis=-1)
    w = np.exp(-squares / 2) * (squares <= _REACH**2)
    sides = sum((side**2).sum(axis=-1) for side in np.gradient(x, axis=(0, 1)))
    spread = math.sqrt(np.average(sides, weights=w) * _UNIFORM_VARIANCE)
    return Measure(space.fold(x[w > 0]), w[w > 0]), spread


def _cholesky(covariance: Array) -> Array:
    """NumPy's refuses a singular matrix."""
    (first, cross), (_, second) = covariance
    slope = cross / first if first else 0.0
    return np.array(
        [[first**0.5, 0], [slope * first**0.5, max(second - slope * cross, 0) ** 0.5]]
    )


def _marginal(law: Any, k: int) -> Any:
    from scipy import stats

    if isinstance(law, Measure):
        return Measure(law.points[:, k], law.weights)
    if isinstance(law, Distribution) and law.gaussian:
        mean, variance = law.gaussian[0][k], law.gaussian[1][k, k]
        return stats.norm(mean, math.sqrt(variance)) if variance else mean
    return law.marginal(k)
