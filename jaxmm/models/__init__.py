"""Statistical models. Each takes data and returns a ``Fit``.

They also take the keywords of ``jaxmm.solve``, by default with ``accelerate="auto"``. To choose the start, pass an
earlier fit or starting values as ``init``.

``procrustes`` has a closed form, and takes none of these keywords.
"""

from jaxmm.models._ace import ACEFit, ace
from jaxmm.models._canonical import CanonicalFit, canonical_correlation
from jaxmm.models._constrained_pca import ConstrainedPCAFit, PartialOrder, constrained_pca
from jaxmm.models._data_factor_analysis import FactorScoresFit, data_factor_analysis
from jaxmm.models._deflation import EigenFit, eigenpairs
from jaxmm.models._eigen import VectorFit, quadratic_on_sphere, rayleigh_quotient
from jaxmm.models._factor_analysis import FactorFit, FactorTableFit, factor_analysis
from jaxmm.models._fit import Fit, RegressionFit
from jaxmm.models._full_weights.parametric import CovarianceFit, covariance_structure, generalized_least_squares
from jaxmm.models._full_weights.projected import ProjectionFit, isotonic_regression, weighted_least_squares
from jaxmm.models._generalized.fit import GeneralizedLowRankFit
from jaxmm.models._generalized.model import generalized_lowrank
from jaxmm.models._location import LocationFit, facility_location, spatial_median, weighted_median
from jaxmm.models._logistic_pca import LogisticPCAFit, logistic_pca
from jaxmm.models._loglinear.emission import tomography
from jaxmm.models._loglinear.newton import loglinear
from jaxmm.models._loglinear.tables import TableFit, proportional_fitting
from jaxmm.models._lowrank.choice import CrossValidation
from jaxmm.models._lowrank.fit import LowRankFit
from jaxmm.models._lowrank.model import weighted_lowrank
from jaxmm.models._lowrank.selection import cross_validate_lowrank
from jaxmm.models._mds.classical import ClassicalFit, classical_scaling
from jaxmm.models._mds.full_weights import FullWeightMDSFit, full_weight_mds, replicated_mds
from jaxmm.models._mds.geometry import procrustes
from jaxmm.models._mds.groups import GroupFit, group_mds
from jaxmm.models._mds.individual import IndividualFit, indscal
from jaxmm.models._mds.powers import RStressFit, rstress
from jaxmm.models._mds.smacof import MDSFit, smacof
from jaxmm.models._mds.squared import SStressFit, sstress
from jaxmm.models._mds.unfolding import UnfoldingFit, unfolding
from jaxmm.models._minimum_trace import MinimumTraceFit, minimum_trace_factor_analysis
from jaxmm.models._mixtures.fit import MixtureFit
from jaxmm.models._mixtures.gaussian import gaussian_mixture
from jaxmm.models._mixtures.poisson import poisson_mixture
from jaxmm.models._multiway.nonnegative import NMFFit, curve_resolution, nmf
from jaxmm.models._multiway.parafac import ParafacFit, parafac
from jaxmm.models._multiway.tucker import TuckerFit, tucker
from jaxmm.models._normal.kronecker import ArrayNormalFit, array_normal
from jaxmm.models._normal.parametric import MultinormalFit, multinormal
from jaxmm.models._pls import PLSFit, pls
from jaxmm.models._rasch import RaschFit, rasch
from jaxmm.models._regression.blockwise import SeparableFit, separable_least_squares, yates
from jaxmm.models._regression.model import RobustFit, regression
from jaxmm.models._rotation.fit import RotatedFit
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
from jaxmm.models._secular import modified_eigenproblem
from jaxmm.models._summary import Summary
from jaxmm.models._variance.components import VarianceFit, variance_components
from jaxmm.models._variance.mixed import MixedFit, mixed_model

__all__ = [
    "ACEFit",
    "AdditiveFit",
    "ArrayNormalFit",
    "CanonicalFit",
    "ClassicalFit",
    "ConstrainedPCAFit",
    "CovarianceFit",
    "CrossValidation",
    "EigenFit",
    "FactorFit",
    "FactorScoresFit",
    "FactorTableFit",
    "Fit",
    "FullWeightMDSFit",
    "GeneralizedLowRankFit",
    "GroupFit",
    "HomogeneityFit",
    "IndividualFit",
    "LocationFit",
    "LogisticPCAFit",
    "LowRankFit",
    "MDSFit",
    "MinimumTraceFit",
    "MixedFit",
    "MixtureFit",
    "MultinormalFit",
    "NMFFit",
    "NonlinearCanonicalFit",
    "NonlinearPCAFit",
    "PLSFit",
    "ParafacFit",
    "PartialOrder",
    "ProjectionFit",
    "QuantifiedFit",
    "RStressFit",
    "RaschFit",
    "RegressionFit",
    "RobustFit",
    "RotatedFit",
    "SStressFit",
    "ScalingFit",
    "SeparableFit",
    "Summary",
    "TableFit",
    "TuckerFit",
    "UnfoldingFit",
    "VarianceFit",
    "VectorFit",
    "ace",
    "additive_regression",
    "array_normal",
    "aspect",
    "canonical_correlation",
    "classical_scaling",
    "constrained_pca",
    "covariance_structure",
    "cross_validate_lowrank",
    "curve_resolution",
    "data_factor_analysis",
    "eigenpairs",
    "facility_location",
    "factor_analysis",
    "full_weight_mds",
    "gaussian_mixture",
    "generalized_least_squares",
    "generalized_lowrank",
    "group_mds",
    "homogeneity",
    "indscal",
    "isotonic_regression",
    "lineals",
    "logistic_pca",
    "loglinear",
    "minimum_trace_factor_analysis",
    "mixed_model",
    "modified_eigenproblem",
    "multinormal",
    "nmf",
    "nonlinear_canonical",
    "nonlinear_pca",
    "ordinals",
    "parafac",
    "pls",
    "poisson_mixture",
    "procrustes",
    "proportional_fitting",
    "quadratic_on_sphere",
    "rasch",
    "rayleigh_quotient",
    "regression",
    "replicated_mds",
    "rstress",
    "separable_least_squares",
    "smacof",
    "spatial_median",
    "sstress",
    "tomography",
    "tucker",
    "unfolding",
    "variance_components",
    "weighted_least_squares",
    "weighted_lowrank",
    "weighted_median",
    "yates",
]
