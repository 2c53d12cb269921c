"""An initial condition in one dimension, as a law on a grid.

Points stay atoms. A density is sampled by inversion, x = F⁻¹(Φ(z)), with the trapezoid
rule in the normal score z. Where that leaves too few nodes (round a whole circle, in a
valley between modes, at a spike of the coefficients) F is differenced over cells instead.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._equations.domain import Domain
from ..._equations.initial_condition import InitialCondition
from ..._inputs.arguments import Array
from ..._inputs.distributions import Distribution
from ..._inputs.limits import require_within
from ..circular import wrapped_cdf
from ..discrete import DiscreteLaw, cell_density
from ..interpolant import Chart
from ..law import Law, form_of
from .stretching import Focus, Stretching, finest_scale, spacing
from .transfer import even_rule

# The share of the variance that the last nodes of a density may hold, and that the far
# half of a table of atoms may. More, and what lies beyond them would show.
_LAST_SHARE, _FAR_SHARE = 1e-7, 1e-4
_LAST_SCORE = 13  # a tail of 1e-38, beyond which no variance may be left
# Quantiles that move this many times as far as two nodes before and after cross a valley.
_VALLEY = 1.5
_FILLED = 0.9  # the share of a circle from which a law's two tails meet
# Cells of the distribution function: in a turn at level 0, and for each node elsewhere.
_TURN_CELLS, _CELLS_PER_NODE = 256, 8
_NODES_PER_FOCUS = 4  # with fewer, the trapezoid rule gets a spike's area wrong


def initial_masses(start: InitialCondition, level: int) -> DiscreteLaw:
    domain = start.space.axis()
    if not start.laws:
        x, counts = np.unique(start.points, return_counts=True)
        return DiscreteLaw(x, counts / counts.sum(), domain)
    given: Distribution = start.laws[0].on_line()
    if isinstance(given.law, Law) and form_of(given.law).domain == domain:
        return form_of(given.law)
    if given.lattice:
        x, w = given.lattice.x, given.lattice.w
        law = DiscreteLaw(x, w / w.sum(), domain)
    else:
        law = _at_scores(given, domain, level)
    if not domain.is_periodic:
        _require_variance(given, law)
    law = law.trimmed()
    if not law.is_density:
        return law
    if _fills_a_circle(law):
        return _on_a_turn(wrapped_cdf(given, domain), domain, _TURN_CELLS << level)
    return _across_valleys(given, law, level)


def _at_scores(given: Distribution, domain: Domain, level: int) -> DiscreteLaw:
    """Return quantiles at evenly spaced normal scores, which reach far into any tail."""
    from scipy.special import ndtr

    z, w = even_rule(spacing(level), _LAST_SCORE)
    tail, x = ndtr(-np.abs(z)), np.full(len(z), np.nan)
    for upper in False, True:
        trusted = ((z > 0) == upper) & (tail > 2.0 ** -given.depth(upper))
        x[trusted] = given.quantiles(tail[trusted], upper)
    return _density(x[np.isfinite(x)], w[np.isfinite(x)], domain)


def resolving(law: DiscreteLaw, level: int, foci: list[Focus]) -> DiscreteLaw:
    """Return `law`, with further nodes at the `foci` if it has a density and too few."""
    if not (misses(law, foci) and law.interpolant.has_density):
        return law
    period = law.domain.width
    if _fills_a_circle(law):
        cells = period / finest_scale(law.scale, foci) / spacing(level)
        return _on_a_turn(law.interpolant.cdf, law.domain, math.ceil(cells))

    def cdf(x: Array) -> Array:
        turns = np.floor(x / period) if law.domain.is_periodic else 0
        return turns + law.interpolant.cdf(
            law.domain.fold(x) if law.domain.is_periodic else x
        )

    return _in_cells(cdf, law, level, foci)


def misses(law: DiscreteLaw, foci: list[Focus]) -> bool:
    """Say whether the law passes over a focus, with few nodes within its scale."""
    for centre, scale in foci:
        offsets = law.domain.shortest(law.x - centre)
        near = np.count_nonzero(np.abs(offsets) < scale)
        if offsets.min() < 0 < offsets.max() and near < _NODES_PER_FOCUS:
            return True
    return False


def _fills_a_circle(law: DiscreteLaw) -> bool:
    """Say whether the law leaves less than a tenth of a circle free."""
    return law.domain.is_periodic and np.ptp(law.x) >= law.domain.width * _FILLED


def _on_a_turn(
    cdf: Callable[[Array], Array], circle: Domain, cells: int
) -> DiscreteLaw:
    require_within("stored_values", cells, "Use particles from simulate")
    faces = np.linspace(0, circle.width, cells + 1)
    return cell_density((faces[:-1] + faces[1:]) / 2, np.diff(cdf(faces)), circle)


def _across_valleys(given: Distribution, law: DiscreteLaw, level: int) -> DiscreteLaw:
    """Take cells of the line instead, if the quantiles leap from one mode to the next."""
    gaps = np.diff(law.x)
    # Quantiles that crowd at an edge grow as quickly, but their gaps are small.
    around = np.maximum(gaps[:-4], gaps[4:]).clip(spacing(level) * law.scale / 2)
    has_valley = (gaps[2:-2] > _VALLEY * around).any() and hasattr(given.law, "cdf")
    return _in_cells(given.cdf, law, level, []) if has_valley else law


def _in_cells(
    cdf: Callable[[Array], Array], law: DiscreteLaw, level: int, foci: list[Focus]
) -> DiscreteLaw:
    stretching = Stretching.around([Focus(law.location, law.scale), *foci])
    x = stretching.nodes(law.x.min(), law.x.max(), spacing(level) / _CELLS_PER_NODE / 2)
    return _density(x[1:-1:2], np.diff(cdf(x[::2])).clip(0), law.domain)


def _density(x: Array, w: Array, domain: Domain) -> DiscreteLaw:
    x = domain.nearest(x) if domain.walls else x
    return DiscreteLaw(x, w / w.sum(), domain, Chart(x))


def _require_variance(given: Distribution, law: DiscreteLaw) -> None:
    shares = law.w * (law.x - given.median) ** 2
    if given.lattice:  # a heavy tail's atoms have been cut off, so judge its far half
        is_far = np.abs(law.x - given.median) > np.ptp(law.x) / 2
        excess = bool(given.lattice.missed) * shares[is_far].sum() / _FAR_SHARE
    else:
        excess = (shares[0] + shares[-1]) / _LAST_SHARE
    if excess > shares.sum():
        raise ValueError(
            f"{given.name} has no finite variance, or a tail too heavy for a grid: "
            "start from a law with lighter tails."
        )
