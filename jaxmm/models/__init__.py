"""Models: data in, fit out. Each takes the keywords of ``jaxmm.solve``, with ``accelerate="auto"``."""

from jaxmm.models._canonical import CanonicalFit, canonical_correlation
from jaxmm.models._constrained_pca import ConstrainedPCAFit, PartialOrder, constrained_pca
from jaxmm.models._eigen import VectorFit, quadratic_on_sphere, rayleigh_quotient
from jaxmm.models._factor_analysis import FactorFit, FactorScoresFit, data_factor_analysis, factor_analysis
from jaxmm.models._fit import Fit, RegressionFit
from jaxmm.models._full_weights.parametric import CovarianceFit, covariance_structure, generalized_least_squares
from jaxmm.models._full_weights.projected import ProjectionFit, isotonic_regression, weighted_least_squares
from jaxmm.models._location import LocationFit, facility_location, spatial_median, weighted_median
from jaxmm.models._loglinear.emission import tomography
from jaxmm.models._loglinear.newton import loglinear
from jaxmm.models._loglinear.tables import TableFit, proportional_fitting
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
from jaxmm.models._regression.model import RobustFit, regression
from jaxmm.models._scaling.correlational import (
    AdditiveFit,
    NonlinearCanonicalFit,
    NonlinearPCAFit,
    additive_regression,
    aspect,
    nonlinear_canonical,
    nonlinear_pca,
)
from jaxmm.models._scaling.fits import QuantifiedFit, ScalingFit
from jaxmm.models._scaling.homogeneity import HomogeneityFit, homogeneity
from jaxmm.models._scaling.regressions import lineals, ordinals
from jaxmm.models._summary import Summary
from jaxmm.models._variance.components import VarianceFit, variance_components
from jaxmm.models._variance.mixed import MixedFit, mixed_model

__all__ = [
    "AdditiveFit",
    "CanonicalFit",
    "ClassicalFit",
    "ConstrainedPCAFit",
    "CovarianceFit",
    "FactorFit",
    "FactorScoresFit",
    "Fit",
    "FullWeightMDSFit",
    "HomogeneityFit",
    "LocationFit",
    "LowRankFit",
    "MDSFit",
    "MixedFit",
    "MixtureFit",
    "NonlinearCanonicalFit",
    "NonlinearPCAFit",
    "PartialOrder",
    "ProjectionFit",
    "QuantifiedFit",
    "RaschFit",
    "RegressionFit",
    "RobustFit",
    "SStressFit",
    "ScalingFit",
    "SeparableFit",
    "Summary",
    "TableFit",
    "UnfoldingFit",
    "VarianceFit",
    "VectorFit",
    "additive_regression",
    "aspect",
    "canonical_correlation",
    "classical_scaling",
    "constrained_pca",
    "covariance_structure",
    "data_factor_analysis",
    "facility_location",
    "factor_analysis",
    "full_weight_mds",
    "gaussian_mixture",
    "generalized_least_squares",
    "homogeneity",
    "isotonic_regression",
    "lineals",
    "loglinear",
    "mixed_model",
    "nonlinear_canonical",
    "nonlinear_pca",
    "ordinals",
    "poisson_mixture",
    "procrustes",
    "proportional_fitting",
    "quadratic_on_sphere",
    "rasch",
    "rayleigh_quotient",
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
