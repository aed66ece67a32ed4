"""Poisson models for counts: log-linear ones, and tomography."""

from jaxmm.models._loglinear.emission import _emission_deviance, _emission_step
from jaxmm.models._loglinear.tables import TableFit, _dual, _scale_margins

__all__ = ["TableFit", "_dual", "_emission_deviance", "_emission_step", "_scale_margins"]  # as stored fits name them
