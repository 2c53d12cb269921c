"""Estimate an expectation under the invariant law, to a requested tolerance.

The method is Monte Carlo over time averages of particle systems. This file puts its parts
in order: `relaxation`, `tails`, `plain` or `multilevel`, and a check by another method.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._equations.initial_condition import InitialCondition
from .._equations.model import Model, require_arguments, settling
from .._equations.probing import Reading, probe_measure, require_pointwise
from .._equilibria.invariant_law import invariant_law
from .._inputs.arguments import Array, Seed, generator, positive
from .._inputs.errors import AccuracyWarning, ConvergenceError, DivergenceError
from .._particles.executors import require_executor
from .._schemes import Scheme, remedy, resolve_scheme
from .._schemes.scheme import require_suited
from .budget import Budget
from .estimate import Estimate
from .levels import NotFiniteError, Runner, Sampler, values_of
from .multilevel import Multilevel
from .orders import ObservedOrder, failures
from .plain import Plain
from .relaxation import find_equilibrium
from .tails import survey_tails

_MOST_HALVINGS = 6  # of the coarsest step, after runs that diverged
_ROUGHNESS = 4  # the factor by which a forecast of the multilevel cost can be too high
# The smallest system doubles after a divergence, up to this, since small ones swing more.
_LARGEST_FIRST_SYSTEM = 64
_SLIGHT_WORK = 6e7  # a second or two: not worth the choice of a cleverer method
_ON_A_GRID = {
    1: "invariant_law(model, x0=x0).expect(f) needs no particles. ",
    2: "invariant_law(model, x0=x0, method='grid').expect(f) needs no particles. ",
}


def stationary_expectation(
    model: Model,
    f: Callable[[Array], Any],
    x0: Any,
    *,
    tolerance: float,
    rng: Seed = None,
    scheme: str | Scheme = "euler",
    other_starts: ArrayLike | None = None,
    max_work: float = 2e9,
    progress: bool | None = None,
    executor: Executor | None = None,
    method: Literal["plain", "multilevel"] | None = None,
) -> Estimate:
    r"""Estimate :math:`\int f\,d\pi`, where π is the equation's invariant law.

    1. A particle system runs from `x0` until it rests. Others start far from it, on the
       same noise, and must merge with it. That gives a stable step, the relaxation time,
       and a rough sample of π from which all later runs start.
    2. Coupled runs compare the step h with 2h, and N particles with their two halves.
       They measure the bias of each, and its order. The orders are expected to be the
       scheme's in h, and one in 1/N. Until the data confirm that, the error bar allows
       for a slower order.
    3. Part of the tolerance is set aside for the two biases. Replicas are then added
       until three standard errors of the average fit in the rest.
    4. On the line, the result is compared with the integral against `invariant_law`.
       Otherwise the space is searched for wells that the particles never visited.

    Parameters
    ----------
    model : Model
    f : callable
        Maps points ``(..., N, d)`` to one number each, ``(..., N)`` or ``(..., N, 1)``.
        It must have a finite variance under π.
    x0 : point, points or SciPy distribution
        Where the search for the equilibrium begins.
    tolerance : float
        The absolute error allowed.
    method : {"plain", "multilevel"}, optional
        The plain method makes one run, with h and N chosen so that each bias is below a
        quarter of the tolerance. Halving the tolerance takes up to eight times the work,
        or sixteen with ``mu.interact``. The multilevel method corrects a cheap run by
        differences between finer ones, and takes about four times the work. By default
        short pilot runs pick the cheaper method.
    other_starts : array_like, shape (k, d), optional
        Where the distant systems start: to keep them inside the model's domain, or to try
        a place where you suspect another equilibrium.
    max_work : float
        The most particle-steps to take. With ``mu.interact``, each pair counts as one.
    rng, scheme, progress, executor
        As in `simulate`. The search always uses Euler-Maruyama, in this process.

    Returns
    -------
    Estimate

    Raises
    ------
    ConvergenceError
        If the systems do not merge, or their law oscillates. Merging proves nothing: the
        test can miss an equilibrium that no start leads to, or a very near phase
        transition. Also if the grid's law gives another value, or if f, or what the
        coefficients average, is too heavy-tailed.
    ValueError
        If the pilots predict more than `max_work`, in which case it names a tolerance
        within reach, or if a run would pass ``mkvlib.limits``.

    Warns
    -----
    AccuracyWarning
        If a measured order is slower than expected, a tail is nearly too heavy, or
        particles released in another well stay there.

    Examples
    --------
    >>> import mkvlib as mk
    >>> estimate = mk.stationary_expectation(
    ...     mk.models.Linear(), lambda x: x**2, 6.0, tolerance=0.02, rng=0
    ... )
    >>> abs(estimate.value - 1 / 2.4) < estimate.error <= 0.02
    True
    """
    model = settling(model, "stationary_expectation")
    tolerance = positive("tolerance", tolerance)
    source = generator(rng)
    if method not in (None, "plain", "multilevel"):
        raise ValueError(
            f"method must be 'plain', 'multilevel' or None, not {method!r:.60}."
        )
    if executor is not None:
        require_executor(executor)
    start, rule = InitialCondition(x0, model), resolve_scheme(scheme)
    others = None if other_starts is None else _other_starts(other_starts, model)
    reading = _probe(model, require_arguments("f", f, "x"), rule, start, source)
    on_grid = _ON_A_GRID.get(model.dim, "")
    budget = Budget(positive("max_work", max_work), reading.is_pairwise, on_grid)
    found, search = find_equilibrium(model, start, others, budget, source)
    # Pairs make small systems cheap, but an average such as a covariance needs a few.
    smallest = (
        4 * max(model.dim, 2) if reading.averaged or not budget.is_pairwise else 2
    )

    runner = Runner(model, f, rule, found, reading.reads_quantiles)
    sampler = partial(
        Sampler, budget=budget, rng=source, executor=executor, progress=progress
    )
    estimate, doubts, runner = _without_divergence(
        runner, lambda r: sampler(r, tolerance=tolerance), smallest, method
    )
    if not _is_confirmed_by_grid(model, f, x0, estimate, tolerance):
        search.warn_of_other_wells(runner.found.step, stacklevel=2)
    if doubts:
        warnings.warn(doubts, AccuracyWarning, stacklevel=2)
    return estimate


def _without_divergence(
    runner: Runner,
    sampler_of: Callable[[Runner], Sampler],
    smallest: int,
    method: str | None,
) -> tuple[Estimate, str, Runner]:
    """Return the estimate, any doubts about it, and the runner whose step was stable."""
    for _ in range(_MOST_HALVINGS):
        sampler, step = sampler_of(runner), runner.found.step
        try:
            doubts = survey_tails(sampler, smallest)
            estimate, orders = _estimate(sampler, smallest, method)
        except DivergenceError:
            runner = replace(runner, found=replace(runner.found, step=step / 2))
            smallest *= 2 if smallest < _LARGEST_FIRST_SYSTEM else 1
            continue
        if failed := failures(orders, sampler.tolerance):
            doubts += f"{failed}The error bar allows for that order, if it persists."
        return estimate, doubts.strip(), runner
    advice = remedy(runner.scheme, runner.model)
    raise ConvergenceError(
        f"Runs from near the equilibrium still diverge at h={step:.3g}. "
        + advice.replace("Try a smaller h", "Guard any root or logarithm")
    )


def _other_starts(points: ArrayLike, model: Model) -> Array:
    given = InitialCondition(points, model, "other_starts")
    if given.laws:
        raise TypeError("other_starts must be points, not a distribution.")
    return given.points.reshape(-1, model.dim)


def _is_confirmed_by_grid(
    model: Model,
    f: Callable[[Array], Any],
    x0: Any,
    estimate: Estimate,
    tolerance: float,
) -> bool:
    """On the line, integrate f against the grid's law too. Refuse if the two disagree."""
    if model.dim > 1:
        return False
    try:
        law = invariant_law(model, x0=x0)
        values = values_of(f, law.points[None])[0]
    except (ConvergenceError, ValueError):  # particles can serve where no grid does
        return False
    exact = law.weights @ values
    # Second differences bound the error of the quadrature, as at a jump of f.
    quadrature = np.abs(law.weights[1:-1]) @ np.abs(np.diff(values, 2))
    if abs(estimate.value - exact) > max(tolerance, 2 * estimate.error) + quadrature:
        raise ConvergenceError(
            f"The particles give {estimate.value:.4g} ± {estimate.error:.2g}, but the "
            f"invariant density gives {exact:.4g}. It may have a well or a tail that they "
            "visit too rarely. Use invariant_law(model, x0=x0).expect(f)."
        )
    return True


