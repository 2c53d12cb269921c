"""The law in time, with no sampling noise: a scheme's on the line, or the equation's."""

from typing import Any

from numpy.typing import ArrayLike

from .._equations.initial_condition import InitialCondition
from .._equations.model import Model, require_model, require_one_law
from .._inputs.timegrid import TimeGrid
from .._schemes import Scheme, resolve_scheme
from .fokker_planck.equation_law import equation_laws
from .law import Law
from .line.scheme_law import fits_grid, scheme_laws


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
    return scheme_laws(model, start, grid, method, save_at)
