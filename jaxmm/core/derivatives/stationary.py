"""Derivatives of a smooth minimum from its gradient, where each product with the map's Jacobian would be a solve.

At the minimum Df(x, t) = 0, so H dx = -dDf for the Hessian H. That is one symmetric system, and the map plays no part.

A run that was stopped early leaves H uncertain too, and its inverse magnifies that. So the answer is tried with the
Hessian a Newton step further on, and is NaN if the two disagree.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.conjugate import conjugate_residuals
from jaxmm._linalg.krylov import Operator
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import ravel
from jaxmm._runtime.tracing import jvp_perturbed, precise
from jaxmm.core.algorithm import Algorithm, Objective
from jaxmm.core.derivatives.implicit import Accuracy, System, accuracy
from jaxmm.core.space import is_unbounded
from jaxmm.core.stopping.inner import InnerSolve
from jaxmm.core.symmetries import deflation

_FINEST_POWER = 0.6  # of eps: the accuracy of any other implicit derivative
_COARSEST = 1e-3  # for a run that ended far from its limit
_SETTLED = 1e-8  # of x: after a shorter last step the Hessian is trusted, which saves a solve
_MOST_DRIFT = 0.1  # of x, and of the curvature along the answer, which then has about one digit


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SmoothDescent(InnerSolve):
    """An update that rests where the gradient of ``objective`` is 0, if that ``is_smooth()``.

    Above ``direct_up_to`` entries it solves its linear system by iteration.
    """

    objective: Objective
    is_smooth: Callable[[], bool]
    direct_up_to: int


def applies(algorithm: Algorithm, z: list[Array]) -> bool:
    update = algorithm.update
    if not isinstance(update, SmoothDescent) or update.objective is not algorithm.objective:
        return False
    return is_unbounded(algorithm.space) and sum(part.size for part in z) > update.direct_up_to and update.is_smooth()


def _hessian_further_on(gradient: Operator, x: Array, known: Accuracy) -> Operator:
    """Return the Hessian after a Newton step, or NaN if that step is too long to tell anything."""
    slope, hessian = jax.linearize(gradient, x)
    is_settled = known.residual <= _SETTLED
    step, _ = conjugate_residuals(hessian, jnp.where(is_settled, 0, slope), jnp.asarray(_COARSEST, x.dtype))
    is_near = tree.norm(step) <= _MOST_DRIFT * known.size
    return lambda v: jnp.where(is_near, jax.jvp(gradient, (x - step,), (v,))[1], jnp.nan)


def _solve(known: Accuracy, further_on: Operator, hessian: Operator, b: Array, *, reverse: bool) -> Array:
    """The Hessian is only known as well as x is, so a run that was stopped early gets a cheap derivative."""
    tolerance = jnp.clip(known.residual, tree.eps(b) ** _FINEST_POWER, _COARSEST)
    x, rounding = conjugate_residuals(hessian, b, tolerance / 2)
    image = hessian(x)
    allowed = tolerance * tree.norm(b) + rounding + (known.gradient_noise if reverse else 0)
    drift = x @ (further_on(x) - image)
    is_sound = (tree.norm(b - image) <= allowed) & (jnp.abs(drift) <= _MOST_DRIFT * jnp.abs(x @ image))
    return jnp.where(is_sound, x, jnp.nan)


@jax.custom_jvp
def stationary_point(system: System, z: list[Array]) -> list[Array]:
    """Return the variables, differentiable in whatever the objective captures."""
    return z


@precise
def _stationary_point_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Array]]:
    system = primals[0]
    z = stationary_point(*primals)  # through the rule again, which is what gives higher derivatives
    flat, unravel = ravel(z)

    def gradient(system: System, point: Array) -> Array:
        return jax.grad(lambda u: system.objective(unravel(u)))(point)

    still, held = jax.lax.stop_gradient((system, z))
    known = accuracy(still, held)
    deflate = deflation(still.directions(held))
    further_on = _hessian_further_on(functools.partial(gradient, still), ravel(held)[0], known)
    _, hessian = jax.linearize(functools.partial(gradient, system), flat)
    pushed = jvp_perturbed(lambda moved: gradient(moved, flat), (system,), (tangents[0],))
    change = jax.lax.custom_linear_solve(
        lambda v: deflate(hessian(deflate(v))),
        -deflate(pushed),
        functools.partial(_solve, known, further_on, reverse=False),
        functools.partial(_solve, known, further_on, reverse=True),
    )
    return z, unravel(deflate(change))


stationary_point.defjvp(_stationary_point_jvp, symbolic_zeros=True)
