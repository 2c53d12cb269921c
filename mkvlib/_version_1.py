"""Open the pickles of release 0.1, which named private classes and their attributes.

The modules that they name are stood in for here. A class that is still stored maps to
itself, and `_migrate` renames its data. One that is gone maps to a `_Record`.
"""

import pickle
import sys
from types import ModuleType
from typing import Any

from ._assumptions.check import check_assumptions
from ._assumptions.report import AssumptionReport, Probe, Verdict, Witness
from ._distances.wasserstein import wasserstein
from ._equations.domain import LINE, Space
from ._equations.initial_condition import InitialCondition
from ._equations.measure import MEASURE_FIELDS, Measure
from ._equilibria.invariant_law import invariant_law
from ._expectations.estimate import Estimate, Term
from ._expectations.expectation import stationary_expectation
from ._inputs.errors import AccuracyWarning, ConvergenceError, DivergenceError
from ._inputs.limits import Limits
from ._laws.evolve import evolve_law
from ._laws.joint import Cloud
from ._laws.law import Law
from ._particles.checkpoint import Checkpoint, PausedProcess
from ._particles.loop import State
from ._particles.noise import Brownian
from ._particles.run import Run
from ._particles.shared_noise import SharedNoise
from ._particles.simulate import simulate, simulate_pair
from ._particles.true_law import CloudLaw, ExactLaw, GridLaw
from ._rates.invariant_error import invariant_error
from ._rates.path_errors import PartOfStudy, chaos_error, strong_error
from ._rates.rate import Rate
from ._schemes import Scheme, schemes
from ._schemes.scheme import NAMED_STEPS
from ._storage import MIGRATIONS, Data, packed, without


class _Record:
    """The attributes of an object whose class is gone."""


class _Fields(tuple[Any, ...]):
    """The fields of a named tuple whose class is gone."""

    def __new__(cls, *fields: Any) -> "_Fields":
        return super().__new__(cls, fields)


def _migrate(stored: Any, old: Data) -> Data:
    """Return the data of version 2, from the attributes that `stored` had."""
    if isinstance(stored, Run):
        return without(old, "_state") | {"checkpoint": old["_state"]}
    if isinstance(stored, Law):
        kept = without(old, "_masses", "_profile", "_rule")
        return kept | {"form": _form(*old["_masses"])}
    if isinstance(stored, Estimate):
        return old | {"levels": [term._asdict() for term in old["levels"]]}
    if isinstance(stored, Brownian):
        return without(old, "_entropy") | {"entropy": old["_entropy"]}
    if isinstance(stored, Scheme):
        return old | {"step": packed((old["step"], old["init"]))}
    if isinstance(stored, InitialCondition):
        laws = [x if isinstance(x, float) else (x.name, x.law) for x in old["laws"]]
        return old | {"space": Space(old["space"]).as_given(), "laws": packed(laws)}
    if isinstance(stored, Measure):
        return without(old, *MEASURE_FIELDS, "masses", "was_ranked", "_profile") | {
            "points": old["_points"],
            "weights": old.get("_weights"),
            "domain": Space(old.get("_space", ())).as_given(),
            "is_law": old.get("_is_law", "masses" in old),
        }
    return old


def _form(x: Any, w: Any, smooth: bool, side: Any, chart: Any, binned: bool) -> Any:
    if x.ndim == 2:
        return Cloud(x)
    named = dict(zip(("v", "low", "high", "flush"), chart or (x,), strict=False))
    chart = named if smooth else None
    return {"x": x, "w": w, "domain": side or LINE, "chart": chart, "binned": binned}


def _checkpoint(pickled: bytes) -> Checkpoint:
    old = pickle.loads(pickled)
    moments = old["law_moments"] or [None] * len(old["plans"])
    processes = [
        PausedProcess(
            state,
            plan.grid.h,
            plan.grid.t0,
            state.k == plan.grid.n_steps and not plan.grid.is_uniform,
            plan.scheme,
            plan.law,
            law_moments,
        )
        for plan, state, law_moments in zip(
            old["plans"], old["states"], moments, strict=True
        )
    ]
    noise = "path", "shape", "groups", "is_supplied", "seed", "batch_size", "places"
    shared = SharedNoise(**{name: old[name] for name in noise})
    return Checkpoint(processes, shared, old["obstacle"])


def _same(*kinds: Any) -> Data:
    return {kind.__name__: kind for kind in kinds}


_MODULES: dict[str, Data] = {
    "_equations.distributions": {"Distribution": _Record},
    "_equations.errors": _same(AccuracyWarning, ConvergenceError, DivergenceError),
    "_equations.limits": _same(Limits),
    "_equations.tables": {"Cells": _Record, "Lattice": _Record},
    "_measuring.assumptions.check": _same(check_assumptions),
    "_measuring.assumptions.report": _same(AssumptionReport, Probe, Verdict, Witness),
    "_measuring.distances.wasserstein": _same(wasserstein),
    "_measuring.rates.invariant_error": _same(invariant_error),
    "_measuring.rates.path_errors": _same(chaos_error, strong_error)
    | {"_Part": PartOfStudy},
    "_measuring.rates.rate": _same(Rate),
    "_measuring.stationary.estimate": _same(Estimate, Term),
    "_measuring.stationary.expectation": _same(stationary_expectation),
    "_solving.laws.evolve": _same(evolve_law),
    "_solving.laws.invariant.api": _same(invariant_law),
    "_solving.laws.law": _same(Law),
    "_solving.laws.masses": {"Masses": _Fields, "GridMeasure": Measure},
    "_solving.laws.profile": {"Chart": _Fields, "Profile": _Record},
    "_solving.loop": _same(State),
    "_solving.noise": _same(Brownian),
    "_solving.recording": _same(Run),
    "_solving.run_state": {"Plan": _Record, "_restore": _checkpoint},
    "_solving.schemes": {"_Schemes": type(schemes)},
    "_solving.schemes.scheme": _same(Scheme),
    **{
        f"_solving.schemes.{name.replace('-', '_')}": {"step": NAMED_STEPS[name]}
        for name in (*schemes, "split-step")
    },
    "_solving.simulate": _same(simulate, simulate_pair),
    "_solving.start": {"Start": InitialCondition},
    "_solving.timegrid": {"TimeGrid": _Record},
    "_solving.true_law": _same(CloudLaw, ExactLaw, GridLaw),
}


def install() -> None:
    """Let pickle find the old modules, and their parents, and migrate what it loads."""
    MIGRATIONS[1] = _migrate
    for old_name, names in _MODULES.items():
        name = "mkvlib"
        for part in old_name.split("."):
            name += f".{part}"
            module = sys.modules.setdefault(name, ModuleType(name))
        vars(module).update(names)
