"""A concave function lies below its tangents."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Map, Objective
from jaxmm.majorizers._majorize import Minimizer, linearized, majorize, taylor
from jaxmm.majorizers._rules import exact, weighted_sum


def tangential(concave: Objective, minimize: Minimizer = None) -> Algorithm:
    """Majorize a concave function by its tangent, ``f(x) <= f(y) + f'(y)(x - y)``.

    A tangent has no minimum, so either add other terms with ``weighted_sum``, or pass a ``minimize`` that keeps to a
    bounded set.

    Args:
        concave: ``f(x, *args)``.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(f"{jaxmm.majorizers.tangential(jnp.log).surrogate(3.0, 1.0):.4f}")
        2.0000
    """
    return majorize(concave, lambda x, y, *args: taylor(concave, x, y, args), minimize)


def concave_convex(convex: Objective, concave: Objective, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``convex + concave`` by ``convex(x) + concave(y) + concave'(y)(x - y)``.

    Args:
        convex: The part that is kept, ``convex(x, *args)``.
        concave: The part that is replaced by its tangent.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Yuille and Rangarajan (2003).

    Examples:
        >>> import jaxmm
        >>> quartic = jaxmm.majorizers.concave_convex(lambda x: x**4, lambda x: -10 * x**2)
        >>> print(f"{quartic.update(3.0):.4f}")
        2.4662
    """
    return weighted_sum([exact(convex), tangential(concave)], minimize=minimize)


def maximize_convex(convex: Objective, support: Map) -> Algorithm:
    """Maximize a convex ``h`` over a compact set, by ``-h(x) <= -h(y) - h'(y)(x - y)``. The objective is ``-h``.

    Args:
        convex: ``h(x, *args)``.
        support: ``support(direction, *args)`` gives the point of the set that lies farthest in ``direction``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Journée, Nesterov, Richtárik and Sepulchre (2010).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.maximize_convex(lambda x: jnp.sum(x) ** 2, jnp.sign)  # over a cube
        >>> print(jaxmm.solve(algorithm, jnp.array([0.5, -0.1])).x)
        [1. 1.]
    """
    return tangential(
        lambda x, *args: -convex(x, *args), lambda y, *args: support(ravel(y)[1](linearized(convex, y, args)[1]), *args)
    )


def cauchy_schwarz(vectors: Callable[..., Array], minimize: Minimizer = None) -> Algorithm:
    """Majorize ``-Σ |v_i(x)|`` by ``-Σ v_i(x)'v_i(y) / |v_i(y)|``, with 0 for a term whose ``v_i(y)`` is 0.

    This is the concave part of the stress in multidimensional scaling.

    Args:
        vectors: ``vectors(x, *args)`` has the ``v_i`` along its last axis.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw (1977), *Applications of convex analysis to multidimensional scaling*.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.cauchy_schwarz(lambda x: x)
        >>> print(f"{algorithm.surrogate(jnp.array([3.0, 4.0]), jnp.array([1.0, 0.0])):.4f}")
        -3.0000
    """

    def lengths(v: Array) -> Array:
        return safe_sqrt(jnp.sum(v**2, axis=-1, keepdims=True))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        old = vectors(y, *args)
        return -jnp.sum(vectors(x, *args) * safe_divide(old, lengths(old)))

    return majorize(lambda x, *args: -jnp.sum(lengths(vectors(x, *args))), surrogate, minimize)
