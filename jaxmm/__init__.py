"""Majorization-minimization and block relaxation in JAX."""

from jaxmm import bounds, datasets, models
from jaxmm._numerics.checks import ConvergenceWarning, DataWarning
from jaxmm.analysis.diagnosis import Diagnosis, diagnose
from jaxmm.analysis.linearization import jacobian
from jaxmm.analysis.rates import rate
from jaxmm.core.acceleration import Anderson, Momentum, OverRelaxation, Squarem
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import solve, stepper
from jaxmm.core.loop import State
from jaxmm.core.solution import History, Solution, Status

__all__ = [
    "Algorithm",
    "Anderson",
    "ConvergenceWarning",
    "DataWarning",
    "Diagnosis",
    "History",
    "Momentum",
    "OverRelaxation",
    "Solution",
    "Squarem",
    "State",
    "Status",
    "bounds",
    "datasets",
    "diagnose",
    "jacobian",
    "models",
    "rate",
    "solve",
    "stepper",
    "unconstrained",
]
