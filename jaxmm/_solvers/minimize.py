"""Numerical minimization of a function of one vector, never ending above the start.

Each minimizer returns a point without derivatives; ``roots.as_root`` gives it the right ones.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide, solve_regular
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.tracing import Closure
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.roots import DENSE_UP_TO, as_root

Scalar = Callable[[Array], Array]


@runtime_checkable
class Optimizer(Protocol):
    """An optax optimizer. optax takes longer to import than all of jaxmm, so it is imported where it is used."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


_HALVINGS = 60  # after which any step is lost in rounding
_ARMIJO = 1e-4  # the share of the slope's promise that a step must keep
_SHORT_POWER = 0.4  # a move of eps to this power changes the value by little more than its rounding
_NEWTON_STEPS = 100
_LBFGS_STEPS = 1000
_DAMPING = 0.1
_MULTIPLIER_ROUNDS = 50
_STIFFENINGS = 5  # rounds in which the weight of the constraints grows fivefold
_FAILURE_POWER = 0.25  # of eps: a relative distance from the constrained minimum that rounding cannot explain
_VALUE_ULPS = 16  # the rounding of a value


def frozen(fn: Callable[..., Any], *example: Any) -> Closure:
    """Return ``fn`` with no derivative in whatever it captures."""
    return jax.lax.stop_gradient(Closure.trace(fn, *example))


def is_short(move: Array, x: Array) -> Array:
    """Is the move so short that rounding may hide its effect on the value, though not on the slope?"""
    return tree.norm(move) <= tree.eps(x) ** _SHORT_POWER * tree.norm(x)


def step_left(fn: Callable[[PyTree], Array], x: PyTree) -> Array:
    """Return the length of the steepest descent step by the local quadratic; 0 if it would gain only rounding.

    It is large where a minimizer is stuck at a kink. In one variable a kink that stops descent is a minimum.
    """
    z, unravel = ravel(x)
    if z.size == 1:
        return jnp.zeros((), z.dtype)
    (value, gradient), product = jax.linearize(jax.value_and_grad(lambda u: fn(unravel(u))), z)
    slope = tree.norm(gradient)
    heading = safe_divide(gradient, slope)
    curvature = heading @ product(heading)[1]
    length = jnp.where(curvature > 0, slope / curvature, jnp.maximum(tree.norm(z), 1))
    return jnp.where(slope * length > _VALUE_ULPS * tree.eps(z) * jnp.abs(value), length, 0)


def halve_until(is_accepted: Callable[[Array], Array], shortest: float, dtype: DTypeLike) -> tuple[Array, Array]:
    """Try the lengths 1, 1/2, 1/4, ... down to ``shortest``. Return the last one tried, and whether it was accepted."""

    def halve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        length = carry[0] / 2
        return length, is_accepted(length)

    return control.while_loop(lambda c: ~c[1] & (c[0] > shortest), halve, (jnp.array(2, dtype), jnp.asarray(False)))


def step_length(function: Scalar, x: Array, direction: Array, slope: Array | None = None) -> Array:
    """Return the first of 1, 1/2, 1/4, ... at which ``function`` is finite and has fallen; 0 if there is none."""
    fn = frozen(function, x)
    axes = control.axes_of(fn.outputs) | control.varying_axes(direction)
    x, direction = jax.lax.stop_gradient(control.vary((x, direction), axes))
    value, measured = jax.jvp(fn, (x,), (direction,))
    start_slope = measured if slope is None else jax.lax.stop_gradient(slope)

    def is_accepted(length: Array) -> Array:
        new, new_slope = jax.jvp(fn, (x + length * direction,), (direction,))
        fallen = new <= value + _ARMIJO * length * jnp.minimum(start_slope, 0) + 2 * tree.eps(x) * jnp.abs(value)
        downhill = is_short(length * direction, x) & (new_slope <= -0.1 * start_slope) & (start_slope <= 0)
        return jnp.isfinite(new) & (fallen | downhill)

    length, found = halve_until(is_accepted, 0.5**_HALVINGS, x.dtype)
    return jnp.where(found, length, 0)


