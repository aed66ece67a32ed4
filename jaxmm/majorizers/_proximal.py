"""Surrogates that keep the objective, or its penalty, whole: proximal terms, and Dinkelbach's for ratios."""

import dataclasses
from typing import Any

from jax import Array

from jaxmm._data.inputs import require_positive
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import displacement
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective
from jaxmm.majorizers._local import gradient_step
from jaxmm.majorizers._majorize import Minimizer, majorize, taylor
from jaxmm.penalties._base import Penalty, require_penalty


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


def proximal_gradient(smooth: Objective, penalty: Penalty) -> Algorithm:
    """Minimize ``f(x) + penalty(x)`` through ``f(y) + f'(y)(x - y) + c |x - y|² / 2 + penalty(x)``.

    The curvature c starts at an estimate of the norm of the Hessian of ``f``, and doubles until the surrogate majorizes
    at its own minimum. The zeros and ties that the penalty produces are exact, under acceleration too. If you know a
    bound on the Hessian, use ``quadratic(smooth, bound, penalty=penalty)``, whose steps cost less.

    Args:
        smooth: The smooth part ``f(x, *args)``.
        penalty: One of ``jaxmm.penalties``.

    Returns:
        An ``Algorithm`` whose surrogate is only known to lie above the objective at the next iterate.

    References:
        Beck and Teboulle (2009).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> lasso = jaxmm.majorizers.proximal_gradient(
        ...     lambda x, y, strength: jnp.sum((x - y) ** 2) / 2, jaxmm.penalties.l1(lambda y, strength: strength)
        ... )
        >>> print(jaxmm.solve(lasso, jnp.zeros(3), jnp.array([3.0, -0.5, -2.0]), 1.0).x.round(4))
        [ 2.  0. -1.]
    """
    require_penalty(penalty)

    def search(y: PyTree, args: tuple[Any, ...]) -> tuple[PyTree, Array]:
        return gradient_step(smooth, y, args, lambda point, step: penalty.prox(point, step, *args))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        move = displacement(x, y)
        return taylor(smooth, x, y, args) + search(y, args)[1] * tree.dot(move, move) / 2 + penalty(x, *args)

    return Algorithm(
        lambda x, *args: smooth(x, *args) + penalty(x, *args),
        lambda y, *args: search(y, args)[0],
        surrogate=surrogate,
        majorizes="step",
    )
