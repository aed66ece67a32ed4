"""Choosing a direction, the region around it, and the step within that."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._data.inputs import one_of
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide, without_zeros
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import frozen, step_left
from jaxmm.core.algorithm import Algorithm, Map, Objective, Surrogate
from jaxmm.core.space import Product, Space, is_unbounded
from jaxmm.core.stopping.inner import InnerSolve
from jaxmm.core.within import (
    adaptable,
    descent_left,
    moved_within,
    product_for,
    quadratic_form,
    quadratic_move,
    require_convex,
)
from jaxmm.majorizers._automatic.expansion import Expansion
from jaxmm.majorizers._majorize import linearized

_FULL_UP_TO = 256  # variables
_FULL_ENTRIES = 2**26  # in the Jacobians of all forms
_REACH = 10  # times the size of a variable, or 1: how far it may go in one step where nothing curves
_FLAT_POWER = 0.5  # of eps: the least curvature, for the largest, that a step trusts not to be rounding
_POWER_STEPS = 2
_BISECTIONS = 16  # of the logarithm of a region's size, which are enough to span all floats


class _Region(NamedTuple):
    radii: list[Array]
    curvatures: list[Array]
    length: Array  # of the best step along the direction that the region was made for


def _region(expansion: Expansion, direction: Array, slope: Array) -> _Region:
    """Find how much of the direction to span. A larger region allows a longer step, but has more curvature."""
    changes = expansion.changes(direction)
    margins = [tree.eps(value) * jnp.abs(value) for value in expansion.values]

    def trial(share: Array) -> tuple[_Region, Array]:
        radii = [share.astype(c.dtype) * jnp.abs(c) + margin for c, margin in zip(changes, margins, strict=True)]
        curvatures = expansion.curvatures(radii)
        bend = expansion.quadratic(curvatures, changes)
        length = jnp.where(bend * share <= slope, share, jnp.where(bend < jnp.inf, slope / bend, 0))
        return _Region(radii, curvatures, length), jnp.where(length > 0, length * (slope - length * bend / 2), 0)

    def narrow(search: Any) -> Any:
        best, gain, low, high, count = search
        share = jnp.where(count == 0, high, jnp.sqrt(low) * jnp.sqrt(high))
        region, new_gain = trial(share)
        best = tree.where((new_gain > gain) | (gain == 0), region, best)
        fits = region.length >= share
        # The best size lies between the step that a region allows and the region itself.
        low = jnp.maximum(low, region.length)
        return best, jnp.maximum(gain, new_gain), low, jnp.where(fits, high, share), count + 1

    def going(search: Any) -> Array:
        _, _, low, high, count = search
        return (count == 0) | ((high > 1.5 * low) & (count < _BISECTIONS) & (slope > 0))

    zero = jnp.zeros_like(slope)
    nothing = _Region(margins, [jnp.zeros_like(margin) for margin in margins], zero)
    return control.while_loop(
        going, narrow, (nothing, zero, zero + jnp.finfo(zero.dtype).tiny ** 0.5, zero + 1, jnp.int32(0))
    )[0]


def _metric(
    expansion: Expansion, curvatures: list[Array], point: Array, gradient: Array, full: bool, inverted: bool
) -> Array:
    """Return the positive definite matrix or diagonal of the quadratic that chooses the direction, or its inverse."""
    curvatures = [jnp.where(jnp.isfinite(curvature), curvature, 0) for curvature in curvatures]
    if not full:  # the power method needs a matrix without negative eigenvalues
        curvatures = [jnp.maximum(curvature, 0) for curvature in curvatures]
    product = jax.grad(lambda move: expansion.quadratic(curvatures, expansion.changes(move)) / 2)
    damping = jnp.abs(gradient) / (_REACH * jnp.maximum(jnp.abs(point), 1))
    if not full:
        diagonal = expansion.diagonal(curvatures)
        scale = jax.lax.rsqrt(without_zeros(diagonal))

        def grow(_: Array, v: Array) -> Array:
            return scale * product(scale * safe_divide(v, tree.norm(v)))

        largest = tree.norm(control.fori_loop(0, _POWER_STEPS, grow, 1 + tree.pseudo_random(point, 0)))
        diagonal = largest / scale**2 + damping
        return safe_divide(1, diagonal) if inverted else diagonal
    matrix = jax.vmap(product)(jnp.eye(point.size, dtype=point.dtype))
    diagonal = jnp.abs(jnp.diagonal(matrix)) + damping
    scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    values, vectors = lapack.eigh(jnp.nan_to_num(scale[:, None] * (matrix + jnp.diag(damping)) * scale))
    values = jnp.maximum(jnp.abs(values), tree.eps(point) ** _FLAT_POWER * jnp.maximum(jnp.abs(values).max(), 1))
    axes = scale[:, None] * vectors if inverted else vectors / scale[:, None]
    return (axes / values if inverted else axes * values) @ axes.T


def _direction(metric: Array, point: Array, gradient: Array, space: Product | None) -> tuple[Array, Array]:
    """Return the direction, and the slope down along it. Without a space the ``metric`` comes inverted."""
    if space is None:
        direction = -(metric @ gradient if metric.ndim == 2 else metric * gradient)
        return direction, -gradient @ direction
    direction = quadratic_move(space, point, gradient, metric)
    # The quadratic has not risen, which bounds a slope that the gradient across the space would drown in rounding.
    return direction, jnp.maximum(-gradient @ direction, quadratic_form(metric, direction) / 2)


def _derive(
    fn: Callable[[Array], Array], point: Array, gradient: Array, form: str, space: Product | None
) -> tuple[Expansion, Array, _Region]:
    """Return the expansion at the point, the metric of the direction, and its region. None of them has a derivative."""
    expansion = Expansion(frozen(fn, point), jax.lax.stop_gradient(point))
    point, gradient = jax.lax.stop_gradient((point, gradient))
    is_small = point.size <= _FULL_UP_TO and point.size * optax.tree.size(expansion.values) <= _FULL_ENTRIES
    full = form == "full" or (form == "auto" and is_small)

    # The first round has no direction yet, and so finds the curvature at the point. Each round aims the next.
    def aim(k: Array, carry: tuple[Array, _Region]) -> tuple[Array, _Region]:
        metric, region = carry

        def renewed() -> Array:
            return _metric(expansion, region.curvatures, point, gradient, full, inverted=space is None)

        metric = control.switch(jnp.minimum(k, 1), [lambda: metric, renewed])
        direction, slope = _direction(metric, point, jnp.where(k > 0, gradient, 0), space)
        return metric, _region(expansion, *jax.lax.stop_gradient((direction, slope)))

    zeros = [jnp.zeros_like(value) for value in expansion.values]
    start = (jnp.zeros((point.size,) * (1 + full), point.dtype), _Region(zeros, zeros, jnp.zeros((), point.dtype)))
    return expansion, *control.fori_loop(0, 2 + full, aim, start)


def automatic(f: Objective, *, form: str = "auto", space: PyTree = None) -> Algorithm:
    """Derive ``f(x) <= f(y) + f'(y)(x - y) + (x - y)'C(x - y) / 2`` on a region around ``y``, from ``f`` alone.

    Each scalar function within ``f`` gets its sharp curvature on the interval that its argument can reach, by interval
    arithmetic; for a concave one that is negative. The region limits how far those arguments move. Its size is the one
    that guarantees the largest decrease, so ``f`` is never evaluated at a trial point. Outside it the surrogate is
    infinite.

    ``f`` may use what ``bounds.enclose`` can bound, except maxima over an axis and sorts. No region reaches across a
    convex kink or a switch of ``jnp.where``, so a run that meets one ends as ``STALLED``; see ``half_quadratic``.

    Args:
        f: The objective ``f(x, *args)``.
        form: ``"full"`` steps by the inverse of C. ``"diagonal"`` steps by a multiple of its diagonal, for the cost and
            memory of a few gradients; it takes more steps, so accelerate it. ``"auto"`` is full up to 256 variables.
        space: As for ``Algorithm``, but convex. Each step heads for the minimum of the quadratic within it.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Streeter and Dillon (2022), *Automatically bounding the Taylor remainder series*; De Leeuw, *Block Relaxation
        Methods in Statistics*, "Taylor Majorization".

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.automatic(lambda x: jnp.exp(x) - 2 * x)
        >>> print(f"{jaxmm.solve(algorithm, -50.0).x:.4f}")
        0.6931
    """
    if not callable(f):
        raise TypeError(f"f is {f!r}; it must be a function")
    one_of(form, "form", ("auto", "full", "diagonal"))
    return adaptable(f, functools.partial(_derived, f, form), space)


def _derived(f: Objective, form: str, space: PyTree) -> tuple[Map, Surrogate]:
    require_convex(space, "automatic", "use majorizers.local_quadratic, which projects")

    def space_of(y: PyTree) -> Product | None:
        return None if is_unbounded(space) else product_for(space, y)

    def derive(y: PyTree, gradient: Array, args: tuple[Any, ...]) -> tuple[Expansion, Array, _Region]:
        z, unravel = ravel(y)
        return _derive(lambda u: f(unravel(u), *args), z, gradient, form, space_of(y))

    def update(y: PyTree, *args: Any) -> PyTree:
        z, unravel = ravel(y)
        gradient = linearized(f, y, args)[1]
        _, metric, region = derive(y, gradient, args)
        own = space_of(y)
        direction, _ = _direction(metric, z, gradient, own)
        # At a solution the length is that of rounding, and a full step gives the map its true derivative.
        is_rounding = tree.norm(direction) <= 4 * tree.eps(z) * tree.norm(z)
        step = jnp.where(is_rounding, 1, region.length) * direction
        # A slope that is about to underflow while x still moves would soon pass for a minimum.
        vanishes = (tree.largest(gradient) < jnp.finfo(z.dtype).tiny / tree.eps(z)) & (tree.largest(step) > tree.eps(z))
        new = z + step if own is None else moved_within(own, z, step)
        return unravel(jnp.where(vanishes & ~is_rounding, jnp.nan, new))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        value, gradient = linearized(f, y, args)
        expansion, _, region = derive(y, gradient, args)
        move = displacement(x, y)
        changes = expansion.changes(move)
        roundings = expansion.changes(4 * tree.eps(move) * jnp.abs(jax.lax.stop_gradient(ravel(y)[0])))
        limits = [
            radius * (1 + tree.eps(move) ** 0.5) + jnp.abs(extra)
            for radius, extra in zip(region.radii, roundings, strict=True)
        ]
        inside = jnp.all(jnp.array([jnp.all(jnp.abs(c) <= limit) for c, limit in zip(changes, limits, strict=True)]))
        bend = jnp.where(move.any(), expansion.quadratic(region.curvatures, changes), 0)
        return jnp.where(inside & ~jnp.isnan(bend), value + gradient @ move + bend / 2, jnp.inf)

    def left_over(y: PyTree, *args: Any) -> Array:
        """With a spare variable, since in one alone a kink that stops descent is taken for a minimum."""
        given = (lambda both: f(both[0], *args), (y, jnp.zeros((), ravel(y)[0].dtype)))
        return step_left(*given) if is_unbounded(space) else descent_left(*given, (space, Space()))

    return InnerSolve(update, left_over), surrogate
