"""The bifurcation diagram of a family of models."""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..._equations.model import Model, require_arguments, settling
from ..._inputs.arguments import number
from ..._inputs.errors import AccuracyWarning, ConvergenceError
from ..._inputs.printing import printable
from ..._inputs.progress import tracked
from ..._laws.fokker_planck.arguments import require_grid
from ..._laws.fokker_planck.density import Density
from ..._laws.fokker_planck.grid_law import as_law
from ..._laws.law import Law
from ..._laws.refinement import Unresolved
from ..._storage import Data, Stored, packed, without
from .branches import Explorer, Node, crossings
from .continuation import Family, Special
from .deflation import SAME, confirmed_laws, in_order, search
from .neutral import Neutral

# The shares of the range at which equilibria are searched for, on the line and in the
# plane. The first is at no round number, where a model may have a symmetry of its own.
_SEARCHED = ((0.519, 0.0, 1.0, 0.263, 0.757), (0.519, 0.0, 1.0))
# A parameter within this share of the range of a bifurcation is taken to be at it.
_AT_BIFURCATION = 1e-7
# Newton's steps return to the same few parameters, whose models are kept.
_RECENT_MODELS = 8


@dataclass(frozen=True, eq=False)
class Bifurcation(Stored):
    """A point of a `BifurcationDiagram` at which the stability changes.

    Attributes
    ----------
    kind : str
        ``"fold"`` where a branch turns back, ``"branch"`` where branches cross, and
        ``"hopf"`` where a pair of complex eigenvalues crosses the imaginary axis.
    parameter, error : float
        Where it is, and how far that moved between the last two grids.
    law : Law
        The invariant law there.
    frequency : float
        At a Hopf point the pair's imaginary part, and otherwise zero.
    """

    kind: str
    parameter: float
    error: float
    law: Law
    frequency: float

    def __repr__(self) -> str:
        frequency = f", with frequency {self.frequency:.6g}" * (self.kind == "hopf")
        return printable(f"<{self.kind} at {self.parameter:.7g}{frequency}>")


