"""Quadratic majorization under linear inequalities."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.inputs import as_array
from jaxmm.core.algorithm import Algorithm, Objective
from jaxmm.majorizers._majorize import at_point
from jaxmm.majorizers._quadratic import quadratic
from jaxmm.projections import polyhedron


def generalized_weiszfeld(
    f: Objective, curvature: Any, *, constraints: ArrayLike, limits: ArrayLike = 0.0
) -> Algorithm:
    """Majorize as ``quadratic`` does, and minimize that quadratic exactly subject to ``constraints @ x <= limits``.

    The start is a vector that meets the inequalities. ``projections.polyhedron`` gives one.

    Args:
        f: The smooth objective, ``f(x, *args)``.
        curvature: The quadratic's Hessian: a positive number, a positive vector for a diagonal one, a positive definite
            matrix, or a function of ``(y, *args)`` that returns one of these.
        constraints: A matrix with a row for each inequality.
        limits: The right-hand side of each inequality, or one for all.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Voss and Eckhardt (1980); Hildreth (1957).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> def f(x): return jnp.sqrt(1 + x**2).sum()
        >>> algorithm = jaxmm.majorizers.generalized_weiszfeld(f, 1.0, constraints=[[-1, -1]], limits=-2)
        >>> print(jaxmm.solve(algorithm, jnp.array([3.0, 0.0])).x.round(2))
        [1. 1.]
    """
    free = quadratic(f, curvature)

    def nearest(x: Array, metric: Array | None = None) -> Array:
        return polyhedron(x, metric, constraints=constraints, limits=limits)

    def update(y: Array, *args: Any) -> Array:
        if not isinstance(y, Array) or y.ndim != 1:
            raise ValueError("x must be one vector, with an entry for each column of constraints")
        metric = jnp.asarray(at_point(curvature, y, *args), y.dtype)
        return nearest(free.update(y, *args), metric if metric.ndim else None)

    # Name any contradiction now, as a run could only end in NaN.
    nearest(jnp.zeros_like(as_array(constraints, "constraints", ndim=2)[0]))
    return dataclasses.replace(free, update=update, project=lambda x, *args: nearest(x), minimizes=True)
