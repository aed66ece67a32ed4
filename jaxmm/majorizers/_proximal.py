"""Surrogates that keep the objective whole: proximal terms, and Dinkelbach's for ratios."""

import dataclasses
from typing import Any

from jax import Array

from jaxmm._data.inputs import require_positive
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import displacement
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective
from jaxmm.majorizers._majorize import Minimizer, majorize, taylor


def bregman(f: Objective, generator: Objective, step: float = 1.0, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``f`` by adding ``(h(x) - h(y) - h'(y)(x - y)) / step``, for a convex ``h``.

    Args:
        f: The objective ``f(x, *args)``.
        generator: ``generator(x)`` gives ``h``.
        step: A positive number; the larger, the closer the bound.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Censor and Zenios (1992).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.bregman(lambda x: x, lambda x: x * jnp.log(x))
        >>> print(f"{algorithm.update(1.0):.4f}")
        0.3679
    """
    require_positive(step, "step")

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        return f(x, *args) + (generator(x) - taylor(generator, x, y, ())) / step

    return majorize(f, surrogate, minimize)


def proximal_point(f: Objective, step: float = 1.0, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``f`` by adding ``|x - y|² / (2 step)``.

    Args:
        f: The objective ``f(x, *args)``.
        step: A positive number; the larger, the closer the bound.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Martinet (1970); Rockafellar (1976).

    Examples:
        >>> import jaxmm
        >>> print(f"{jaxmm.majorizers.proximal_point(lambda x: x**2 / 2).update(4.0):.4f}")
        2.0000
    """
    require_positive(step, "step")

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        move = displacement(x, y)
        return f(x, *args) + tree.dot(move, move) / (2 * step)

    return majorize(f, surrogate, minimize)


def dinkelbach(numerator: Objective, denominator: Objective, minimize: Minimizer = None) -> Algorithm:
    """Minimize ``f = a / b``, with ``b > 0``, through ``a(x) - f(y) b(x)``: where that is negative, ``f`` is lower.

    Args:
        numerator: ``a(x, *args)``.
        denominator: ``b(x, *args)``, which must be positive.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Dinkelbach (1967).

    Examples:
        >>> import jaxmm
        >>> algorithm = jaxmm.majorizers.dinkelbach(lambda x: x**2 + 4, lambda x: x)
        >>> print(f"{jaxmm.solve(algorithm, 5.0).x:.4f}")
        2.0000
    """

    def ratio(x: PyTree, *args: Any) -> Array:
        return numerator(x, *args) / denominator(x, *args)

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        level = ratio(y, *args)
        return level + (numerator(x, *args) - level * denominator(x, *args)) / denominator(y, *args)

    return dataclasses.replace(majorize(ratio, surrogate, minimize), majorizes="descent")
