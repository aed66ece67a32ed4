"""Models: data in, fit out. Each takes the keywords of ``jaxmm.solve``, with ``accelerate="auto"``."""

from jaxmm.models._constrained_pca import ConstrainedPCAFit, PartialOrder, constrained_pca
from jaxmm.models._fit import Fit, RegressionFit
from jaxmm.models._full_weights.parametric import CovarianceFit, covariance_structure, generalized_least_squares
from jaxmm.models._full_weights.projected import ProjectionFit, isotonic_regression, weighted_least_squares
from jaxmm.models._lowrank.model import LowRankFit, weighted_lowrank
from jaxmm.models._mds.classical import ClassicalFit, classical_scaling
from jaxmm.models._mds.full_weights import FullWeightMDSFit, full_weight_mds, replicated_mds
from jaxmm.models._mds.geometry import procrustes
from jaxmm.models._mds.smacof import MDSFit, smacof
from jaxmm.models._mds.squared import SStressFit, sstress
from jaxmm.models._mds.unfolding import UnfoldingFit, unfolding

__all__ = [
    "ClassicalFit",
    "ConstrainedPCAFit",
    "CovarianceFit",
    "Fit",
    "FullWeightMDSFit",
    "LowRankFit",
    "MDSFit",
    "PartialOrder",
    "ProjectionFit",
    "RegressionFit",
    "SStressFit",
    "UnfoldingFit",
    "classical_scaling",
    "constrained_pca",
    "covariance_structure",
    "full_weight_mds",
    "generalized_least_squares",
    "isotonic_regression",
    "procrustes",
    "replicated_mds",
    "smacof",
    "sstress",
    "unfolding",
    "weighted_least_squares",
    "weighted_lowrank",
]