def newton_direction(fn: Scalar, x: Array) -> Array:
    """Return Newton's direction, with the Hessian's eigenvalues made positive so that it leads downhill."""
    gradient = jax.grad(fn)(x)
    hessian = jax.lax.stop_gradient(jax.hessian(fn)(x))
    hessian = jnp.where(jnp.isfinite(hessian), hessian, 0)
    # Where there is no curvature, the size of x sets the length of the step.
    reach = jax.lax.stop_gradient(jnp.abs(gradient) / jnp.maximum(tree.norm(x), 1))
    diagonal = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), 1e-3 * reach)
    scale = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    if x.size == 1:
        return -gradient * scale**2
    values, vectors = lapack.eigh(hessian * jnp.outer(scale, scale))
    values = jnp.maximum(jnp.abs(values), 16 * tree.eps(x) * jnp.maximum(jnp.abs(values).max(), 1))
    return -scale * (vectors @ ((scale * gradient) @ vectors / values))


def newton_step(fn: Scalar, x: Array) -> Array:
    """Take one safeguarded Newton step. At a minimum its derivative is that of exact minimization."""
    direction = newton_direction(fn, x)
    return x + step_length(fn, x, direction) * direction


class _Descent(NamedTuple):
    x: Array
    memory: Any  # the method's own
    going: Array
    steps: Array


def _descend(advance: Callable[[_Descent], _Descent], start: _Descent, most: int) -> _Descent:
    return control.while_loop(lambda now: now.going & (now.steps < most), advance, start)


def newton(fn: Scalar, x: Array, steps: int = _NEWTON_STEPS) -> Array:
    def advance(now: _Descent) -> _Descent:
        z, moved, _, count = now
        new = newton_step(fn, z)
        move = tree.norm(new - z)
        # Short steps that no longer shrink are rounding.
        going = (move > 4 * tree.eps(z) * tree.norm(z)) & ~(is_short(new - z, z) & (move >= moved))
        return _Descent(new, move, going, count + 1)

    start = _Descent(x, jnp.array(jnp.inf, x.dtype), jnp.asarray(True), jnp.array(0))
    return _descend(advance, start, steps).x


def _guarded_update(fn: Scalar, optimizer: Optimizer, x: Array, state: Any) -> tuple[Array, Any]:
    value, gradient = jax.value_and_grad(fn)(x)
    extras = {"value": value, "grad": gradient, "value_fn": fn}
    move, new_state = optax.with_extra_args_support(optimizer).update(gradient, state, x, **extras)
    move = move.astype(x.dtype)
    return x + step_length(fn, x, move, gradient @ move) * move, optax.tree.cast_like(new_state, state)


def lbfgs(fn: Scalar, x: Array) -> Array:
    optimizer = optax.lbfgs()
    goal = tree.eps(x) ** 0.6 * tree.norm(jax.grad(fn)(x))

    def advance(now: _Descent) -> _Descent:
        z, state, _, count = now
        new, state = _guarded_update(fn, optimizer, z, state)
        moving = tree.norm(new - z) > 4 * tree.eps(z) * tree.norm(z)
        return _Descent(new, state, moving & (tree.norm(jax.grad(fn)(new)) > goal), count + 1)

    start = _Descent(x, optimizer.init(x), goal > 0, jnp.array(0))
    return _descend(advance, start, _LBFGS_STEPS).x


def optimizer_steps(fn: Scalar, x: Array, optimizer: Optimizer, steps: int) -> Array:
    """Take this many steps of an optax optimizer, each shortened until it descends. Derivatives pass through."""
    return control.fori_loop(0, steps, lambda _, c: _guarded_update(fn, optimizer, *c), (x, optimizer.init(x)))[0]


def argmin(fn: Scalar, start: Array, method: str | None = None) -> Array:
    """Return a local minimum, differentiable in what ``fn`` captures. It is NaN if the start's slope is."""
    search = newton if method == "newton" or (method is None and start.size <= DENSE_UP_TO) else lbfgs
    still = frozen(fn, start)
    start = jax.lax.stop_gradient(start)
    sound = jnp.isfinite(jax.grad(still)(start)).all()
    return as_root(jax.grad(fn), jnp.where(sound, search(still, start), jnp.nan))


