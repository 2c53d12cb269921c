"""Simulate McKean-Vlasov SDEs, and measure their errors and invariant measures."""

from . import _version_1, models
from ._assumptions.check import check_assumptions
from ._assumptions.report import AssumptionReport
from ._distances.wasserstein import wasserstein
from ._equations.constants import Constants
from ._equations.domain import Circle, Interval
from ._equations.measure import Measure
from ._equations.model import Model
from ._equilibria.fokker_planck.deflation import equilibria
from ._equilibria.fokker_planck.diagram import (
    Bifurcation,
    BifurcationDiagram,
    bifurcation_diagram,
)
from ._equilibria.fokker_planck.stability import Stability, stability
from ._equilibria.invariant_law import invariant_law
from ._expectations.estimate import Estimate
from ._expectations.expectation import stationary_expectation
from ._inputs.errors import AccuracyWarning, ConvergenceError, DivergenceError
from ._inputs.limits import limits
from ._laws.evolve import evolve_law
from ._laws.law import Law
from ._particles.noise import Brownian
from ._particles.run import Run
from ._particles.simulate import simulate, simulate_pair
from ._rates.invariant_error import invariant_error
from ._rates.path_errors import chaos_error, strong_error
from ._rates.rate import Rate
from ._schemes import Scheme, schemes

__version__ = "0.2.0"
_version_1.install()

__all__ = [
    "AccuracyWarning",
    "AssumptionReport",
    "Bifurcation",
    "BifurcationDiagram",
    "Brownian",
    "Circle",
    "Constants",
    "ConvergenceError",
    "DivergenceError",
    "Estimate",
    "Interval",
    "Law",
    "Measure",
    "Model",
    "Rate",
    "Run",
    "Scheme",
    "Stability",
    "bifurcation_diagram",
    "chaos_error",
    "check_assumptions",
    "equilibria",
    "evolve_law",
    "invariant_error",
    "invariant_law",
    "limits",
    "models",
    "schemes",
    "simulate",
    "simulate_pair",
    "stability",
    "stationary_expectation",
    "strong_error",
    "wasserstein",
]
