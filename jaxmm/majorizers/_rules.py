"""Rules that make new majorizers from old ones."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.inputs import as_array, require_positive
from jaxmm._runtime import control, tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective, Surrogate, objective_of, shaped_like
from jaxmm.core.stopping.inner import InnerSolve, combined
from jaxmm.majorizers._majorize import Minimizer, majorize


def _surrogates(parts: Sequence[Algorithm]) -> list[Surrogate]:
    if not parts:
        raise ValueError("parts is empty; give at least one majorizer")
    for i, part in enumerate(parts):
        objective_of(part, f"parts[{i}]")
        if part.surrogate is None or part.majorizes != "everywhere":
            raise ValueError(f"parts[{i}] has no surrogate that majorizes everywhere; use exact(f) for a term as is")
    return [part.surrogate for part in parts if part.surrogate is not None]


def exact(f: Objective, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``f`` by itself, ``g(x, y) = f(x)``: the term of a sum that is simple enough already.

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


def compose(increasing: Callable[[Array], Array], part: Algorithm) -> Algorithm:
    """Majorize ``h(f)`` by ``h(g)`` for a non-decreasing ``h``. The update stays the same.

    Args:
        increasing: The function ``h``.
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
    """
    (g,) = _surrogates([part])
    return dataclasses.replace(
        part,
        objective=lambda x, *args: increasing(objective_of(part, "part")(x, *args)),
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