class BifurcationDiagram(Stored):
    """The result of `bifurcation_diagram`.

    Attributes
    ----------
    low, high : float
        The range of the parameter.
    bifurcations : list of Bifurcation
        In order of the parameter.
    failures : list of str
        Where a branch or a search was given up, and why.
    method : str
        How it was computed.
    """

    def __init__(self, models: "_Models", explorer: Explorer) -> None:
        self._models, self._anchor = models, explorer.family.anchor
        self._branches = [branch for branch in explorer.branches if len(branch) > 1]
        self.low, self.high = models.low, models.high
        specials = sorted(explorer.specials, key=lambda special: special.point.u[-1])
        self.bifurcations = [_bifurcation(models, special) for special in specials]
        self._special_densities = [special.point.density for special in specials]
        self.failures = [
            f"At {models.parameter(share):.6g}: {error}"
            for share, error in explorer.failures
        ]
        searched = sorted(map(models.parameter, _SEARCHED[explorer.family.dim - 1]))
        self.method = (
            "By pseudo-arclength continuation of the Fokker-Planck equation, from searches "
            f"at {', '.join(f'{p:.4g}' for p in searched)}. A search cannot prove that it "
            "has found every branch."
        )

    def __repr__(self) -> str:
        found = (
            ", ".join(repr(point)[1:-1] for point in self.bifurcations)
            or "no bifurcation"
        )
        notes = " ".join([self.method, *self.failures])
        return printable(
            f"<Diagram from {self.low:g} to {self.high:g}: {found}. {notes}>"
        )

    def _to_data(self) -> Data:
        family = self._models.family
        own = "_models", "_branches", "_special_densities", "_anchor"
        return without(vars(self), *own) | {
            "family": family if isinstance(family, bytes) else packed(family),
            "branches": [list(map(tuple, branch)) for branch in self._branches],
            "singular": self._special_densities,
            "anchor": self._anchor,
        }

    def _from_data(self, data: Data) -> None:
        # The family is unpacked only by `at`, so the rest opens even where it cannot be.
        self._models = _Models(data.pop("family"), data["low"], data["high"])
        self._branches = [
            [Node(*node) for node in branch] for branch in data.pop("branches")
        ]
        self._special_densities, self._anchor = data.pop("singular"), data.pop("anchor")
        vars(self).update(data)

    def at(self, p: float) -> list[Law]:
        """Return the laws on the branches at the parameter `p`, as `equilibria` does."""
        if not self.low <= (p := number("p", p)) <= self.high:
            raise ValueError(
                f"p must be from {self.low:g} to {self.high:g}, not {p:g}."
            )
        width = self.high - self.low
        model, share = self._models.at(p), (p - self.low) / width
        roots = [
            Density(near.grid.moved_to(model.state_space), near.w)
            for near in crossings(self._branches, share)
        ]
        if not roots:
            return []
        neutral, singular = Neutral.of(model, roots[0]).holding(self._anchor), []
        # Newton's method is singular at a fold or a branch point: use the stored law.
        for point, density in zip(
            self.bifurcations, self._special_densities, strict=True
        ):
            if (
                point.kind != "hopf"
                and abs(point.parameter - p) <= _AT_BIFURCATION * width
            ):
                roots = [
                    root for root in roots if neutral.apart(density, root) > SAME[1]
                ]
                singular.append(point.law)
        return in_order(singular + confirmed_laws(model, roots, neutral))

    def plot(self, f: Callable[[Any], Any] | None = None, ax: Any = None) -> Any:
        """Draw the mean of `f` against the parameter, and return the axes.

        Stable branches are solid, unstable ones dashed, and bifurcations marked. `f` is as
        in `Law.expect`, with one value for each point. A complex mean is drawn as its
        modulus. By default `f` is the first coordinate, or on a circle exp(i × angle).
        """
        # The one import against the order of the layers, made only when it is called.
        from ...showing._diagram import draw_diagram

        domain = self._anchor.grid.axes[0].domain
        label = (
            "mean of f" if f else "order parameter" if domain.is_periodic else "mean"
        )
        curves = [
            (
                np.array([self._models.parameter(node.share) for node in branch]),
                np.array([_height(node.density, f) for node in branch]),
                np.array([node.is_stable for node in branch[1:]]),
            )
            for branch in self._branches
        ]
        marks = [
            (point.kind, point.parameter, _height(density, f))
            for point, density in zip(
                self.bifurcations, self._special_densities, strict=True
            )
        ]
        return draw_diagram(curves, marks, label, ax)


def bifurcation_diagram(
    family: Callable[[float], Model],
    low: float,
    high: float,
    *,
    progress: bool | None = None,
) -> BifurcationDiagram:
    """Return the branches of invariant laws of ``family(p)``, for p from `low` to `high`.

    `equilibria` is run at both ends and at three parameters between, or at one in the
    plane. Each law is followed by pseudo-arclength continuation, round folds, and on to
    the branches that cross its own. The rightmost eigenvalues give the stability at each
    step, and the bifurcations. A branch that touches no other, and exists at none of the
    searched parameters, is missed. Periodic laws are not followed: see `evolve_law`.

    Parameters
    ----------
    family : callable
        Returns a `Model`, as `equilibria` takes one, for each p in the range.
    low, high : float
    progress : bool, optional
        Whether to count the searches, and then the points. By default a long wait does.

    Returns
    -------
    BifurcationDiagram

    Warns
    -----
    AccuracyWarning
        If a branch or a search was given up. The rest is kept, and ``failures`` says why.

    Notes
    -----
    If it is interrupted after its searches, the exception's ``diagram`` attribute has
    the branches so far.

    Examples
    --------
    >>> import mkvlib as mk
    >>> def well(sigma):
    ...     return mk.Model(lambda x, mu: mu.mean() - x**3, diffusion=sigma)
    >>> diagram = mk.bifurcation_diagram(well, 0.5, 1.2)
    >>> [(point.kind, round(point.parameter, 6)) for point in diagram.bifurcations]
    [('branch', 0.955978)]
    >>> [round(abs(float(law.mean())), 6) for law in diagram.at(0.7)]
    [0.794674, 0.0, 0.794674]
    """
    if not callable(family):
        raise TypeError(
            f"family must be a function that returns a Model, not {family!r:.60}: write "
            "lambda p: mk.Model(...)."
        )
    models = _Models(
        require_arguments("family", family, "p"),
        number("low", low),
        number("high", high),
    )
    if not models.low < models.high:
        raise ValueError(f"low must be below high, but they are {low:g} and {high:g}.")
    explorer, seeds = _search(models, progress)
    try:
        for _ in tracked(explorer.explore(seeds), None, progress):
            pass
    except KeyboardInterrupt as error:
        vars(error)["diagram"] = diagram = BifurcationDiagram(models, explorer)
        diagram.failures.append(
            "It was interrupted, so branches may be cut or missing."
        )
        error.add_note(
            "The branches so far are in this exception's `diagram` attribute "
            "(sys.last_value.diagram at a prompt)."
        )
        raise
    diagram = BifurcationDiagram(models, explorer)
    if diagram.failures:
        message = " ".join(["The diagram is incomplete.", *diagram.failures])
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return diagram


