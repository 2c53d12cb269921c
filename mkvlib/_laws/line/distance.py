"""W₂ between two laws on grids, by a fixed quadrature of their quantiles.

It is quick enough for a refinement loop, where the adaptive rule of `wasserstein` is not.
"""

import numpy as np

from mkvlib._equations.scales import ratio

from ..circular import Lift, circle_distance
from ..discrete import DiscreteLaw

# Normal scores out to a tail of 3e-14, or on a circle knots.
_SCORES = np.arange(0.005, 7.5, 0.01)
_KNOTS = 512


def distance(a: DiscreteLaw, b: DiscreteLaw) -> float:
    from scipy.special import ndtr

    if a.domain.is_periodic:
        lifts = Lift.of_masses(a, _KNOTS), Lift.of_masses(b, _KNOTS)
        return circle_distance(*lifts, a.domain.width, 2)
    p, q = a.interpolant, b.interpolant
    tail, mass = ndtr(-_SCORES), np.exp(-(_SCORES**2) / 2)
    gaps = (p.ppf(tail) - q.ppf(tail)) ** 2 + (p.isf(tail) - q.isf(tail)) ** 2
    return float(np.sqrt(gaps @ mass / (2 * mass.sum())))


def relative_distance(coarse: DiscreteLaw, fine: DiscreteLaw) -> float:
    """Return W₂ in standard deviations of `fine`."""
    return float(ratio(distance(coarse, fine), max(fine.std, fine.resolution)))
