"""Inequalities that turn an objective into an ``Algorithm``, after De Leeuw's *Block Relaxation Methods in Statistics*.

In each inequality ``x`` is the variable and ``y`` the support point, which is the current iterate. ``f'(y)`` is the
gradient, ``x'y`` an inner product and ``|x|`` the Euclidean length. ``*args`` stands for the data that you pass to
``jaxmm.solve`` after the start. Write your functions with ``jax.numpy``, so that JAX can differentiate them.

Each result holds its ``objective``, ``surrogate`` and ``update``, so it can be run, checked, or combined with others.
Where a function takes ``minimize``, you may pass ``minimize(y, *args)``, which returns the ``x`` that minimizes the
surrogate. By default that is found numerically, as in ``jaxmm.majorize``.
"""

from jaxmm.majorizers import losses
from jaxmm.majorizers._automatic.steps import automatic
from jaxmm.majorizers._cells import Cells, cells, weighted_cells
from jaxmm.majorizers._compact import kiers, on_sphere
from jaxmm.majorizers._cubic import cubic, quartic
from jaxmm.majorizers._distance import proximal_distance
from jaxmm.majorizers._holder import holder
from jaxmm.majorizers._jensen import em, jensen
from jaxmm.majorizers._local import local_quadratic
from jaxmm.majorizers._polyhedral import generalized_weiszfeld
from jaxmm.majorizers._powers import am_gm, young
from jaxmm.majorizers._proximal import bregman, dinkelbach, proximal_gradient, proximal_point
from jaxmm.majorizers._quadratic import quadratic
from jaxmm.majorizers._residuals import gauss_newton, half_quadratic
from jaxmm.majorizers._rules import compose, exact, maximum, minimum, weighted_sum
from jaxmm.majorizers._sharp import piecewise_linear, sharp_curvature, sharp_quadratic, sharp_slopes
from jaxmm.majorizers._stochastic import stochastic
from jaxmm.majorizers._tangent import cauchy_schwarz, concave_convex, maximize_convex, tangential
from jaxmm.majorizers._taylor import logistic_bounds, taylor
from jaxmm.majorizers._tighter import envelope, relaxed

__all__ = [
    "Cells",
    "am_gm",
    "automatic",
    "bregman",
    "cauchy_schwarz",
    "cells",
    "compose",
    "concave_convex",
    "cubic",
    "dinkelbach",
    "em",
    "envelope",
    "exact",
    "gauss_newton",
    "generalized_weiszfeld",
    "half_quadratic",
    "holder",
    "jensen",
    "kiers",
    "local_quadratic",
    "logistic_bounds",
    "losses",
    "maximize_convex",
    "maximum",
    "minimum",
    "on_sphere",
    "piecewise_linear",
    "proximal_distance",
    "proximal_gradient",
    "proximal_point",
    "quadratic",
    "quartic",
    "relaxed",
    "sharp_curvature",
    "sharp_quadratic",
    "sharp_slopes",
    "stochastic",
    "tangential",
    "taylor",
    "weighted_cells",
    "weighted_sum",
    "young",
]
