"""Projections in a diagonal metric: each minimizes ``Σ weights * (x - y)²`` over a set, and is differentiable.

NaN and weight 0 mark a missing entry, unless a projection says otherwise. Traced input that is invalid gives NaN.
"""

from jaxmm.projections._isotonic import isotonic
from jaxmm.projections._linear import non_negative, orthonormal, sphere, subspace
from jaxmm.projections._partial_order import partial_order
from jaxmm.projections._polyhedron import polyhedron
from jaxmm.projections._spectral import positive_semidefinite, rank, simplex
from jaxmm.projections._splines import monotone_spline, spline_basis
from jaxmm.projections._unimodal import unimodal

__all__ = [
    "isotonic",
    "monotone_spline",
    "non_negative",
    "orthonormal",
    "partial_order",
    "polyhedron",
    "positive_semidefinite",
    "rank",
    "simplex",
    "sphere",
    "spline_basis",
    "subspace",
    "unimodal",
]
