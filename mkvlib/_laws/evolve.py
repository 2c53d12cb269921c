"""The law of a scheme in one dimension, by iterating its transfer operator on a grid."""

from collections.abc import Container, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._equations.initial_condition import InitialCondition
from .._equations.measure import Measure
from .._equations.model import Model, require_model, require_one_law
from .._inputs.errors import ConvergenceError
from .._inputs.limits import require_within
from .._inputs.progress import tracked
from .._inputs.timegrid import TimeGrid
from .._schemes import Scheme, remedy, resolve_scheme
from .._schemes.scheme import require_even_steps
from .discrete import DiscreteLaw, weak_gap
from .fokker_planck.equation_law import equation_laws
from .law import Law
from .line.frozen import FrozenEquation
from .line.initial import initial_masses, require_usable, resolving
from .line.remeshing import Outgrown
from .line.thin_features import Survey, caveat
from .line.transfer import TransferOperator
from .refinement import ACCEPTED, LEVELS, Refinement, Unresolved, relative_distance

# On the two coarsest grids an overflow may be the grid's doing, and not the scheme's.
_REFINEMENT = Refinement(aim=ACCEPTED, trusted=2)
_SCAN_SIZE = 2**12  # points of a search for spikes, which then costs a step or two
# A run's law is compared at each early step, while it is rough, and then at intervals.
_EARLY_STEPS, _INTERVAL = 32, 8
_UNRESOLVED = (
    "By t={:.6g} the finest grids disagree about the law: it is too rough, rests on an "
    "unstable equilibrium, or has an exploding tail. {} Interacting particles need no grid."
)


def evolve_law(
    model: Model,
    x0: Any,
    *,
    h: float | None = None,
    t_end: float,
    save_at: ArrayLike | None = None,
    scheme: str | Scheme = "euler",
    t0: float = 0.0,
) -> list[Law]:
    r"""Return the law in time, with no sampling noise: the equation's, or with `h` a scheme's.

    Without `h`, the Fokker-Planck equation is solved by the method of lines, on the line
    or in the plane. Grids are refined until the means of smooth functions agree to about
    10⁻⁵ on the line and 10⁻⁴ in the plane. The finer is returned, and is often a digit or
    two better. Each law's ``method`` has its error.

    With `h` the model must be in one dimension. The default scheme's law is :math:`\mu_k` in
    :math:`X_{k+1} = X_k + h\,b(X_k, \mu_k) + \sigma(X_k, \mu_k)\,\Delta W_k`. The grid
    follows the law, and is refined until halving its spacing changes it by less than 0.2%
    of its width. That is checked for a few smooth moments at every saved time, but in W₂
    only at the last and at the one whose density is roughest. A feature smaller than
    that, such as a faint ripple, is not checked. Tails that hold less than 10⁻¹⁴ of the
    mass and variance are dropped, even if a steep drift would make them explode.

    Parameters
    ----------
    model : Model
    x0 : array_like, SciPy distribution or Law
        A point, several points of equal mass, or a law with a finite variance.
    h, t_end, save_at, scheme, t0
        As in `simulate`. Without `h`, any time can be saved, and `scheme` is not used.

    Returns
    -------
    list of Law
        One for each distinct time in `save_at`, in increasing order.

    Raises
    ------
    ConvergenceError
        If the law overflows, or no grid resolves it.

    Examples
    --------
    >>> import mkvlib as mk
    >>> model = mk.Model(lambda x, mu: -1.2 * x + 0.4 * mu.mean(), diffusion=1.0)
    >>> (law,) = mk.evolve_law(model, 6.0, h=0.1, t_end=1)
    >>> print(f"{law.mean():.6f} {6 * 0.92**10:.6f}")
    2.606331 2.606331
    >>> (law,) = mk.evolve_law(model, 6.0, t_end=1)
    >>> print(f"{law.mean():.5f}")  # 6 exp(-0.8)
    2.69597
    """
    if h is None:
        return equation_laws(model, x0, t0, t_end, save_at)
    require_model(model)
    require_one_law(model, "evolve_law", "Follow particles with simulate")
    if model.dim > 1:
        raise ValueError(
            f"evolve_law with h needs a model with dim=1, not {model.dim}. Let a large "
            "cloud from simulate stand in for the law. In the plane, h=None gives the "
            "equation's own."
        )
    start, grid = InitialCondition(x0, model), TimeGrid(h, t_end, t0)
    method = resolve_scheme(scheme)
    if not fits_grid(model, method):
        raise ValueError(
            f"scheme={method.name!r} has a memory that no grid on this domain holds. Let "
            "a large cloud from simulate stand in for the law."
        )
    indices, times = grid.locate(grid.t_end if save_at is None else save_at)
    laws = _refined(model, start, grid, method, set(indices.tolist()))
    text = f"The law of the {method.name} scheme with h={grid.h:g}"
    return [
        Law(law, f"{text} at t={t:g}, on a grid. {caveat(_SCAN_SIZE)}")
        for law, t in zip(laws, times, strict=True)
    ]


