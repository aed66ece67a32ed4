"""Models: data in, fit out. Each takes the keywords of ``jaxmm.solve``, with ``accelerate="auto"``."""

from jaxmm.models._fit import Fit
from jaxmm.models._lowrank.model import LowRankFit, weighted_lowrank

__all__ = ["Fit", "LowRankFit", "weighted_lowrank"]
