"""Conjugate gradients for many small positive definite systems at once, one in each row; and for one large one."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.krylov import Operator
from jaxmm._runtime import control, tree
from jaxmm._runtime.tracing import Closure, precise

_UNROLLED = 3  # steps; out of a loop, XLA drops what the last does not need
_MOST_STEPS_PER_UNKNOWN = 4  # one would do without rounding
_PATIENCE = 1000  # steps, in which a residual that is not stuck falls to
_PROGRESS = 0.9  # this share of itself
_ROUNDING_ULPS = 16  # of a product with the operator
_MOST_ROUNDING_POWER = 0.3  # of eps: a larger relative residual is a failure, however large the solution


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    square: Array  # of the residual, in the preconditioner's metric


def _dots(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=1, keepdims=True)


def _first(precondition: Operator, rhs: Array) -> _Iterate:
    direction = precondition(rhs)
    return _Iterate(jnp.zeros_like(rhs), rhs, direction, _dots(rhs, direction))


def _next(operator: Operator, precondition: Operator, old: _Iterate) -> _Iterate:
    image = operator(old.direction)
    length = safe_divide(old.square, _dots(old.direction, image))
    residual = old.residual - length * image
    steepest = precondition(residual)
    square = _dots(residual, steepest)
    direction = steepest + safe_divide(square, old.square) * old.direction
    return _Iterate(old.x + length * old.direction, residual, direction, square)


def _solved(precondition: Operator, operator: Operator, rhs: Array) -> Array:
    size = jnp.abs(rhs).max(axis=1, keepdims=True)  # so that no square underflows
    first = _first(precondition, safe_divide(rhs, size))
    goal = tree.eps(rhs) ** 2 * first.square

    def going(carry: tuple[Array, _Iterate]) -> Array:
        return (carry[0] < _MOST_STEPS_PER_UNKNOWN * rhs.shape[1]) & jnp.any(carry[1].square > goal)

    def advance(carry: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        new = _next(operator, precondition, carry[1])
        return carry[0] + 1, new._replace(square=jnp.where(new.square > goal, new.square, 0))

    return size * control.while_loop(going, advance, (jnp.int32(0), first))[1].x


@jax.custom_jvp
def _as_if_solved(operator: Closure, precondition: Closure, rhs: Array, rough: Array) -> Array:
    return rough


@_as_if_solved.defjvp
@precise
def _(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    operator, precondition, _, _ = primals
    solve = functools.partial(_solved, precondition)
    return _as_if_solved(*primals), jax.lax.custom_linear_solve(operator, tangents[2], solve, symmetric=True)


def descend(operator: Operator, curvature: Operator, precondition: Operator, rhs: Array, steps: int) -> Array:
    """Take some ``steps`` from 0, each of which lowers x'Hx - 2 rhs'x in every row.

    The last needs no product with H, only the ``curvature`` d'Hd of each row, which costs less.
    """
    iterate = _first(precondition, rhs)
    if steps > _UNROLLED:
        iterate = control.fori_loop(1, steps, lambda _, old: _next(operator, precondition, old), iterate)
    else:
        for _ in range(steps - 1):
            iterate = _next(operator, precondition, iterate)
    return iterate.x + safe_divide(iterate.square, curvature(iterate.direction)[:, None]) * iterate.direction


def as_if_solved(operator: Operator, precondition: Operator, rhs: Array, rough: Array) -> Array:
    """Return a ``rough`` solution. Where ``rhs`` is 0 that has no derivative, so it gets that of the exact one."""
    fixed = jax.lax.stop_gradient((Closure.trace(operator, rhs), Closure.trace(precondition, rhs)))
    return _as_if_solved(*fixed, rhs, rough)


class _Residual(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    image: Array  # of the direction
    square: Array  # of the residual, in the operator's metric
    norm: Array  # the largest stretch by the operator that has been seen
    mark: Array  # the length of the residual when it last made progress
    idle: Array  # steps since then


def conjugate_residuals(operator: Operator, rhs: Array, tolerance: Array) -> tuple[Array, Array]:
    """Solve one semi-definite system to a relative ``tolerance``. Return too the residual that rounding would leave.

    Unlike that of conjugate gradients the residual never rises (Stiefel 1955), which tells when there is no solution.
    """
    size = tree.norm(rhs)
    eps = tree.eps(rhs)

    def advance(old: _Residual) -> _Residual:
        pushed = operator(old.residual)
        square = old.residual @ pushed
        turn = safe_divide(square, old.square)
        direction = old.residual + turn * old.direction
        image = pushed + turn * old.image
        before = tree.norm(old.residual)
        norm = jnp.maximum(old.norm, tree.norm(pushed) / before)
        # What the operator sends to 0 is left alone, or x would grow without end.
        is_flat = ~(tree.norm(image) > _ROUNDING_ULPS * eps * norm * tree.norm(direction))
        length = jnp.where(is_flat, 0, (old.residual @ image) / (image @ image))
        has_fallen = before < _PROGRESS * old.mark
        idle = jnp.where(is_flat, _PATIENCE, jnp.where(has_fallen, 0, old.idle + 1))
        mark = jnp.where(has_fallen, before, old.mark)
        return _Residual(
            old.x + length * direction, old.residual - length * image, direction, image, square, norm, mark, idle
        )

    def going(now: _Residual) -> Array:
        return (tree.norm(now.residual) > tolerance) & (now.idle < _PATIENCE)

    zeros = jnp.zeros_like(rhs)
    zero = jnp.zeros_like(size)
    first = _Residual(zeros, safe_divide(rhs, size), zeros, zeros, zero, zero, zero + 1, jnp.int32(0))
    last = control.while_loop(going, advance, first)
    rounding = jnp.minimum(_ROUNDING_ULPS * eps * last.norm * tree.norm(last.x), eps**_MOST_ROUNDING_POWER)
    return size * last.x, size * rounding