def _refined(
    model: Model,
    start: InitialCondition,
    grid: TimeGrid,
    scheme: Scheme,
    saved: set[int],
) -> list[DiscreteLaw]:
    """Return the laws at the `saved` steps, from the finer of two grids that agree."""
    steps = max(saved) + 1

    def solve(level: int, _: object) -> list[DiscreteLaw]:
        kept: list[DiscreteLaw] = []
        laws = islice(walk(model, start, grid, scheme, level, saved), steps)
        for k, law in enumerate(tracked(laws, steps, None)):
            if k in saved:
                size = 2 * len(law.x) * len(saved)
                require_within("stored_values", size, "Give save_at fewer times")
                kept.append(law)
        return kept

    try:
        return next(_REFINEMENT.agreements(solve, _largest_gap))[1]
    except Unresolved:
        raise ConvergenceError(
            _UNRESOLVED.format(grid.time(steps - 1), remedy(scheme, model))
        ) from None


def grid_measures(
    model: Model, start: InitialCondition, grid: TimeGrid, scheme: Scheme
) -> Iterator[Measure]:
    """Yield the scheme's law at each time, checked against a grid with half the nodes.

    Unlike a `Refinement` it cannot wait for the end, since a run is using the laws. When
    the two differ, finer grids start again from time zero and catch up.
    """
    done = 0
    for level in LEVELS[1:-1]:
        walks = (walk(model, start, grid, scheme, k, ()) for k in (level - 1, level))
        try:
            for coarse, fine in islice(zip(*walks, strict=True), done, None):
                due = done < _EARLY_STEPS or done % _INTERVAL == 0
                if due and not _moment_gap(coarse, fine) <= ACCEPTED:
                    break
                yield fine.measure(grid.time(done))
                done += 1
            else:
                return
        except ConvergenceError:
            if level > _REFINEMENT.trusted:
                raise
    raise ConvergenceError(_UNRESOLVED.format(grid.time(done), remedy(scheme, model)))


def walk(
    model: Model,
    start: InitialCondition,
    grid: TimeGrid,
    scheme: Scheme,
    level: int,
    dense_at: Container[int],
) -> Iterator[DiscreteLaw]:
    """Yield the law at each time, with an accurate density at the steps `dense_at`."""
    require_even_steps(scheme, grid)
    with np.errstate(all="ignore"):
        law = initial_masses(start, level)
        require_usable(equation := FrozenEquation(model, law, grid.t0), scheme)
        survey = Survey(equation, _SCAN_SIZE)
        state = law = resolving(law, level, survey.foci)
    operator = TransferOperator(model, scheme, level, survey)
    is_ranked = False
    for k in range(grid.n_steps):
        yield law
        # Quantiles need the density itself, where smooth averages do not.
        is_ranked = is_ranked or "ranks" in equation.mu.reads
        dense = k + 1 in dense_at or is_ranked
        equation, h = FrozenEquation(model, law, grid.time(k)), grid.step(k)
        try:
            with np.errstate(all="ignore"):
                survey.update(equation)
                state = operator.advance(state, equation.mu, h, dense, first=k == 0)
                law = operator.position(state, equation.mu, h, dense)
        except Outgrown as error:
            raise ConvergenceError(f"{error} {remedy(scheme, model)}") from None
    yield law


def fits_grid(model: Model, scheme: Scheme) -> bool:
    """Say whether the scheme's law is that of a Markov chain on the line."""
    # A wall mirrors only the sum of the two half kicks, so they cannot be told apart.
    is_mirrored = scheme.uses_previous_increment and model.state_space.has_walls
    return model.dim == 1 and not (scheme.init or is_mirrored)


@np.errstate(all="ignore")
def _moment_gap(coarse: DiscreteLaw, fine: DiscreteLaw) -> float:
    """Compare the standard deviations too, which are the first to feel a tail explode."""
    spread = abs(coarse.std - fine.std) / max(fine.std, fine.resolution)
    return float(np.max([weak_gap(coarse, fine), spread]))


def _largest_gap(coarse: list[DiscreteLaw], fine: list[DiscreteLaw]) -> float:
    """W₂ costs several steps, so take it only where interpolation is most in doubt."""
    # Fourth differences of the masses measure the error of a cubic between them.
    roughest = int(np.argmax([np.abs(np.diff(law.w, 4)).sum() for law in fine]))
    distances = [
        relative_distance(coarse[k], fine[k]) for k in {roughest, len(fine) - 1}
    ]
    return float(np.max([*map(_moment_gap, coarse, fine), *distances]))