def convex_argmin(fn: Scalar, slope: Callable[[Array], Array], start: Array) -> Array:
    """Minimize a convex function that may be flat in places, with variables and slopes of about unit size.

    Newton's steps are damped in proportion to the gradient, ``slope``. The result is NaN if they do not level it.
    """
    still, still_slope = frozen(fn, start), frozen(slope, start)
    eps = tree.eps(start)

    def advance(now: _Descent) -> _Descent:
        gradient = still_slope(now.x)
        damping = _DAMPING * jnp.abs(gradient).max() + eps**0.5
        matrix = jax.jacfwd(still_slope)(now.x) + damping * jnp.eye(start.size, dtype=start.dtype)
        direction = -solve_regular(matrix, gradient)
        new = now.x + step_length(still, now.x, direction) * direction
        left = jnp.abs(still_slope(new)).max()
        going = (left > _VALUE_ULPS * eps) & ((left > eps**0.5) | (left < now.memory / 2))
        return _Descent(new, left, going, now.steps + 1)

    first = _Descent(jax.lax.stop_gradient(start), jnp.array(jnp.inf, start.dtype), jnp.asarray(True), jnp.array(0))
    last = _descend(advance, first, _NEWTON_STEPS)
    return as_root(slope, jnp.where(last.going, jnp.nan, last.x), dense=True)


def constrained_argmin(fn: Scalar, constraints: Callable[[Array], Array], start: Array) -> Array:
    """Minimize a convex function subject to convex ``constraints <= 0``, by an augmented Lagrangian.

    The result is feasible and no worse than a feasible start; it is NaN if no feasible point is found, or if
    the method is stuck at the start.
    """
    f = frozen(fn, start)
    c = frozen(constraints, start)
    start = jax.lax.stop_gradient(start)
    eps = tree.eps(start)
    size = jnp.maximum(tree.norm(start), tree.eps(start))
    # Each constraint is measured as a distance, and aimed at from just inside.
    unit = jnp.linalg.norm(jax.jacfwd(c)(start), axis=1) + jnp.abs(c(start)) / size
    unit = jnp.where(unit > 0, unit, 1)
    pull = tree.norm(jax.grad(f)(start)) / size + tree.norm(jax.hessian(f)(start))

    def advance(now: _Descent) -> _Descent:
        x, (multipliers, weight), _, count = now
        margin = 16 * eps * jnp.maximum(tree.norm(x), size)

        def shifted(z: Array) -> Array:
            return jnp.maximum(multipliers + weight * (c(z) / unit + margin), 0)

        x = newton(lambda z: f(z) + jnp.sum(shifted(z) ** 2) / (2 * weight), x)
        open_ = jnp.max(jnp.abs(shifted(x) - multipliers)) / weight > margin / 2
        stiffer = weight * jnp.where(count < _STIFFENINGS, 5, 1).astype(x.dtype)
        return _Descent(x, (shifted(x), stiffer), open_, count + 1)

    first = _Descent(start, (jnp.zeros_like(unit), jnp.where(pull > 0, pull, 1)), jnp.asarray(True), jnp.array(0))
    x, (multipliers, _), *_ = _descend(advance, first, _MULTIPLIER_ROUNDS)
    left = step_left(lambda z: f(z) + multipliers @ (c(z) / unit) + pull * jnp.sum((z - x) ** 2) / 2, x)
    left += jnp.maximum(jnp.max(c(x) / unit), 0)
    stay = jnp.all(c(start) <= 0)
    x = jnp.where(jnp.all(c(x) <= 0) & ~(stay & (f(x) > f(start))), x, jnp.where(stay, start, jnp.nan))
    x = jnp.where(is_short(x - start, start) & (left > eps**_FAILURE_POWER * size), jnp.nan, x)

    def optimality(point: Array) -> Array:
        z, dual = jnp.split(point, [start.size])
        stationary = jax.grad(lambda u: fn(u) + dual @ safe_divide(constraints(u), unit))(z)
        return jnp.concatenate([stationary, jnp.where(multipliers > 0, pull * constraints(z) / unit, dual)])

    return as_root(optimality, jnp.concatenate([x, multipliers]), dense=True)[: start.size]
