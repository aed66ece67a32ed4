"""Quadratics that majorize only where the step goes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide, solve_regular
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import Scalar, frozen, is_short, step_left
from jaxmm.core.algorithm import Algorithm, Map, Objective, Surrogate
from jaxmm.core.space import Product, is_unbounded
from jaxmm.core.stopping.inner import InnerSolve
from jaxmm.core.within import (
    adaptable,
    descent_left,
    moved_within,
    nearest_within,
    on_vectors,
    product_for,
    quadratic_form,
    quadratic_move,
    require_convex,
)
from jaxmm.majorizers._majorize import descending, linearized, taylor

_LEVELS = 64


def backtrack(fn: Scalar, z: Array, trial: Callable[[Array], tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return ``trial(k)``, a move and a curvature, for the first k at which that quadratic majorizes at the move.

    If there is none the move is NaN, so that the run ends with a status.
    """
    zero = jnp.zeros((), z.dtype)
    f = frozen(fn, z)
    attempt = frozen(trial, zero)
    start = jax.lax.stop_gradient(z)
    value, gradient = jax.value_and_grad(f)(start)

    def advance(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        move, curvature = attempt(carry[0] + 1)
        bend = jnp.vdot(move, jnp.dot(curvature, move))
        new, new_slope = jax.jvp(f, (start + move,), (move,))
        below = new <= value + gradient @ move + bend / 2 + 2 * tree.eps(z) * jnp.abs(value)
        flatter = is_short(move, start) & (new_slope - gradient @ move <= bend)
        lost = tree.norm(move) <= 4 * tree.eps(z) * tree.norm(start)
        return carry[0] + 1, jnp.isfinite(new) & (below | flatter | lost)

    level, found = control.while_loop(lambda c: ~c[1] & (c[0] < _LEVELS), advance, (zero - 1, jnp.asarray(False)))
    move, curvature = trial(level)
    return jnp.where(found, move, jnp.nan), curvature


def gradient_step(
    f: Objective, y: PyTree, args: tuple[Any, ...], prox: Callable[[PyTree, Array], PyTree]
) -> tuple[PyTree, Array]:
    """Return ``prox(y - f'(y) / c, 1 / c)``, and a curvature c with which the quadratic majorizes ``f`` there.

    The curvature starts at an estimate of the Hessian's norm, and doubles.
    """
    z, unravel = ravel(y)

    def flat(u: Array) -> Array:
        return f(unravel(u), *args)

    gradient, product = jax.linearize(jax.grad(flat), z)
    grown = control.fori_loop(0, 6, lambda _, v: product(safe_divide(v, tree.norm(v))), tree.pseudo_random(z, 0))
    floor = 1e-3 * tree.norm(gradient) / jnp.maximum(tree.norm(z), 1)
    guess = jax.lax.stop_gradient(jnp.fmax(1.1 * tree.norm(grown), floor))
    guess = jnp.where((guess > 0) & (guess < jnp.inf), guess, 1)

    def target(curvature: Array) -> Array:
        return ravel(prox(unravel(z - gradient / curvature), 1 / curvature))[0]

    move, curvature = backtrack(flat, z, lambda k: (target(guess * 2**k) - z, guess * 2**k))
    return unravel(jnp.where(jnp.isnan(move).any(), move, target(curvature))), curvature


def local_quadratic(
    f: Objective,
    projection: Callable[[PyTree], PyTree] | None = None,
    *,
    metric: Map | None = None,
    space: PyTree = None,
) -> Algorithm:
    """Give any smooth objective a descending algorithm, with no bound supplied.

    The curvature starts at an estimate of the Hessian's norm and doubles until the quadratic majorizes ``f`` at
    its own minimum: ``f(A(y)) <= f(y) + f'(y) d + c |d|² / 2`` for the step ``d``.

    Args:
        f: The objective ``f(x, *args)``.
        projection: ``projection(x)``, the Euclidean projection on a feasible set, if there is one.
        metric: ``metric(y, *args)`` gives a positive definite guess at the curvature, whose multiples are tried
            instead. It is a matrix over the flattened ``x``, or over the rows of an ``x`` that is a matrix.
        space: As for ``Algorithm``. Each step minimizes the quadratic within it, or within the set of a
            ``projection`` if that is given too. With a ``metric`` it must be convex.

    Returns:
        An ``Algorithm`` whose surrogate majorizes at the step only.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Sub-level Majorization".

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.local_quadratic(lambda x: jnp.exp(x) - 2 * x)
        >>> print(f"{jaxmm.solve(algorithm, 5.0).x:.4f}")
        0.6931
    """
    if projection is None:
        build = functools.partial(_in_space, f) if metric is None else functools.partial(_in_metric, f, metric)
        return adaptable(f, build, space, majorizes="step")
    if metric is not None:
        raise ValueError("a projection is Euclidean, so it cannot be combined with a metric")
    update, surrogate = _projected(f, projection)

    def projected_step_left(y: PyTree, *args: Any) -> Array:
        z, unravel = ravel(y)
        _, gradient = linearized(f, y, args)
        length = safe_divide(step_left(lambda x: f(x, *args), y), tree.norm(gradient))
        return tree.norm(displacement(projection(unravel(z - length * gradient)), projection(y)))

    guarded = InnerSolve(update, projected_step_left)
    return Algorithm(
        f, guarded, surrogate=surrogate, project=lambda x, *_: projection(x), majorizes="step", space=space
    )


def _projected(f: Objective, projection: Callable[[PyTree], PyTree]) -> tuple[Map, Surrogate]:
    def search(y: PyTree, args: tuple[Any, ...]) -> tuple[PyTree, Array]:
        return gradient_step(f, y, args, lambda point, _: projection(point))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        move = displacement(x, y)
        return taylor(f, x, y, args) + search(y, args)[1] * tree.dot(move, move) / 2

    return lambda y, *args: search(y, args)[0], surrogate


def _descending_within(f: Objective, update: Map, space: PyTree) -> InnerSolve:
    if is_unbounded(space):
        return descending(f, update)
    return InnerSolve(update, lambda y, *args: descent_left(lambda x: f(x, *args), y, space))


def _in_space(f: Objective, space: PyTree) -> tuple[Map, Surrogate]:
    update, surrogate = _projected(f, lambda x: x if is_unbounded(space) else nearest_within(x, space))
    return _descending_within(f, update, space), surrogate


def _step_in_metric(fn: Scalar, z: Array, gradient: Array, matrix: Array) -> tuple[Array, Array]:
    """Return the new point, and the multiple of the matrix that majorizes there."""
    direction = -solve_regular(matrix, gradient.reshape(len(matrix), -1)).ravel()
    along = safe_divide(-gradient @ direction, direction @ direction)
    move, bend = backtrack(fn, z, lambda k: (direction / 2**k, along * 2**k))
    return z + move, jnp.where(along > 0, safe_divide(bend, along), 1)


def _step_within(fn: Scalar, z: Array, gradient: Array, matrix: Array, space: Product) -> tuple[Array, Array]:
    """Likewise. Within a space each multiple has a direction of its own."""

    def per_square(move: Array) -> Array:
        return safe_divide(quadratic_form(matrix, move), move @ move)

    def trial(k: Array) -> tuple[Array, Array]:
        move = quadratic_move(space, z, gradient, 2**k * matrix)
        return move, 2**k * per_square(move)

    move, bend = backtrack(fn, z, trial)
    return moved_within(space, z, move), jnp.where(bend > 0, safe_divide(bend, per_square(move)), 1)


def _in_metric(f: Objective, metric: Map, space: PyTree) -> tuple[Map, Surrogate]:
    require_convex(space, "local_quadratic with a metric", "leave the metric out")

    def search(y: PyTree, args: tuple[Any, ...]) -> tuple[PyTree, Array]:
        z, unravel = ravel(y)
        matrix = jnp.asarray(metric(y, *args), z.dtype)
        rows = {z.size, len(jax.tree.leaves(y)[0]) if jax.tree_util.all_leaves([y]) and z.size > 1 else z.size}
        if matrix.shape not in [(count, count) for count in rows]:
            raise ValueError(f"metric returned shape {matrix.shape}; it must be square, over the entries or rows of x")
        gradient = linearized(f, y, args)[1]
        flat = on_vectors(lambda x: f(x, *args), unravel)
        if is_unbounded(space):
            new, multiple = _step_in_metric(flat, z, gradient, matrix)
        else:
            new, multiple = _step_within(flat, z, gradient, matrix, product_for(space, y))
        return unravel(new), multiple * matrix

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        curvature = search(y, args)[1]
        move = displacement(x, y).reshape(len(curvature), -1)
        return taylor(f, x, y, args) + jnp.sum(move * (curvature @ move)) / 2

    return _descending_within(f, lambda y, *args: search(y, args)[0], space), surrogate