@dataclass(frozen=True)
class _Models:
    family: Callable[[float], Model] | bytes
    low: float
    high: float

    def parameter(self, share: float) -> float:
        return min(float(self.low + share * (self.high - self.low)), self.high)

    def at(self, p: float) -> Model:
        family = (
            pickle.loads(self.family) if isinstance(self.family, bytes) else self.family
        )
        model = settling(family(p), "bifurcation_diagram")
        require_grid(
            model, "bifurcation_diagram", "Try invariant_law at several parameters"
        )
        return model


def _search(
    models: _Models, progress: bool | None
) -> tuple[Explorer, list[tuple[float, Density]]]:
    """Return an explorer, and the equilibria to start it from, with their parameters."""
    model = lru_cache(_RECENT_MODELS)(lambda share: models.at(models.parameter(share)))
    found, failures = [], []
    shares = _SEARCHED[model(_SEARCHED[0][0]).dim - 1]
    for share in tracked(shares, len(shares), progress):
        try:
            found.append((share, *search(model(share), None)))
        except Exception as error:  # the family is the user's, and may raise anything
            if not found and not isinstance(error, Unresolved):
                raise
            failures.append((share, error))
    if not found:
        raise ConvergenceError(
            f"{failures[0][1]} Try invariant_law at several parameters."
        )
    explorer = Explorer(Family(model, found[0][2]))
    explorer.failures += failures
    # A lone equilibrium has every symmetry of its model, so the others branch from it.
    found.sort(key=lambda item: len(item[1]))
    return explorer, [(share, root) for share, roots, _ in found for root in roots]


def _bifurcation(models: _Models, special: Special) -> Bifurcation:
    p, modes = models.parameter(special.point.u[-1]), special.modes.values
    what = f"The invariant law at the {special.kind} point {p:.7g}"
    law = as_law(special.point.density, models.at(p), what, special.law_error)
    frequency = abs(modes[np.abs(modes.real).argmin()].imag) * (special.kind == "hopf")
    return Bifurcation(
        special.kind,
        p,
        special.error * (models.high - models.low),
        law,
        float(frequency),
    )


def _height(density: Density, f: Callable[[Any], Any] | None) -> float:
    x, domain = density.grid.points, density.grid.axes[0].domain
    if f is None:
        values = density.grid.wave(0) if domain.is_periodic else x[:, 0]
    elif (values := np.asarray(f(x))).size != len(x):
        raise ValueError(
            f"f must return one value for each of the {len(x)} points, not shape "
            f"{values.shape}. Pick a coordinate, as in lambda x: x[..., 0]."
        )
    mean = density.w @ values.ravel()
    return float(abs(mean) if np.iscomplexobj(mean) else mean)
