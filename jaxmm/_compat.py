"""The names that pickles of earlier releases use, for what has since moved or been renamed."""

import importlib
import sys
from types import ModuleType

# The old module, the old name, and where that is now.
_MOVED = """
_numerics.tracing               Static               _runtime.tracing                Static
_numerics.checks                ConvergenceWarning   _data.checks                    ConvergenceWarning
_numerics.checks                DataWarning          _data.checks                    DataWarning
_numerics.sparse.long_table     sparse_table         _data.sparse.long_table         sparse_table
_numerics.sparse.matrix         Sparse               _linalg.sparse                  Sparse
_numerics.sparse.pattern        Pattern              _data.sparse.pattern            Pattern
_numerics.sparse.pattern        Index                _data.sparse.pattern            Index
core.solution                   Status               core.status                     Status
models._factor_analysis         FactorScoresFit      models._data_factor_analysis    FactorScoresFit
models._factor_analysis         data_factor_analysis models._data_factor_analysis    data_factor_analysis
models._factor_analysis         _scores_and_pattern  models._data_factor_analysis    _scores_and_pattern
models._loglinear               TableFit             models._loglinear.tables        TableFit
models._loglinear               _dual                models._loglinear.tables        _dual
models._loglinear               _scale_margins       models._loglinear.tables        _scale_margins
models._loglinear               _emission_deviance   models._loglinear.emission      _emission_deviance
models._loglinear               _emission_step       models._loglinear.emission      _emission_step
models._lowrank.model           LowRankFit           models._lowrank.fit             LowRankFit
models._lowrank.problem         Problem              models._lowrank.problem         LowRankData
models._lowrank.selection       CrossValidation      models._lowrank.choice          CrossValidation
models._mixtures                MixtureFit           models._mixtures.fit            MixtureFit
models._mixtures                _Mixture             models._mixtures.parts          Mixture
models._mixtures                _Sample              models._mixtures.parts          Sample
models._mixtures                _em                  models._mixtures.run            _em
models._mixtures                gaussian_mixture     models._mixtures.gaussian       gaussian_mixture
models._mixtures                poisson_mixture      models._mixtures.poisson        poisson_mixture
models._regression.model        _algorithm           models._regression.posing       _algorithm
models._regression.terms        Problem              models._regression.terms        Terms
models._scaling.correlational   _value               models._scaling.tangents        value
models._variance                VarianceFit          models._variance.components     VarianceFit
models._variance                _components_loss     models._variance.components     _components_loss
models._variance                _rescale             models._variance.components     _rescale
models._variance                _Standard            models._variance.standard       Standard
"""


def _module(name: str) -> ModuleType:
    """Return the module of this name. If it is gone, an empty one takes its place, and so for its packages."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, ModuleType(name))


for old_module, old_name, module, name in map(str.split, _MOVED.strip().splitlines()):
    value = getattr(importlib.import_module(f"jaxmm.{module}"), name)
    setattr(_module(f"jaxmm.{old_module}"), old_name, value)