def _probe(
    model: Model,
    f: Callable[[Array], Any],
    scheme: Scheme,
    start: InitialCondition,
    rng: Any,
) -> Reading:
    """Refuse slips in the model and f before any work, and see how mu is read."""
    # Three axes of different lengths expose a function that indexes the wrong one.
    x = start.sample((model.dim + 1) * (model.dim + 2), rng)
    x = x.reshape(model.dim + 1, -1, model.dim)
    with suppress(NotFiniteError):
        values_of(f, x)
    require_suited(scheme, model, x, 0.0)
    require_pointwise(model, x, probe_measure(x, 0.0))
    return Reading(model, x)


def _estimate(
    sampler: Sampler, smallest: int, method: str | None
) -> tuple[Estimate, tuple[ObservedOrder, ObservedOrder]]:
    """Use `method`, or else the plain one unless the multilevel one should cost less."""
    tolerance = sampler.tolerance
    if method != "multilevel":
        plain, budget, most_work = Plain(sampler, smallest), sampler.budget, None

        def forecast(tolerance: float) -> float:
            return Multilevel(sampler, smallest, tolerance).forecast(plain.variance)

        if method is None:
            least = min(plain.cost(tolerance), forecast(tolerance) / _ROUGHNESS)
            if least > budget.left:
                budget.refuse(tolerance, lambda t: min(plain.cost(t), forecast(t)))
            most_work = min(max(_SLIGHT_WORK, forecast(tolerance)), budget.left)
        if estimate := plain.estimate(tolerance, most_work):
            return estimate, plain.orders
    levels = Multilevel(sampler, smallest, tolerance)
    return levels.estimate(), levels.orders
