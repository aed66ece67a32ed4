"""Variance components and the linear mixed model, by maximum likelihood or its restricted form."""

from jaxmm.models._variance.components import VarianceFit, _components_loss, _rescale
from jaxmm.models._variance.standard import Standard as _Standard

__all__ = ["VarianceFit", "_Standard", "_components_loss", "_rescale"]  # as stored fits name them
