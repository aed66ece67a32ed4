"""Surrogates that lie closer to the objective than a given one."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.inputs import as_array, require_positive
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import frozen
from jaxmm.core.algorithm import Algorithm, objective_of
from jaxmm.core.stopping.inner import InnerSolve, combined
from jaxmm.majorizers._majorize import Minimizer, at_point, majorize
from jaxmm.majorizers._rules import surrogate_of

_TIE_ULPS = 16  # the rounding of a surrogate's value


def _supports(points: PyTree, y: PyTree) -> Array:
    """Return ``y`` and then the points, as the rows of a matrix."""
    z, _ = ravel(y)
    shapes = jax.tree.map(np.shape, y)
    misfit = f"points must be like x, which has shapes {shapes}, with the points along an extra first axis"
    structure: Any = jax.tree.structure(y)
    try:
        parts = structure.flatten_up_to(points)
    except ValueError:
        raise ValueError(misfit) from None
    stacks = []
    for part, leaf in zip(parts, map(jnp.asarray, jax.tree.leaves(y)), strict=True):
        stacks.append(as_array(part, "points", dtype=leaf.dtype))
        if stacks[-1].ndim == 0 or stacks[-1].shape != (len(stacks[0]), *leaf.shape):
            raise ValueError(f"points has shape {stacks[-1].shape}; {misfit}")
    return jnp.vstack([z, jax.vmap(lambda point: ravel(point)[0])(stacks)])


def _lowest(values: Array) -> Array:
    """Return the place of the least value that is a number. The first one wins a tie within rounding."""
    k = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    return jnp.where(values[k] < values[0] - _TIE_ULPS * tree.eps(values) * jnp.abs(values[0]), k, 0)


def envelope(part: Algorithm, points: PyTree) -> Algorithm:
    """Majorize ``f(x) <= min(g(x, y), g(x, y_1), ..., g(x, y_n))``, which touches ``f`` at all these support points.

    A step takes the part's step from each of them, and keeps the one whose surrogate gets lowest. So it can leave a
    local minimum. A point at which the surrogate is NaN gives no bound.

    Args:
        part: The algorithm for ``f``, with its surrogate ``g``.
        points: The feasible points ``y_i``, stacked along an extra first axis, so that ``points[i]`` is like ``x``. If
            ``x`` has several arrays, stack each. It may also be a function of ``(y, *args)`` that returns the points.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Comparing Majorizations".

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> waves = jaxmm.majorizers.quadratic(lambda x: jnp.cos(x) + (x - 9) ** 2 / 100, 1.02)
        >>> several = jaxmm.majorizers.envelope(waves, jnp.array([0.0, 5, 10, 15]))
        >>> print(f"{jaxmm.solve(waves, 2.0).x:.3f} {jaxmm.solve(several, 2.0).x:.3f}")
        3.257 9.416
    """
    g = surrogate_of(part, "part")
    given = [] if callable(points) or is_traced(points) else jax.tree.leaves(points)
    if not all(np.isfinite(as_array(leaf, "points", complex_too=True)).all() for leaf in given):
        raise ValueError("points holds NaN or infinity; every support point must be finite")

    def best_support(score: Callable[[PyTree], Array], y: PyTree, args: tuple[Any, ...]) -> PyTree:
        z, unravel = ravel(y)
        rows = _supports(at_point(points, y, *args), y)
        scores = jax.lax.map(frozen(lambda row: score(unravel(row)), z), jax.lax.stop_gradient(rows))
        return unravel(rows[_lowest(scores)])

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        return g(x, best_support(lambda point: g(x, point, *args), y, args), *args)

    def update(y: PyTree, *args: Any) -> PyTree:
        return part.update(best_support(lambda point: g(part.update(point, *args), point, *args), y, args), *args)

    inner = [part.update.step_left] if isinstance(part.update, InnerSolve) else []
    return dataclasses.replace(part, update=combined(update, inner), surrogate=surrogate)


def relaxed(part: Algorithm, factor: float | None = None, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``f(x) <= f(x) + λ (g(x, y) - f(x))``, for any ``λ >= 0``.

    A λ below 1 gives longer steps, each of them harder to find, and a λ above 1 shorter ones. The rate κ of ``g``
    becomes ``λκ / (1 - κ + λκ)``. The part's update is not used, so any constraints must be declared as its ``space``.

    Args:
        part: The algorithm for ``f``, with its surrogate ``g``.
        factor: λ. If it is left out, run ``solve(algorithm, x0, factor, *args)``, or let a ``schedule`` give λ for each
            step, as in the example. A negative λ then ends the run as ``NONFINITE``.
        minimize: As for ``jaxmm.majorize``. It takes the arguments of the new algorithm.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Proximal Point Majorization".

    Examples:
        >>> import jaxmm
        >>> algorithm = jaxmm.majorizers.relaxed(jaxmm.majorizers.quadratic(lambda x: (x - 3) ** 2, 4.0))
        >>> print(f"{jaxmm.rate(algorithm, 3.0, 1.0):.2f} {jaxmm.rate(algorithm, 3.0, 0.25):.2f}")
        0.50 0.20
        >>> print(f"{jaxmm.solve(algorithm, 0.0, schedule=lambda step: (0.5 ** step.clip(max=4),)).x:.4f}")
        3.0000
    """
    g = surrogate_of(part, "part")
    f = objective_of(part, "part")
    if callable(factor):
        raise TypeError("factor is a function; leave it out, and pass solve a schedule that gives λ as first argument")
    if factor is not None:
        require_positive(as_array(factor, "factor", ndim=0), "factor", zero=True)
    if part._projects and not callable(minimize):
        raise ValueError("part has a projection, which the numerical minimizer cannot keep to; pass minimize")

    def split(args: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        """Return λ and the arguments of the part."""
        if factor is not None:
            return factor, args
        if not args or np.shape(args[0]) != () or not jax.tree_util.all_leaves(args[:1]):
            raise ValueError("relaxed was given no factor, so the first argument after x must be the number λ")
        return args[0], args[1:]

    def without_factor(fn: Any) -> Any:
        return fn and (lambda x, *args: fn(x, *split(args)[1]))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        weight, rest = split(args)
        value = f(x, *rest)
        weight = jnp.asarray(weight, jnp.result_type(value))
        return value + jnp.where(weight >= 0, weight, jnp.nan) * (g(x, y, *rest) - value)

    algorithm = majorize(without_factor(f), surrogate, minimize, space=part.space)
    project = without_factor(part.project) if part._projects else algorithm.project
    return dataclasses.replace(algorithm, project=project, symmetries=without_factor(part.symmetries))
