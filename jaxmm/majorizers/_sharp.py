"""The tightest quadratic and piecewise linear bounds, found numerically.

A search can miss a narrow peak, so these are as good as the function is well-behaved; ``check`` tests them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.inputs import as_array, as_square
from jaxmm._linalg import lapack
from jaxmm._linalg.spectral import descending_eigh
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import frozen, newton
from jaxmm.core.algorithm import Algorithm, Objective
from jaxmm.majorizers._majorize import taylor
from jaxmm.majorizers._quadratic import quadratic

Interval = tuple[ArrayLike, ArrayLike]
_LINE: Interval = (-float("inf"), float("inf"))


def _checked(interval: Interval) -> Interval:
    if len(interval) != 2 or not (is_traced(interval) or jnp.less(*interval)):
        raise ValueError(f"interval is {interval}; it must be a pair (low, high) with low < high")
    return interval


def _supremum(ratio: Callable[[Array], Array], y: Array, low: Any, high: Any) -> Array:
    """Maximize over an interval: on a grid that is both even and geometric around ``y``, then ever closer."""
    still = frozen(ratio, y)
    centre = jax.lax.stop_gradient(y)
    reach = jnp.logspace(-4, 8 if y.dtype == jnp.float64 else 5, 300, dtype=y.dtype) * jnp.maximum(jnp.abs(centre), 1)
    even = jnp.linspace(jnp.maximum(low, centre - reach[125]), jnp.minimum(high, centre + reach[125]), 200)
    grid = jnp.sort(jnp.clip(jnp.concatenate([centre - reach, centre + reach, even.astype(y.dtype)]), low, high))

    def around_best(points: Array) -> tuple[Array, Array, Array]:
        best = points[jnp.nanargmax(jax.vmap(still)(points))]
        below = jnp.where(points < best, points, points[0])
        above = jnp.where(points > best, points, points[-1])
        return below.max(), best, above.min()

    found = control.fori_loop(0, 8, lambda _, c: around_best(jnp.linspace(c[0], c[2], 17)), around_best(grid))
    return ratio(jax.lax.stop_gradient(found[1]))


def _near(d: Array, y: Array, order: int) -> Array:
    """Is a difference quotient of this order less accurate than a derivative taken part of the way?"""
    return jnp.abs(d) < tree.eps(y) ** (1 / (order + 2)) * jnp.maximum(jnp.abs(y), 1)


def _line_curvature(f: Callable[[Array], Array], y: Array, interval: Interval) -> Array:
    def ratio(x: Array) -> Array:
        near = _near(x - y, y, 2)
        quotient = 2 * (f(x) - taylor(f, x, y, ())) / jnp.where(near, 1, x - y) ** 2
        return jnp.where(near, jax.grad(jax.grad(f))(y + (x - y) / 3), quotient)

    return _supremum(ratio, y, *interval)


def _space_curvature(f: Callable[[Array], Array], y: Array) -> Array:
    """Climb from the best of many trial points; the limit at ``y`` is the Hessian's largest eigenvalue."""
    values, vectors = descending_eigh(jax.hessian(f)(y))
    unit = jax.lax.stop_gradient(jnp.maximum(tree.norm(y), 1))

    def ratio(d: Array) -> Array:
        quotient = 2 * (f(y + d) - taylor(f, y + d, y, ())) / (d @ d)
        return jnp.where((tree.norm(d) > tree.eps(y) ** 0.25 * unit) & jnp.isfinite(quotient), quotient, -jnp.inf)

    still = frozen(ratio, y)
    others = tree.pseudo_random(jnp.zeros((32, y.size), y.dtype), 0)
    directions = jax.lax.stop_gradient(jnp.vstack([vectors[:, 0], y / unit, others]))
    lengths = unit * jnp.logspace(-2, 3, 21, dtype=y.dtype)
    trials = jnp.vstack([directions, -directions])[:, None] * lengths[:, None]
    scores = jax.lax.map(jax.vmap(still), trials)
    best = jnp.argsort(-scores.max(axis=1))[:4]
    peaks = jax.lax.map(lambda d: newton(lambda e: -still(e), d, 40), trials[best, scores[best].argmax(axis=1)])
    return jnp.maximum(values[0], jax.vmap(ratio)(peaks).max())


@compiled
def _curvature(
    f: Objective, y: PyTree, args: tuple[Any, ...], interval: Interval | None, metric: Array | None
) -> Array:
    z, unravel = ravel(y)
    if z.size == 1 and metric is None:
        return _line_curvature(lambda t: f(unravel(t[None]), *args), z[0], interval or _LINE)
    if interval is not None:
        raise ValueError("interval is for a function of one variable, without a metric")
    if metric is None:
        return _space_curvature(lambda u: f(unravel(u), *args), z)
    if len(metric) != z.size:
        raise ValueError(f"metric has shape {metric.shape}; x has {z.size} entries")
    factor = lapack.cholesky(metric.astype(z.dtype)).T
    inverse = lapack.inv(factor)
    return _space_curvature(lambda u: f(unravel(inverse @ u), *args), factor @ z)


