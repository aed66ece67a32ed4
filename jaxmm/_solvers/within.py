"""Numerical minimization over a set: projected gradient steps find the face, and Newton's steps go along it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import control, tree
from jaxmm._solvers.minimize import Scalar, frozen, is_short, newton_direction, step_left
from jaxmm._solvers.roots import DENSE_UP_TO, as_root

_MOST_STEPS = 100
_HALVINGS = 60  # after which any step is lost in rounding
_CG_STEPS = 100


class Region(Protocol):
    """A set of vectors, with the methods of a space."""

    def project(self, x: Array) -> Array: ...

    def tangent(self, x: Array, v: Array) -> Array: ...

    def face(self, x: Array, v: Array) -> Array: ...

    def retract(self, x: Array, v: Array) -> Array: ...


def _along_face(fn: Scalar, region: Region, x: Array) -> Scalar:
    """Return ``fn`` as a function of the vectors near ``x``, of which only the move along the face counts.

    Across the face it gets about the curvature that it has along it, so that its minimum is isolated.
    """

    def on_face(u: Array) -> Array:
        return fn(region.retract(x, region.face(x, u - x)))

    probe = region.face(x, tree.pseudo_random(x, 0))
    bend = safe_divide(tree.norm(jax.jvp(jax.grad(frozen(on_face, x)), (x,), (probe,))[1]), tree.norm(probe))
    stiffness = jnp.where(bend > 0, bend, 1)
    return lambda u: on_face(u) + stiffness * jnp.sum((u - x - region.face(x, u - x)) ** 2) / 2


def _lowered(fn: Scalar, path: Callable[[Array], Array], x: Array) -> Array:
    """Return the first of ``path(1)``, ``path(1/2)``, ... that is no higher than ``x``, or else ``x``."""
    value = fn(x)

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point = path(carry[0])
        new = fn(point)
        return carry[0] / 2, point, jnp.isfinite(new) & (new <= value + 2 * tree.eps(x) * jnp.abs(value))

    start = (jnp.ones((), x.dtype), x, jnp.asarray(False))
    _, point, found = control.while_loop(lambda c: ~c[2] & (c[0] > 0.5**_HALVINGS), halve, start)
    return jnp.where(found, point, x)


def _gradient_step(fn: Scalar, region: Region, x: Array) -> Array:
    gradient, product = jax.linearize(jax.grad(fn), x)
    heading = safe_divide(gradient, tree.norm(gradient))
    least = safe_divide(tree.norm(gradient), jnp.where(x.any(), tree.norm(x), 1))  # no step is longer than x
    length = safe_divide(1, jnp.fmax(tree.norm(product(heading)), least))
    return _lowered(fn, lambda t: region.project(x - t * length * gradient), x)


def _newton_step(fn: Scalar, region: Region, x: Array) -> Array:
    local = _along_face(fn, region, x)
    if x.size <= DENSE_UP_TO:
        direction = newton_direction(local, x)
    else:
        gradient, product = jax.linearize(jax.grad(local), x)
        direction = jax.scipy.sparse.linalg.cg(product, -gradient, maxiter=_CG_STEPS)[0]
    return _lowered(fn, lambda t: region.project(x + t * region.face(x, direction)), x)


class _Descent(NamedTuple):
    x: Array
    moved: Array
    going: Array
    steps: Array


def argmin_within(fn: Scalar, start: Array, region: Region) -> Array:
    """Return a local minimum in the ``region``, no higher than the start and differentiable in what ``fn`` captures."""
    still = frozen(fn, start)
    start = jax.lax.stop_gradient(start)

    def advance(now: _Descent) -> _Descent:
        new = _newton_step(still, region, _gradient_step(still, region, now.x))
        move = tree.norm(new - now.x)
        is_rounding = (move <= 4 * tree.eps(new) * tree.norm(new)) | (is_short(new - now.x, new) & (move >= now.moved))
        return _Descent(new, move, ~is_rounding, now.steps + 1)

    first = _Descent(start, jnp.array(jnp.inf, start.dtype), jnp.asarray(True), jnp.int32(0))
    x = control.while_loop(lambda now: now.going & (now.steps < _MOST_STEPS), advance, first).x
    x = jax.lax.stop_gradient(jnp.where(jnp.isnan(still(start)), jnp.nan, x))  # not to pass for a minimum
    return x + region.face(x, as_root(jax.grad(_along_face(fn, region, x)), x) - x)


def step_left_within(fn: Scalar, x: Array, region: Region) -> Array:
    """Like ``step_left``, along the face; or projected, which lets an entry rest that is all but on its bound."""

    def on_tangent(u: Array) -> Array:
        return fn(region.retract(x, region.tangent(x, u - x)))

    gradient = jax.grad(on_tangent)(x)
    step = step_left(on_tangent, x) * safe_divide(gradient, tree.norm(gradient))
    return jnp.fmin(step_left(_along_face(fn, region, x), x), tree.norm(region.project(x - step) - x))
