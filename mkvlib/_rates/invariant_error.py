"""The distance between the invariant laws of a scheme and of its equation."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._equations.initial_condition import InitialCondition
from .._equations.model import Model, settling
from .._equations.probing import Reading
from .._equilibria.line.solver import LineSolver
from .._equilibria.particles.cloud import stationary_cloud
from .._equilibria.particles.cloud_check import cloud_verdict
from .._inputs.arguments import Array, Seed, count, generator
from .._inputs.errors import AccuracyWarning
from .._laws.line.distance import distance
from .._laws.line.scheme_law import fits_grid
from .._particles.executors import share_out
from .._particles.loop import State
from .._particles.simulate import simulate_pair
from .._schemes import EULER, Scheme, resolve_scheme
from .rate import Rate, fit_points, watch_fall

# The reference's step is this much finer, and then takes a few percent off the error.
_REFINEMENT = 16
_CLOUD, _PAIRWISE_CLOUD = 256, 64  # particles in a cloud, by default
_FEWEST_STEPS, _MOST_DOUBLINGS = 8, 6  # of a run, in the search for a gap that is level
_PROBED = 8  # particles, on which to see whether the coefficients sum over pairs
_RESOLVED = 0.1  # the share of an error that may be the grids' own
# The rounding in a distance between laws on grids, as a share of their width.
_GRID_ROUNDING = 1e-7
# A gap has levelled off if it grows by less than this factor over half a run. Clouds
# have parted if their mean-square gap is this share of their variance.
_LEVEL, _PARTED = 1.1, 0.1
# An imbalance of this many standard errors is no chance.
_GROSS = 8


def invariant_error(
    model: Model,
    *,
    steps: ArrayLike,
    x0: Any = 0.0,
    scheme: str | Scheme = "euler",
    rng: Seed = None,
    n_particles: int | None = None,
    replicas: int = 8,
    executor: Executor | None = None,
) -> Rate:
    r"""Measure :math:`W_2(\hat\pi_h, \pi)` against the step h.

    In one dimension both laws come from `invariant_law`, with no sampling noise.

    In more dimensions the distance between two independent clouds would be mostly
    noise. So clouds with steps h and h/16 run to equilibrium on the same Brownian paths,
    and the error is the root-mean-square gap between paired particles. That is an upper
    bound on W₂ between their laws, and can fall more slowly than W₂ does.

    Parameters
    ----------
    model : Model
    steps : array_like
        At least three values of h.
    x0, scheme
        As in `invariant_law`.
    rng, n_particles, replicas : optional
        Used only in two or more dimensions: the seed, the size of a cloud (256 by
        default, or 64 with a pairwise kernel), and the number of independent clouds.
    executor : concurrent.futures.Executor, optional
        Shares out the steps in one dimension, and the replicas in more.

    Returns
    -------
    Rate
        Its ``note`` says what was measured.

    Warns
    -----
    AccuracyWarning
        If the grid's own error or sampling noise drowns the error, or if shared noise
        does not keep the clouds together, or if the errors do not fall.

    Examples
    --------
    >>> import mkvlib as mk
    >>> rate = mk.invariant_error(mk.models.Linear(), steps=[0.01, 0.02, 0.04])
    >>> print(rate.errors.round(5), round(rate.slope, 1))
    [0.00195 0.00391 0.00789] 1.0
    """
    model = settling(model, "invariant_error")
    hs, method = fit_points("steps", steps), resolve_scheme(scheme)
    size = None if n_particles is None else count("n_particles", n_particles)
    copies, source = count("replicas", replicas, least=2), generator(rng)
    start = InitialCondition(x0, model)
    if fits_grid(model, method):
        rate, is_resolved = _on_grids(model, hs, start, method, executor)
        return watch_fall(rate) if is_resolved else rate
    return watch_fall(
        _by_clouds(model, hs, start, method, size, copies, source, executor)
    )


def _on_grids(
    model: Model,
    hs: Array,
    start: InitialCondition,
    scheme: Scheme,
    executor: Executor | None,
) -> tuple[Rate, bool]:
    solver = LineSolver(model, start)
    # A dict can travel to an executor's workers, which functools.cache cannot.
    exact_laws = {1: solver.solve(None, EULER)}

    def measure(h: float) -> tuple[float, bool]:
        """Return the error, and whether it stands clear of the grid's own."""
        for level in 1, 2:
            if level not in exact_laws:
                exact_laws[level] = solver.solve(None, EULER, level)
            exact, stepped = exact_laws[level], solver.solve(h, scheme, level)
            error = distance(stepped.law, exact.law)
            # Halving the spacing cuts a grid's error at least fourfold.
            rough = distance(stepped.coarser, exact.coarser)
            if (
                abs(rough - error) / 3 + _GRID_ROUNDING * exact.law.std
                < _RESOLVED * error
            ):
                return error, True
        return error, False

    errors, resolved = zip(*share_out(measure, hs, executor), strict=True)
    drowned = [f"{h:g}" for h in hs[~np.array(resolved)]]
    note = "Both laws are computed on grids, with no sampling noise."
    if drowned:
        problem = (
            f"At h = {', '.join(drowned)} the error is too small to tell from the "
            "grid's own, so the slope means nothing. The scheme may have no bias here."
        )
        warnings.warn(f"{problem} Try larger steps.", AccuracyWarning, stacklevel=3)
        note += f" {problem}"
    rate = Rate.from_errors(hs, errors, quantity="W₂ error", variable="h", note=note)
    return rate, not drowned


