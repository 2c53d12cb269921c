"""The invariant law of an equation, or of a scheme."""

from typing import Any

from .._equations.initial_condition import InitialCondition
from .._equations.model import Model, settling
from .._inputs.arguments import Seed, count, generator, positive
from .._laws.joint import cloud_of
from .._laws.law import Law
from .._laws.line.scheme_law import fits_grid
from .._schemes import EULER, Scheme, resolve_scheme
from .fokker_planck.plane import asks_for_plane, planar_law
from .line.solver import LineSolver
from .particles.cloud import stationary_cloud


def invariant_law(
    model: Model,
    h: float | None = None,
    x0: Any = 0.0,
    *,
    scheme: str | Scheme = "euler",
    rng: Seed = None,
    cloud_size: int | None = None,
    method: str | None = None,
    box: Any = None,
) -> Law:
    r"""Return the invariant law π that `x0` reaches: the equation's, or with `h` a scheme's.

    In one dimension there is no sampling noise. The law is followed in time from `x0`
    until it nearly rests, by pseudo-transient continuation. With the measure frozen at μ,
    the equation's stationary density is its normalised speed measure,
    :math:`\sigma^{-2} \exp \int 2b/\sigma^2`, and a scheme's is the stationary vector of
    its transfer operator. Damped Picard iteration replaces μ by that law until the two
    agree, while conserved moments and the symmetries of the model and `x0` are kept.

    In more dimensions a cloud of particles stands in for the law. Without `h`, its step
    is halved until the bias, measured against twice the step, is below the sampling error.

    In the plane, ``method="grid"`` gives the equation's law as a density, with no sampling
    noise. The Fokker-Planck equation is followed in time on a coarse grid, and then solved
    by Newton's method on finer ones until two agree to about six digits.

    Each is then checked by another route: under the generator, or one step of the
    scheme, test functions of every coordinate must not change on average, within the
    grid's error or the cloud's standard error. A law that fails is refined or refused.

    Parameters
    ----------
    model : Model
        Its coefficients must not use the time, and it must have no common noise.
    h : float, optional
        The step of the scheme.
    x0 : array_like, SciPy distribution, list or Law
        The initial condition, which chooses among several invariant laws. An unstable one
        is reached only by symmetry: the double well from ``x0=0`` gives its symmetric law.
    scheme : str or Scheme
        As in `simulate`. It matters only with `h`.
    rng, cloud_size : optional
        Used only for a cloud, which has 10,000 particles by default, or 500 with a
        pairwise kernel.
    method : "grid", optional
        Asks for a grid in the plane, without `h`. One dimension always has a grid.
    box : one (low, high) for each coordinate, optional
        What the grid in the plane covers. By default it is found.

    Returns
    -------
    Law
        Its ``method`` says how it was computed, how well it passed the check, and in one
        dimension how thin a spike in the coefficients could have been missed.

    Raises
    ------
    ConvergenceError
        If `x0` reaches no invariant law of finite variance, is split between regions that
        the noise does not join, or leads to a law that no grid resolves; or if a
        cloud oscillates, or one of its coordinates has not settled.

    Warns
    -----
    AccuracyWarning
        If particles released in a well away from a cloud stay there, or escape; or if a
        grid in the plane cannot hold all the wells.

    Notes
    -----
    With a drift that grows faster than linearly, Euler-Maruyama strictly has no
    invariant law, since a path that strays far enough explodes. If less than 10⁻⁸ of
    the mass and variance strays in a step, the law of the rest is returned. Otherwise
    it is an error, as for the double well at h = 0.2, where ``scheme="split-step"`` works.

    On the line, a mean drift or an asymmetry below 10⁻¹⁰ of the coefficients' size is
    taken for rounding, or below 10⁻⁵ if they are in single precision. Among
    separate invariant laws, a scheme gets the one beside that which the equation reaches.
    A model that turns with its circle has its law up to a rotation, but a bump that
    travels round for ever is refused. The search for wells around a cloud can miss one
    whose basin is small for its distance. A statistic that relaxes far more
    slowly than the particles do can be off by many sampling errors: try a second start.

    Examples
    --------
    >>> import mkvlib as mk
    >>> model = mk.Model(lambda x, mu: -1.2 * x + 0.4 * mu.mean(), diffusion=1.0)
    >>> exact, euler = mk.invariant_law(model), mk.invariant_law(model, h=0.01)
    >>> print(f"{mk.wasserstein(exact, euler):.5f}")
    0.00195
    >>> print(f"{mk.invariant_law(mk.models.DoubleWell(), x0=-1).mean():.6f}")
    -0.794674
    """
    model = settling(model, "invariant_law")
    if asks_for_plane(model, h, method, box):
        return planar_law(model, x0, box)
    start, rule = InitialCondition(x0, model), resolve_scheme(scheme)
    h, rule = (None, EULER) if h is None else (positive("h", h), rule)
    source = generator(rng)
    size = None if cloud_size is None else count("cloud_size", cloud_size, least=100)
    if fits_grid(model, rule):
        solution = LineSolver(model, start).solve(h, rule)
        return Law(solution.law, solution.method)
    cloud = stationary_cloud(model, start, h, rule, size, source)
    size = len(cloud.points)
    steps = (
        f"the {rule.name} scheme with h={h:g}"
        if h
        else f"Heun steps of {cloud.h:.3g}, whose measured bias is {cloud.bias:.1f} of the "
        "sampling error"
    )
    return Law(
        cloud_of(cloud.points, model.state_space),
        f"A cloud of {size} particles stands in for the invariant law. It was run to "
        f"t={cloud.time:.3g} by {steps}. Under {'one step' if h else 'the generator'}, test "
        f"functions balance within {cloud.verdict.score:.1f} standard errors."
        + " For a density with no sampling noise, use method='grid'."
        * (model.dim == 2 and not h),
        model.domain,
    )
