"""Quadratic majorization with a curvature that the user supplies."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.inputs import require_positive
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import solve_any
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective, unconstrained
from jaxmm.majorizers._majorize import at_point, linearized, taylor
from jaxmm.penalties._base import Penalty


def _ones(leaf: Any) -> Array:
    """The curvature of a complex number holds for both its parts."""
    return jnp.full_like(leaf, 1 + 1j if jnp.iscomplexobj(leaf) else 1)


def _flat_curvature(value: Any, y: PyTree) -> Array:
    """Return a scalar, a diagonal or a matrix over the flattened ``y``."""
    z, _ = ravel(y)
    n = z.size
    if tree.same_structure(value, y) and not jax.tree_util.all_leaves([y]):
        value = ravel(jax.tree.map(lambda c, leaf: c * _ones(leaf), value, y))[0]
    flat = jnp.asarray(value, z.dtype)
    if jax.tree_util.all_leaves([y]) and flat.shape == jnp.shape(y) != ():
        flat = ravel(flat * _ones(y))[0]
    if flat.shape not in ((), (n,), (n, n)):
        raise ValueError(f"curvature has shape {flat.shape}; it must be a scalar, shaped like x, or {n} by {n}")
    if not is_traced(value):
        require_positive(value if flat.ndim < 2 else np.diagonal(value), "curvature", zero=flat.ndim == 2)
    return flat


def quadratic(
    f: Objective,
    curvature: Any,
    *,
    projection: Callable[[PyTree], PyTree] | None = None,
    penalty: Objective | None = None,
    prox: Callable[..., PyTree] | None = None,
) -> Algorithm:
    """Majorize ``f(x) <= f(y) + f'(y)(x - y) + (x - y)'C(x - y) / 2``.

    Args:
        f: The smooth objective.
        curvature: C, as a scalar, a diagonal shaped like ``x``, a matrix with a row for each entry of ``x``, or a
            function of ``(y, *args)`` that returns one of these.
        projection: ``projection(x)``, the Euclidean projection on a feasible set, such as those of
            ``optax.projections``. C is then replaced by its largest eigenvalue, so that projecting is exact.
        penalty: A term that is added to ``f`` and left as it is: one of ``jaxmm.penalties``, or a function
            ``penalty(x, *args)`` with its ``prox``. Unless one of ``jaxmm.penalties`` is a sum over single entries,
            it too replaces C by its largest eigenvalue.
        prox: ``prox(v, step, *args)`` minimizes ``penalty(x) + Σ (x - v)² / (2 step)``. The step is ``1 / C``, a
            scalar or shaped like ``x``; a matrix C is replaced by its largest eigenvalue. Given without ``penalty``,
            ``prox`` serves as a projection that may depend on ``args`` and weights each entry by ``1 / step``.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Böhning and Lindsay (1988).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(f"{jaxmm.solve(jaxmm.majorizers.quadratic(jnp.cos, 1.0), 2.0).x:.5f}")
        3.14159
    """
    needs_one_step = projection is not None
    if isinstance(penalty, Penalty) and prox is None:
        prox = penalty.prox
        needs_one_step = not penalty.is_separable
    if (projection is not None and prox is not None) or (penalty is not None and prox is None):
        raise ValueError("pass either projection, or prox with the penalty that it belongs to")

    def bound(y: PyTree, args: tuple[Any, ...]) -> Array:
        c = _flat_curvature(at_point(curvature, y, *args), y)
        if c.ndim == 2 and (projection is not None or prox is not None):
            return lapack.eigvalsh(c)[-1]
        return c.max() if needs_one_step else c

    def extra(x: PyTree, args: tuple[Any, ...]) -> Array | int:
        return 0 if penalty is None else penalty(x, *args)

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        move = displacement(x, y)
        c = bound(y, args)
        return taylor(f, x, y, args) + move @ (c @ move if c.ndim == 2 else c * move) / 2 + extra(x, args)

    def update(y: PyTree, *args: Any) -> PyTree:
        z, unravel = ravel(y)
        c = bound(y, args)
        gradient = linearized(f, y, args)[1]
        target = unravel(z - (solve_any(c, gradient) if c.ndim == 2 else gradient / c))
        if prox is not None:
            return prox(target, jax.tree.map(jnp.real, unravel(1 / c)) if c.ndim else 1 / c, *args)
        return target if projection is None else projection(target)

    project: Any = unconstrained if projection is None else lambda x, *args: projection(x)
    return Algorithm(
        lambda x, *args: f(x, *args) + extra(x, args),
        update,
        surrogate=surrogate,
        project=project if prox is None else None,
    )
