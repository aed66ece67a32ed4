"""Majorization-minimization and block relaxation in JAX."""

import importlib as _importlib
import sys as _sys
from types import ModuleType as _ModuleType

from jaxmm import _compat as _compat
from jaxmm import aspects, bounds, datasets, majorizers, models, penalties, problems, projections, spaces
from jaxmm._data.checks import ConvergenceWarning, DataWarning
from jaxmm._data.sparse.long_table import SparseTable, sparse_table
from jaxmm._runtime.pickling import publish as _publish
from jaxmm.analysis.checking import Counterexample, Verdict, check
from jaxmm.analysis.comparing import compare
from jaxmm.analysis.comparison import Comparison
from jaxmm.analysis.diagnosis import Diagnosis, diagnose
from jaxmm.analysis.linearization import jacobian
from jaxmm.analysis.rates import rate
from jaxmm.analysis.surrogate_rate import surrogate_rate
from jaxmm.analysis.uncertainty import covariance
from jaxmm.core.acceleration import Accelerator, Anderson, Daarem, Momentum, OverRelaxation, QuasiNewton, Squarem
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.batching import batch
from jaxmm.core.driver import solve
from jaxmm.core.multistart import Multistart, multistart
from jaxmm.core.solution import History, Solution
from jaxmm.core.state import State
from jaxmm.core.status import Status
from jaxmm.core.stepping import stepper
from jaxmm.majorizers._majorize import majorize
from jaxmm.relaxation.alternation import alternate
from jaxmm.relaxation.augmentation import augment
from jaxmm.relaxation.blocks import blocks, coordinates
from jaxmm.relaxation.hessian_rate import block_jacobian, block_rate

__all__ = [
    "Accelerator",
    "Algorithm",
    "Anderson",
    "Comparison",
    "ConvergenceWarning",
    "Counterexample",
    "Daarem",
    "DataWarning",
    "Diagnosis",
    "History",
    "Momentum",
    "Multistart",
    "OverRelaxation",
    "QuasiNewton",
    "Solution",
    "SparseTable",
    "Squarem",
    "State",
    "Status",
    "Verdict",
    "alternate",
    "aspects",
    "augment",
    "batch",
    "block_jacobian",
    "block_rate",
    "blocks",
    "bounds",
    "check",
    "compare",
    "coordinates",
    "covariance",
    "datasets",
    "diagnose",
    "jacobian",
    "majorize",
    "majorizers",
    "models",
    "multistart",
    "penalties",
    "problems",
    "projections",
    "rate",
    "solve",
    "spaces",
    "sparse_table",
    "stepper",
    "surrogate_rate",
    "unconstrained",
]

for _namespace in (_sys.modules[__name__], bounds, majorizers, models, penalties, problems, projections, spaces):
    _publish(_namespace)


def __getattr__(name: str) -> _ModuleType:
    """Import the modules that need an extra when they are first used."""
    if name in ("estimators", "plot"):
        return _importlib.import_module(f"jaxmm.{name}")
    raise AttributeError(f"module 'jaxmm' has no attribute {name!r}")
