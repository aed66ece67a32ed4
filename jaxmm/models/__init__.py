"""Models: data in, fit out. Each takes the keywords of ``jaxmm.solve``, with ``accelerate="auto"``."""

from jaxmm.models._constrained_pca import ConstrainedPCAFit, PartialOrder, constrained_pca
from jaxmm.models._fit import Fit, RegressionFit
from jaxmm.models._full_weights.parametric import CovarianceFit, covariance_structure, generalized_least_squares
from jaxmm.models._full_weights.projected import ProjectionFit, isotonic_regression, weighted_least_squares
from jaxmm.models._location import LocationFit, facility_location, spatial_median, weighted_median
from jaxmm.models._loglinear import TableFit, loglinear, proportional_fitting, tomography
from jaxmm.models._lowrank.model import LowRankFit, weighted_lowrank
from jaxmm.models._mds.classical import ClassicalFit, classical_scaling
from jaxmm.models._mds.full_weights import FullWeightMDSFit, full_weight_mds, replicated_mds
from jaxmm.models._mds.geometry import procrustes
from jaxmm.models._mds.smacof import MDSFit, smacof
from jaxmm.models._mds.squared import SStressFit, sstress
from jaxmm.models._mds.unfolding import UnfoldingFit, unfolding
from jaxmm.models._mixtures import MixtureFit, gaussian_mixture, poisson_mixture
from jaxmm.models._rasch import RaschFit, rasch
from jaxmm.models._regression.blockwise import SeparableFit, separable_least_squares, yates
from jaxmm.models._regression.model import regression
from jaxmm.models._variance import MixedFit, VarianceFit, mixed_model, variance_components

__all__ = [
    "ClassicalFit",
    "ConstrainedPCAFit",
    "CovarianceFit",
    "Fit",
    "FullWeightMDSFit",
    "LocationFit",
    "LowRankFit",
    "MDSFit",
    "MixedFit",
    "MixtureFit",
    "PartialOrder",
    "ProjectionFit",
    "RaschFit",
    "RegressionFit",
    "SStressFit",
    "SeparableFit",
    "TableFit",
    "UnfoldingFit",
    "VarianceFit",
    "classical_scaling",
    "constrained_pca",
    "covariance_structure",
    "facility_location",
    "full_weight_mds",
    "gaussian_mixture",
    "generalized_least_squares",
    "isotonic_regression",
    "loglinear",
    "mixed_model",
    "poisson_mixture",
    "procrustes",
    "proportional_fitting",
    "rasch",
    "regression",
    "replicated_mds",
    "separable_least_squares",
    "smacof",
    "spatial_median",
    "sstress",
    "tomography",
    "unfolding",
    "variance_components",
    "weighted_least_squares",
    "weighted_lowrank",
    "weighted_median",
    "yates",
]