def sharp_curvature(
    f: Objective, y: PyTree, *args: Any, interval: Interval | None = None, metric: ArrayLike | None = None
) -> Array:
    """Return the least β with ``f(x) <= f(y) + f'(y)(x - y) + β (x - y)'V(x - y) / 2``, by a numerical search.

    Args:
        f: The objective ``f(x, *args)``.
        y: The support point.
        *args: The further arguments of ``f``.
        interval: For a function of one variable, the range ``(low, high)`` of ``x``.
        metric: For several variables, the positive definite V; by default the identity.

    Returns:
        β.

    References:
        De Leeuw and Lange (2009), *Sharp quadratic majorization in one dimension*.

    Examples:
        >>> import jaxmm, jax
        >>> print(f"{jaxmm.majorizers.sharp_curvature(jax.nn.softplus, 2.0):.4f}")
        0.1904
    """
    matrix = None if metric is None else as_square(metric, "metric")
    return _curvature(f, jax.tree.map(lambda a: as_array(a, "y"), y), args, interval and _checked(interval), matrix)


def sharp_quadratic(f: Objective, *, interval: Interval | None = None, metric: ArrayLike | None = None) -> Algorithm:
    """Majorize ``f(x) <= f(y) + f'(y)(x - y) + β (x - y)'V(x - y) / 2``, with the β of ``sharp_curvature``.

    Args:
        f: The objective ``f(x, *args)``.
        interval: For a function of one variable, the range ``(low, high)`` of ``x``.
        metric: For several variables, the positive definite V; by default the identity.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw and Lange (2009), *Sharp quadratic majorization in one dimension*.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(f"{jaxmm.majorizers.sharp_quadratic(jnp.cos).update(2.0):.4f}")
        3.1416
    """
    limits = interval and _checked(interval)
    matrix = None if metric is None else as_square(metric, "metric")

    def curvature(y: PyTree, *args: Any) -> Array:
        # Where f is concave a tangent majorizes, and the least positive curvature stands in for that.
        beta = jnp.maximum(_curvature(f, y, args, limits, matrix), tree.eps(ravel(y)[0]) ** 2)
        return beta if matrix is None else beta * matrix

    return quadratic(f, curvature, projection=None if limits is None else lambda x: jnp.clip(x, *limits))


@compiled
def _slopes(f: Objective, y: Array, args: tuple[Any, ...], interval: Interval, sign: int) -> tuple[Array, Array]:
    def quotient(x: Array) -> Array:
        near = _near(x - y, y, 1)
        secant = (f(x, *args) - f(y, *args)) / jnp.where(near, 1, x - y)
        return sign * jnp.where(x == y, jnp.nan, jnp.where(near, jax.grad(f)((x + y) / 2, *args), secant))

    left = _supremum(quotient, y, interval[0], y)
    right = -_supremum(lambda x: -quotient(x), y, y, interval[1])
    return sign * jnp.where(y > interval[0], left, 0), sign * jnp.where(y < interval[1], right, 0)


def sharp_slopes(f: Objective, y: ArrayLike, *args: Any, interval: Interval = _LINE) -> tuple[Array, Array]:
    """Return the slopes, left and right of ``y``, of the highest broken line through ``f(y)`` that stays below ``f``.

    Args:
        f: The objective ``f(x, *args)``.
        y: The support point, a number.
        *args: The further arguments of ``f``.
        interval: The range ``(low, high)`` of ``x``.

    Returns:
        The left and the right slope ``s`` of ``f(y) + s (x - y) <= f(x)``.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm
        >>> print("%.3f %.3f" % jaxmm.majorizers.sharp_slopes(lambda x: x**4 - 4 * x**2, 0.0))
        3.079 -3.079
    """
    return _slopes(f, as_array(y, "y", ndim=0), args, _checked(interval), 1)


def piecewise_linear(f: Objective, interval: Interval) -> Algorithm:
    """Majorize a function of one variable by ``f(y) + s (x - y)``, with the best slope ``s`` on each side of ``y``.

    That broken line has its minimum at an end of the interval or at ``y``. So this suits concave functions. On a convex
    one it can stay at ``y``, short of the minimum.

    Args:
        f: The objective ``f(x, *args)``.
        interval: The finite ends ``(low, high)`` of the domain.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm
        >>> print(f"{jaxmm.majorizers.piecewise_linear(lambda x: -(x**2), (-1.0, 2.0)).update(0.5):.4f}")
        2.0000
    """
    low, high = _checked(interval)

    def surrogate(x: Array, y: Array, *args: Any) -> Array:
        left, right = _slopes(f, y, args, interval, -1)
        return f(y, *args) + jnp.where(x < y, left, right) * (x - y)

    def update(y: Array, *args: Any) -> Array:
        candidates = jnp.array([y, low, high])
        return candidates[jnp.argmin(surrogate(candidates, y, *args))]

    return Algorithm(f, update, surrogate=surrogate, project=lambda x, *args: jnp.clip(x, low, high))
