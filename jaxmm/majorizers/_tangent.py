"""A concave function lies below its tangents."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.leaves import ravel
from jaxmm._numerics.linalg import divide, root
from jaxmm._numerics.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Map, Objective
from jaxmm.majorizers._majorize import Minimizer, linearized, majorize, taylor
from jaxmm.majorizers._rules import exact, weighted_sum


def tangential(concave: Objective, minimize: Minimizer = None) -> Algorithm:
    """Majorize a concave function by its tangent, ``f(x) <= f(y) + f'(y)(x - y)``.

    A tangent has no minimum, so either add other terms with ``weighted_sum`` or ``minimize`` over a set.
    """
    return majorize(concave, lambda x, y, *args: taylor(concave, x, y, args), minimize)


def concave_convex(convex: Objective, concave: Objective, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``convex + concave`` by replacing the concave part with its tangent.

    >>> import jaxmm
    >>> quartic = jaxmm.majorizers.concave_convex(lambda x: x**4, lambda x: -10 * x**2)
    >>> print(f"{quartic.update(3.0):.4f}")
    2.4662
    """
    return weighted_sum([exact(convex), tangential(concave)], minimize=minimize)


def maximize_convex(convex: Objective, support: Map) -> Algorithm:
    """Maximize a convex function over a compact set; the objective is its negative.

    ``support(direction, *args)`` gives the point of the set that lies farthest in ``direction``.
    """
    return tangential(
        lambda x, *args: -convex(x, *args), lambda y, *args: support(ravel(y)[1](linearized(convex, y, args)[1]), *args)
    )


def cauchy_schwarz(vectors: Callable[..., Array], minimize: Minimizer = None) -> Algorithm:
    """Majorize ``-Σ |v_i(x)|`` by ``-Σ v_i(x)'v_i(y) / |v_i(y)|``, with 0 for a term whose ``v_i(y)`` is 0.

    ``vectors(x, *args)`` has the ``v_i`` along its last axis. This is the concave part of stress in MDS.
    """

    def lengths(v: Array) -> Array:
        return root(jnp.sum(v**2, axis=-1, keepdims=True))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        old = vectors(y, *args)
        return -jnp.sum(vectors(x, *args) * divide(old, lengths(old)))

    return majorize(lambda x, *args: -jnp.sum(lengths(vectors(x, *args))), surrogate, minimize)
