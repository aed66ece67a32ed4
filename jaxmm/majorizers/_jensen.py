"""Jensen's inequality."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Map
from jaxmm.majorizers._majorize import Minimizer, at_point, majorize

_FEW_CLASSES = 8


def jensen(
    convex: Callable[..., Array], design: Any, minimize: Minimizer = None, *, positive: bool = False
) -> Algorithm:
    """Separate the variables of ``Σ_i h_i(a_i'x)``, by ``h(Σ_j π_j t_j) <= Σ_j π_j h(t_j)``.

    Each ``h_i`` must be convex. The shares ``π_j`` add up to 1, and ``t_j = a_i'y + a_ij (x_j - y_j) / π_j``. The
    surrogate is then a sum of functions of one variable each.

    Args:
        convex: ``convex(t, *args)`` gives the vector of the ``h_i(t_i)``.
        design: The matrix with rows ``a_i``, or a function of ``args`` that returns it.
        minimize: As for ``jaxmm.majorize``.
        positive: For a non-negative design and positive ``x``, take ``π_j`` proportional to ``a_j y_j``, which
            gives multiplicative updates. Otherwise it is proportional to ``|a_j|``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Pierro (1995).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> design = jnp.array([[1.0, 1.0], [1.0, -1.0]])
        >>> algorithm = jaxmm.majorizers.jensen(lambda t: (t - jnp.array([3.0, 1.0])) ** 2, design)
        >>> print(jaxmm.solve(algorithm, jnp.zeros(2)).x.round(4))
        [2. 1.]
    """

    def objective(x: Array, *args: Any) -> Array:
        value = jnp.sum(convex(jnp.asarray(at_point(design, *args)) @ x, *args))
        return value + jnp.where(positive & jnp.any(x < 0), jnp.inf, 0)

    def surrogate(x: Array, y: Array, *args: Any) -> Array:
        a = jnp.asarray(at_point(design, *args))
        shares = a * y if positive else jnp.abs(a)
        shares = safe_divide(shares, shares.sum(axis=1, keepdims=True))
        if positive:  # the same points, without the cancellation as x nears 0
            points = (a @ y)[:, None] * jnp.where(shares > 0, safe_divide(x, y), 1)
        else:
            points = (a @ y)[:, None] + safe_divide(a * (x - y), shares)
        terms = jax.vmap(lambda t: convex(t, *args), 1, 1)(points)
        return jnp.sum(shares * terms) + jnp.sum(jnp.where(shares.any(axis=1), 0, terms[:, 0]))

    return majorize(objective, surrogate, minimize)


def _over_classes(operation: Any, table: Array) -> Array:
    """Reduce the last axis, and keep it. XLA's CPU kernels for reducing a short axis are slow."""
    if table.shape[-1] > _FEW_CLASSES:
        return operation.reduce(table, axis=-1, keepdims=True)
    return functools.reduce(operation, [table[..., k : k + 1] for k in range(table.shape[-1])])


def em(log_joint: Callable[..., Array], m_step: Map | None = None, *, weights: Any = None) -> Algorithm:
    """Majorize ``-Σ_i w_i log Σ_k p(i, k; x)`` by Jensen's inequality with the posterior: the EM algorithm.

    Args:
        log_joint: ``log_joint(x, *args)`` gives ``log p(i, k; x)``, with the latent values ``k`` on the last axis.
        m_step: ``m_step(posterior, y, *args)`` returns the ``x`` that maximizes ``Σ posterior * log_joint(x)``.
            ``posterior[i, k]`` is ``w_i`` times the probability of ``k`` given observation ``i``, at the current
            ``y``. With ``None`` the maximum is found numerically. For ECM see ``jaxmm.alternate``.
        weights: The frequency of each observation, or a function of ``args`` that returns them.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Dempster, Laird and Rubin (1977).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> likelihoods = jnp.array([[0.9, 0.1], [0.9, 0.1], [0.1, 0.9]])
        >>> def log_joint(p):
        ...     return jnp.log(likelihoods * jnp.array([p, 1 - p]))
        >>> algorithm = jaxmm.majorizers.em(log_joint, lambda posterior, p: posterior[:, 0].mean())
        >>> print(f"{jaxmm.solve(algorithm, 0.5).x:.4f}")
        0.7083
    """

    def frequencies(args: tuple[Any, ...]) -> Array:
        return jnp.asarray(1 if weights is None else at_point(weights, *args))[..., None]

    def expectation(y: PyTree, args: tuple[Any, ...]) -> tuple[Array, Array]:
        """Return the objective and the posterior, from one set of exponentials."""
        logs = log_joint(y, *args)
        w = frequencies(args)
        peak = jax.lax.stop_gradient(_over_classes(jnp.maximum, logs))
        joint = jnp.exp(logs - peak)
        marginal = _over_classes(jnp.add, joint)
        return -jnp.sum(w * (jnp.log(marginal) + peak)), joint * (w / marginal)

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        value, posterior = expectation(y, args)
        return value - jnp.sum(posterior * jnp.where(posterior > 0, log_joint(x, *args) - log_joint(y, *args), 0))

    algorithm = majorize(lambda x, *args: expectation(x, args)[0], surrogate)
    if m_step is None:
        return algorithm
    return dataclasses.replace(
        algorithm, update=lambda y, *args: m_step(expectation(y, args)[1], y, *args), project=None, minimizes=True
    )
