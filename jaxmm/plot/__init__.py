"""Pictures of runs and fits. Each function draws on the Matplotlib axes ``ax``, and returns them.

Without ``ax`` it draws on the current axes.
"""

try:
    import matplotlib.pyplot  # noqa: F401
except ImportError as error:
    raise ImportError('jaxmm.plot needs matplotlib: pip install matplotlib, or ".[plot]" in a clone') from error

from jaxmm.plot._bounds import rank_one_bound
from jaxmm.plot._fits import cross_validation, quantifications, scree, shepard
from jaxmm.plot._maps import biplot, configuration
from jaxmm.plot._runs import cobweb, convergence, majorization, profile, spectrum

__all__ = [
    "biplot",
    "cobweb",
    "configuration",
    "convergence",
    "cross_validation",
    "majorization",
    "profile",
    "quantifications",
    "rank_one_bound",
    "scree",
    "shepard",
    "spectrum",
]
