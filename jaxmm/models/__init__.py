"""Models: data in, fit out. Each takes the keywords of ``jaxmm.solve``, with ``accelerate="auto"``."""

from jaxmm.models._constrained_pca import ConstrainedPCAFit, PartialOrder, constrained_pca
from jaxmm.models._fit import Fit, RegressionFit
from jaxmm.models._full_weights.parametric import CovarianceFit, covariance_structure, generalized_least_squares
from jaxmm.models._full_weights.projected import ProjectionFit, isotonic_regression, weighted_least_squares
from jaxmm.models._lowrank.model import LowRankFit, weighted_lowrank

__all__ = [
    "ConstrainedPCAFit",
    "CovarianceFit",
    "Fit",
    "LowRankFit",
    "PartialOrder",
    "ProjectionFit",
    "RegressionFit",
    "constrained_pca",
    "covariance_structure",
    "generalized_least_squares",
    "isotonic_regression",
    "weighted_least_squares",
    "weighted_lowrank",
]
