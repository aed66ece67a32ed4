"""Rules that make new majorizers from old ones."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.inputs import as_array, require_positive
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimax import argmin_of_largest, step_left_for_largest
from jaxmm.core.algorithm import Algorithm, Map, Objective, Surrogate, objective_of, shaped_like, unconstrained
from jaxmm.core.space import is_unbounded
from jaxmm.core.stopping.inner import InnerSolve, combined
from jaxmm.majorizers._majorize import Minimizer, majorize


def surrogate_of(part: Algorithm, name: str) -> Surrogate:
    """Return the surrogate of an algorithm that is to become part of another."""
    objective_of(part, name)
    if part.surrogate is None or part.majorizes != "everywhere":
        raise ValueError(f"{name} has no surrogate that majorizes everywhere; to keep a term as it is, use exact(f)")
    return part.surrogate


def _surrogates(parts: Sequence[Algorithm]) -> list[Surrogate]:
    if not parts:
        raise ValueError("parts is empty; give at least one majorizer")
    return [surrogate_of(part, f"parts[{i}]") for i, part in enumerate(parts)]


def exact(f: Objective, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``f`` by itself, ``g(x, y) = f(x)``. Use it for a term of a sum that is simple enough already.

    Args:
        f: The objective ``f(x, *args)``.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm
        >>> print(f"{jaxmm.majorizers.exact(lambda x: (x - 3) ** 2).update(0.0):.4f}")
        3.0000
    """
    return majorize(f, lambda x, y, *args: f(x, *args), minimize)


