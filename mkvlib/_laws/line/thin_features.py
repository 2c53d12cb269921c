"""The search for spikes in the drift or the noise that could fall between a grid's nodes.

The coefficients are sampled far more finely than on any solver's grid. A spike is an
outlier from their running median, as in Hampel's filter, so a jump, a kink or a smooth
bump is none: every grid sees those. Each spike becomes a focus of the grids. No scan is
sure to find every spike, so `caveat` says what it could have missed.
"""

import math
from functools import cached_property

import numpy as np

from ..._equations.domain import Domain
from ..._inputs.arguments import Array
from ..._inputs.errors import ConvergenceError
from ..discrete import point_mass
from .frozen import FrozenEquation
from .singular_points import singular_points
from .stretching import Focus, Stretching

_REACH = 1e4  # of a scan that no wall ends, in scales of the law
# The median's windows, as shares of a scan. The first is four cells of the coarsest grid,
# and the second finds a low spike on a steep slope.
_WINDOWS = (0.02, 0.002)
# A spike matters if it would change the log-density by this much, were it a window wide.
_LEAST_EFFECT = 1e-5
# A scan about a point of x0 is this many local lengths wide, which makes a spike there
# thin and still visible. At most so many points get one.
_AROUND_X0, _MOST_POINTS = 3000, 4
_MOST_SPIKES = 64  # each adds some hundreds of nodes
# A scan is repeated when the law has moved or grown by this many scales, or after so many
# updates, since the coefficients may change with the time.
_MOVED, _MOST_UPDATES = 3, 64


class Survey:
    """The spikes at the initial condition, and around a law as it moves on.

    Each scan has `size` points.
    """

    def __init__(self, initial: FrozenEquation, size: int) -> None:
        self.size, self._at_x0 = size, []
        for x in initial.law.x if len(initial.law.x) <= _MOST_POINTS else []:
            around = Focus(x, _AROUND_X0 * initial.local_length(x))
            self._at_x0 += _spikes(initial, around, size)[:1]
        self._rescan(initial)

    @property
    def foci(self) -> list[Focus]:
        return [*self._found, *self._at_x0]

    @cached_property
    def zeros(self) -> Array:
        """The points near the law at which the noise vanishes."""
        if self._scanned.model.has_constant_noise:
            return np.empty(0)
        return singular_points(self._scanned, self._scanned.law.location)

    def update(self, equation: FrozenEquation) -> None:
        """Scan again if the last scan is out of date. A spike may move with the law."""
        old, law = self._scanned, equation.law
        moved = abs(
            float(law.domain.shortest(np.array(law.location - old.law.location)))
        )
        least, most = sorted([old.length, law.scale or old.length])
        self._updates += 1
        is_stale = max(moved, most) > _MOVED * least
        if self._found or is_stale or self._updates > _MOST_UPDATES:
            self._rescan(equation)

    def _rescan(self, equation: FrozenEquation) -> None:
        law = equation.law
        found = _spikes(equation, Focus(law.location, equation.length), self.size)
        reach = np.abs(law.offsets[law.significant()]).max()
        if (
            found[_MOST_SPIKES:]
            and abs(found[_MOST_SPIKES].centre - law.location) < reach
        ):
            raise ConvergenceError(
                f"The coefficients have over {_MOST_SPIKES} thin spikes where the law "
                "lies, which is too rough for a grid. Use particles from simulate."
            )
        self._found, self._scanned, self._updates = found[:_MOST_SPIKES], equation, 0
        vars(self).pop("zeros", None)


def caveat(size: int) -> str:
    """Say what scans of `size` points could have missed: a spike between two of them."""
    share = _MOVED * 2 * math.asinh(_REACH) / size
    return (
        "Away from x0, a spike in the coefficients could have been missed if it is "
        f"thinner than {share:.0e} of the law's width, or of its distance from the law."
    )


def _spikes(equation: FrozenEquation, around: Focus, size: int) -> list[Focus]:
    """Return a focus for each spike that a scan finds, nearest first."""
    x, atom = _scan(equation.domain, around, size), math.nan
    if "pairs" in equation.reads:
        # A kernel has its features at each node of the law. One atom, a little off the
        # law's middle, shows them only once.
        atom = equation.law.probes()[3]
        equation = FrozenEquation(
            equation.model, point_mass(atom, equation.domain), equation.mu.t
        )
    marked = 1 + np.flatnonzero(_outliers(x, equation(x))[1:-1])
    # A well's drift crosses its median in the middle, so marks a few points apart are one.
    runs = np.split(marked, 1 + np.flatnonzero(np.diff(marked) > 4))
    spans = [x[[run[0] - 1, run[-1] + 1]] for run in runs if run.size]
    foci = [
        Focus(span.mean(), np.ptp(span) / 4).rounded()
        for span in spans
        if not span[0] <= atom <= span[1]
    ]
    return sorted(foci, key=lambda focus: abs(focus.centre - around.centre))


def _scan(domain: Domain, around: Focus, size: int) -> Array:
    reach = _REACH * around.scale if math.isinf(domain.width) else domain.width
    if domain.is_periodic:  # each angle is then well inside the scan once
        ends = around.centre + np.array([-reach, reach]) * 3 / 4
    else:
        ends = domain.nearest(around.centre + np.array([-reach, reach]))
    first, last = Stretching([around]).u(ends)
    return Stretching([around]).position(np.linspace(first, last, size))


def _outliers(x: Array, values: Array) -> Array:
    """Mark where b or σ² is farther from its median than it ordinarily moves in a window."""
    from scipy.ndimage import median_filter

    marked, values = np.zeros(len(x), bool), np.nan_to_num(values, posinf=0, neginf=0)
    for row, is_drift in zip(values, (True, False), strict=True):
        steps = np.diff(row, append=row[-1])
        if steps.min() >= 0 or steps.max() <= 0:  # it is its own running median
            continue
        for share in _WINDOWS:
            window = int(share * len(x)) | 1
            excess = np.abs(row - median_filter(row, window, mode="nearest"))
            effect = excess * window * np.gradient(x) if is_drift else excess
            matters = effect > _LEAST_EFFECT * values[1]
            usual = window * median_filter(np.abs(steps), window, mode="nearest")
            marked |= matters & (excess > usual)
    return marked
