"""Constrained least squares fits. Each returns the ``x`` in a set that minimizes ``Σ weights * (x - y)²``.

NaN and weight 0 mark a missing entry, unless a function says otherwise. All can be differentiated with ``jax.grad``.
Invalid input raises a ``ValueError``, except inside ``jax.jit``, ``jax.vmap`` or ``jax.grad``, where the result is NaN.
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