def weighted_sum(parts: Sequence[Algorithm], weights: ArrayLike | None = None, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``Σ w_k f_k`` by ``Σ w_k g_k``, for non-negative weights.

    Only the objectives and surrogates of the parts are used, not their updates or projections.

    Args:
        parts: An algorithm for each ``f_k``, with its surrogate ``g_k``.
        weights: The ``w_k``; by default 1.
        minimize: As for ``jaxmm.majorize``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> parts = [jaxmm.majorizers.exact(lambda x: x**2), jaxmm.majorizers.tangential(lambda x: -(x**2))]
        >>> print(f"{jaxmm.majorizers.weighted_sum(parts, [2, 1]).update(4.0):.4f}")
        2.0000
    """
    surrogates = _surrogates(parts)
    w: Any = [1] * len(parts) if weights is None else as_array(weights, "weights", shape=(len(parts),))
    require_positive(w, "weights", zero=True)
    return majorize(
        lambda x, *args: tree.total([w[k] * objective_of(part, "part")(x, *args) for k, part in enumerate(parts)]),
        lambda x, y, *args: tree.total([w[k] * g(x, y, *args) for k, g in enumerate(surrogates)]),
        minimize,
    )


def compose(increasing: Callable[[Array], Array] | Algorithm, part: Algorithm) -> Algorithm:
    """Majorize ``h(f)`` by ``h(g)`` for a non-decreasing ``h``. The update stays the same.

    If ``h`` has a majorizer ``k`` of its own, the bound is ``h(f(x)) <= k(g(x, y), f(y))``. For a concave ``h``,
    ``compose(tangential(h), part)`` is linear in ``g``, so a ``weighted_sum`` of such terms is easy to minimize. The
    part's update always lowers ``h(f)``. It also lowers this surrogate if ``k`` is non-decreasing.

    Args:
        increasing: The function ``h`` of one number, or an algorithm for it with its surrogate ``k``. Neither gets
            the ``args`` of ``f``.
        part: The algorithm for ``f``, with its surrogate ``g``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.compose(jnp.exp, jaxmm.majorizers.quadratic(jnp.cos, 1.0))
        >>> print(f"{jaxmm.solve(algorithm, 2.0).value:.4f}")
        0.3679
        >>> logarithm = jaxmm.majorizers.tangential(jnp.log1p)
        >>> cauchy = jaxmm.majorizers.compose(logarithm, jaxmm.majorizers.exact(jnp.square))
        >>> print(f"{cauchy.surrogate(3.0, 1.0):.4f}")  # log 2 + (9 - 1) / 2
        4.6931
    """
    f, g = objective_of(part, "part"), surrogate_of(part, "part")
    if isinstance(increasing, Algorithm):
        h, k = objective_of(increasing, "increasing"), surrogate_of(increasing, "increasing")
        return dataclasses.replace(
            part,
            objective=lambda x, *args: h(f(x, *args)),
            surrogate=lambda x, y, *args: k(g(x, y, *args), f(y, *args)),
            minimizes=False,
        )
    if not callable(increasing):
        raise TypeError(f"increasing is {increasing!r}; it must be a function of one number, or an Algorithm for one")
    return dataclasses.replace(
        part,
        objective=lambda x, *args: increasing(f(x, *args)),
        surrogate=lambda x, y, *args: increasing(g(x, y, *args)),
    )


def minimum(parts: Sequence[Algorithm]) -> Algorithm:
    """Majorize ``min_k f_k`` by the ``g_k`` whose ``f_k`` is least at ``y``, and take that part's step.

    Args:
        parts: An algorithm for each ``f_k``, with its surrogate.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm
        >>> parts = [jaxmm.majorizers.quadratic(lambda x, c=c: (x - c) ** 2, 2.0) for c in (1, 5)]
        >>> print(f"{jaxmm.majorizers.minimum(parts).update(4.0):.4f}")
        5.0000
    """
    surrogates = _surrogates(parts)

    def values(x: PyTree, args: tuple[Any, ...]) -> Array:
        return jnp.stack([objective_of(part, "part")(x, *args) for part in parts])

    def update(y: PyTree, *args: Any) -> PyTree:
        return control.switch(
            jnp.argmin(values(y, args)), [lambda p=p: shaped_like(p.update(y, *args), y, "update") for p in parts]
        )

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        return jnp.stack([g(x, y, *args) for g in surrogates])[jnp.argmin(values(y, args))]

    def step_left_in(k: int, inner: InnerSolve) -> Callable[..., Array]:
        return lambda y, *args: jnp.where(jnp.argmin(values(y, args)) == k, inner.step_left(y, *args), 0)

    inner = [step_left_in(k, part.update) for k, part in enumerate(parts) if isinstance(part.update, InnerSolve)]
    return Algorithm(lambda x, *args: values(x, args).min(), combined(update, inner), surrogate=surrogate)


def maximum(parts: Sequence[Algorithm], minimize: Map | None = None) -> Algorithm:
    """Majorize ``max_k f_k(x) <= max_k g_k(x, y)``: a minimax problem, or a value function over a finite set.

    Only the objectives and surrogates of the parts are used, not their updates. If each ``g_k`` is smooth and convex,
    the step finds the minimum even at a kink where several meet. It forms a Hessian and compiles each part, so it is
    meant for small problems. To add a term to the maximum, add it to each part.

    Args:
        parts: An algorithm for each ``f_k``, with its surrogate ``g_k``.
        minimize: ``minimize(y, *args)`` gives the ``x`` that minimizes the largest ``g_k``. By default it is found
            numerically, without constraints.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Majorizing Value Functions".

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> parts = [jaxmm.majorizers.quadratic(f, 1.0) for f in (jnp.sin, jnp.cos)]
        >>> print(f"{jaxmm.solve(jaxmm.majorizers.maximum(parts), 3.0).x / jnp.pi:.4f}")
        1.2500
    """
    surrogates = _surrogates(parts)

    def objective(x: PyTree, *args: Any) -> Array:
        return jnp.stack([objective_of(part, "part")(x, *args) for part in parts]).max()

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        return jnp.stack([g(x, y, *args) for g in surrogates]).max()

    if minimize is not None:
        if not callable(minimize):
            raise TypeError(f"minimize is {minimize!r}; it must be a function of (y, *args), or be left out")
        return majorize(objective, surrogate, minimize)
    for k, part in enumerate(parts):
        if part._projects or not is_unbounded(part.space):
            raise ValueError(f"parts[{k}] has constraints, which the numerical minimizer cannot keep to; pass minimize")

    def problem(y: PyTree, args: tuple[Any, ...]) -> tuple[Callable[[Array], Array], Array]:
        start, unravel = ravel(y)

        def bounds(z: Array) -> Array:
            barrier = jnp.where(jnp.isfinite(objective(unravel(jax.lax.stop_gradient(z)), *args)), 0, jnp.inf)
            return (jnp.stack([g(unravel(z), y, *args) for g in surrogates]) + barrier).astype(z.dtype)

        return bounds, start

    update = InnerSolve(
        lambda y, *args: ravel(y)[1](argmin_of_largest(*problem(y, args))),
        lambda y, *args: step_left_for_largest(*problem(y, args)),
    )
    return Algorithm(objective, update, surrogate=surrogate, project=unconstrained, minimizes=True)
