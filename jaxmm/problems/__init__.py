"""Test problems from the literature on MM algorithms, for comparing methods.

Each function draws ``count`` instances and returns a ``Problem``; ``ALL`` holds the eight functions. Every algorithm
minimizes, declares its space and its symmetries, and has a surrogate of which its update is the exact minimizer.

An instance depends only on the ``seed``, the sizes and its own index, so a larger ``count`` adds to the same instances.
They are drawn by NumPy in float64 and rounded to ``dtype``, which by default is float64 if JAX's x64 is on and float32
otherwise.

Examples:
    >>> import jaxmm
    >>> for draw in jaxmm.problems.ALL[:2]:
    ...     print(draw(100))
    poisson_mixture: 100 instances, after Hasselblad (1969)
    multivariate_t: 100 instances, after Lange, Little and Taylor (1989)
"""

from jaxmm.problems._latent import factor_analysis, multivariate_t, poisson_mixture
from jaxmm.problems._models import smacof, tomography
from jaxmm.problems._probabilities import bradley_terry, hidden_markov, interval_censoring
from jaxmm.problems._problem import Problem

ALL = (
    poisson_mixture,
    multivariate_t,
    bradley_terry,
    factor_analysis,
    hidden_markov,
    interval_censoring,
    tomography,
    smacof,
)

__all__ = [
    "ALL",
    "Problem",
    "bradley_terry",
    "factor_analysis",
    "hidden_markov",
    "interval_censoring",
    "multivariate_t",
    "poisson_mixture",
    "smacof",
    "tomography",
]
