"""Minimizing the largest of a few smooth functions, by the method of multipliers.

For weights w on the simplex and a stiffness c, ``max_v v'g(x) - |v - w|² / 2c`` over the simplex is a smooth stand-in
for ``max_k g_k(x)``. Newton's method minimizes it, and the best v is the next w. At the limit its minimum is that of
the largest function, for any c, and its gradient in x and w is 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.simplex import on_simplex
from jaxmm._runtime import control, tree
from jaxmm._solvers.minimize import Scalar, frozen, newton_direction, step_left, step_length
from jaxmm._solvers.roots import as_root

Functions = Callable[[Array], Array]

_MOST_ROUNDS = 60
_NEWTON_STEPS = 200
_GROWTH = 10  # of the stiffness, after a round that has not shrunk the error by this factor
_SOFTEST_POWER = 0.75  # of eps: with 1 / c below this share of the values, their rounding would decide the weights
_VALUE_ULPS = 2  # the rounding of a difference of two values


class _Round(NamedTuple):
    x: Array
    weights: Array
    stiffness: Array
    error: Array  # by how much the functions that have weight differ from the largest
    going: Array
    steps: Array


class _Descent(NamedTuple):
    x: Array
    radius: Array
    moved: Array
    going: Array
    steps: Array


def _damped_newton(fn: Scalar, start: Array, radius: Array) -> Array:
    """Minimize a function that may be linear in places. The damping keeps each step within an adaptive radius."""
    eps = tree.eps(start)

    def advance(old: _Descent) -> _Descent:
        value, gradient = jax.value_and_grad(fn)(old.x)
        damping = safe_divide(tree.norm(gradient), old.radius)
        direction = newton_direction(lambda z: fn(z) + damping * jnp.sum((z - old.x) ** 2) / 2, old.x)
        length = step_length(fn, old.x, direction)
        x = old.x + length * direction
        moved = tree.norm(x - old.x)
        has_fallen = fn(x) < value - _VALUE_ULPS * eps * jnp.abs(value)
        going = has_fallen | ((moved > 4 * eps * tree.norm(x)) & (moved < old.moved))
        return _Descent(x, jnp.where(length == 1, 4 * old.radius, 2 * moved), moved, going, old.steps + 1)

    first = _Descent(start, radius, jnp.array(jnp.inf, start.dtype), jnp.asarray(True), jnp.int32(0))
    return control.while_loop(lambda now: now.going & (now.steps < _NEWTON_STEPS), advance, first).x


def _smoothed(values: Array, weights: Array, stiffness: Array) -> tuple[Array, Array]:
    """Return the stand-in for the largest value, and the weights that attain it."""
    peak = jax.lax.stop_gradient(values.max())
    best = on_simplex(weights + stiffness * (values - peak), jnp.ones_like(weights))
    return peak + best @ (values - peak) - jnp.sum((best - weights) ** 2) / (2 * stiffness), best


def _sizes(fns: Functions, x: Array) -> Array:
    """Return what the rounding of each value is proportional to, that of ``x`` included."""
    return jnp.abs(fns(x)) + jnp.abs(jax.jacfwd(fns)(x)) @ jnp.abs(x)


def _search(fns: Functions, start: Array) -> _Round:
    g = frozen(fns, start)
    start = jax.lax.stop_gradient(start)
    eps = tree.eps(start)
    values = g(start)
    top = (jnp.arange(len(values)) == jnp.argmax(values)).astype(start.dtype)
    # The first stiffness errs on the soft side: it is 1 over all that the values might change by.
    slope = tree.norm(jax.grad(lambda z: top @ g(z))(start))
    bend = tree.norm(jnp.nan_to_num(jax.hessian(lambda z: top @ g(z))(start), posinf=0, neginf=0))
    spread = jnp.ptp(values) + slope * tree.norm(start) + slope * safe_divide(slope, bend)
    spread = jnp.where(spread == 0, 1, spread)
    radius = jnp.where(slope > 0, spread / slope, 1)

    def advance(old: _Round) -> _Round:
        x = _damped_newton(lambda z: _smoothed(g(z), old.weights, old.stiffness)[0], old.x, radius)
        now = g(x)
        weights = _smoothed(now, old.weights, old.stiffness)[1]
        error = jnp.abs(weights - old.weights).max() / old.stiffness
        size = weights @ _sizes(g, x)
        can_grow = _GROWTH * old.stiffness * size * eps**_SOFTEST_POWER < 1
        stiffness = jnp.where(can_grow & (_GROWTH * error > old.error), _GROWTH * old.stiffness, old.stiffness)
        is_settled = jnp.abs(weights - old.weights).max() <= _VALUE_ULPS * eps
        going = (error > _VALUE_ULPS * eps * size) & ~is_settled & (can_grow | (error < old.error))
        return _Round(x, weights, stiffness, error, going, old.steps + 1)

    infinity = jnp.array(jnp.inf, start.dtype)
    first = _Round(start, top, 1 / spread, infinity, jnp.asarray(True), jnp.int32(0))
    last = control.while_loop(lambda now: now.going & (now.steps < _MOST_ROUNDS), advance, first)
    return last._replace(x=jnp.where(jnp.isfinite(spread), last.x, jnp.nan))


def _is_worse(fns: Functions, x: Array, start: Array) -> Array:
    """Has the largest value risen by more than its rounding?"""
    before = fns(start)
    return fns(x).max() - before.max() > _VALUE_ULPS * tree.eps(x) * _sizes(fns, start)[jnp.argmax(before)]


def argmin_of_largest(fns: Functions, start: Array) -> Array:
    """Return a local minimum of ``fns(x).max()``, no higher than the start and differentiable in what is captured."""
    found = _search(fns, start)
    x = jnp.where(_is_worse(frozen(fns, start), found.x, jax.lax.stop_gradient(start)), start, found.x)

    def stand_in(point: Array) -> Array:
        return _smoothed(fns(point[: start.size]), point[start.size :], found.stiffness)[0]

    return as_root(jax.grad(stand_in), jnp.concatenate([x, found.weights]), dense=True)[: start.size]


def step_left_for_largest(fns: Functions, start: Array) -> Array:
    """Return how far from a minimum ``argmin_of_largest`` may have ended: at a kink of one function, or by failing."""
    found = _search(fns, start)
    left = step_left(lambda z: _smoothed(fns(z), found.weights, found.stiffness)[0], found.x)
    return left + jnp.where(found.going | _is_worse(fns, found.x, start), tree.norm(found.x - start), 0)
