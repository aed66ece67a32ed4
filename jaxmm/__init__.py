"""Majorization-minimization and block relaxation in JAX."""

from jaxmm import aspects, bounds, datasets, majorizers, models, projections
from jaxmm._numerics.checks import ConvergenceWarning, DataWarning
from jaxmm.analysis.checking import Counterexample, Verdict, check
from jaxmm.analysis.diagnosis import Diagnosis, diagnose
from jaxmm.analysis.linearization import jacobian
from jaxmm.analysis.rates import rate
from jaxmm.core.acceleration import Anderson, Momentum, OverRelaxation, Squarem
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import solve, stepper
from jaxmm.core.loop import State
from jaxmm.core.solution import History, Solution, Status
from jaxmm.majorizers._majorize import majorize
from jaxmm.relaxation.augmentation import augment
from jaxmm.relaxation.blocks import blocks, coordinates
from jaxmm.relaxation.hessian_rate import block_jacobian, block_rate

__all__ = [
    "Algorithm",
    "Anderson",
    "ConvergenceWarning",
    "Counterexample",
    "DataWarning",
    "Diagnosis",
    "History",
    "Momentum",
    "OverRelaxation",
    "Solution",
    "Squarem",
    "State",
    "Status",
    "Verdict",
    "aspects",
    "augment",
    "block_jacobian",
    "block_rate",
    "blocks",
    "bounds",
    "check",
    "coordinates",
    "datasets",
    "diagnose",
    "jacobian",
    "majorize",
    "majorizers",
    "models",
    "projections",
    "rate",
    "solve",
    "stepper",
    "unconstrained",
]