def _by_clouds(
    model: Model,
    hs: Array,
    start: InitialCondition,
    scheme: Scheme,
    size: int | None,
    replicas: int,
    rng: np.random.Generator,
    executor: Executor | None,
) -> Rate:
    with np.errstate(all="ignore"):
        size = size or _default_size(model, start, rng)
        cloud = stationary_cloud(model, start, hs.min(), scheme, None, rng)
    points = rng.choice(cloud.points, (replicas, size))
    ends: dict[float, Array] = {}

    def squared_gaps(h: float, time: float) -> Array:
        """Return each replica's mean-square gap, in each quarter of a run."""
        steps = 4 * max(2, math.ceil(time / 4 / h))
        run = simulate_pair(
            model,
            points,
            h=h,
            y_h=h / _REFINEMENT,
            t_end=steps * h,
            scheme=scheme,
            rng=rng,
            executor=executor,
            observe=lambda x, y: (
                (model.state_space.gap(x, y) ** 2).sum(axis=-1).mean(axis=-1)
            ),
        )
        ends[h] = run.final.reshape(2, -1, model.dim)
        return np.asarray(run.observed)[1:].reshape(4, -1, replicas).mean(axis=1)

    time, is_level = _time_to_level(squared_gaps, hs.max(), cloud.time / 4)
    samples = np.transpose([squared_gaps(h, time)[2:].mean(axis=0) for h in hs])
    apart = samples.mean(axis=0).min() > _PARTED * cloud.points.var(axis=0).sum()
    if apart or not is_level:
        warnings.warn(
            "Shared noise does not keep the clouds together, so their gap says little "
            "about W₂. Use smaller steps, if the model contracts.",
            AccuracyWarning,
            stacklevel=3,
        )
    if not apart:
        _warn_of_another_equation(model, ends[hs.max()][0], ends[hs.min()][1], rng)
    return Rate.from_samples(
        hs,
        samples,
        root=True,
        quantity="upper bound on the W₂ error",
        variable="h",
        note=(
            f"The root-mean-square gap at equilibrium between clouds of {size} particles "
            f"with steps h and h/{_REFINEMENT}, on shared noise. Pairing by noise can "
            "only overstate W₂; the reference's own step takes a few percent off."
        ),
    )


def _default_size(
    model: Model, start: InitialCondition, rng: np.random.Generator
) -> int:
    is_pairwise = Reading(model, start.sample(_PROBED, rng)).is_pairwise
    return _PAIRWISE_CLOUD if is_pairwise else _CLOUD


def _time_to_level(
    squared_gaps: Callable[[float, float], Array], h: float, guess: float
) -> tuple[float, bool]:
    """Return how long a gap that starts at zero takes to level off, and whether it has."""
    for time in max(guess, _FEWEST_STEPS * h) * 2.0 ** np.arange(_MOST_DOUBLINGS):
        _, early, _, late = squared_gaps(h, time).mean(axis=1)
        if late <= _LEVEL * early:
            return time, True
    return time, False


def _warn_of_another_equation(
    model: Model, coarsest: Array, finest: Array, rng: np.random.Generator
) -> None:
    """The reference is the scheme itself, so no gap shows that it solves the wrong equation.

    Under the generator, the finest step's cloud must do far better than the coarsest's.
    """
    with np.errstate(all="ignore"):
        coarse, fine = (
            cloud_verdict(model, State(x), rng, still=np.ptp(x, axis=0) == 0).score
            for x in (coarsest, finest)
        )
    if fine > max(_GROSS, coarse / 2):
        warnings.warn(
            "The errors against the equation do not fall: at the smallest step the cloud "
            f"still misses the equation's balance by {fine:.0f} standard errors. The scheme "
            "may solve another equation, or the clouds need a larger n_particles.",
            AccuracyWarning,
            stacklevel=4,
        )
