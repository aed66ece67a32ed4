"""The lasso for many columns. A step minimizes the surrogate over a working set, and forms nothing of size p × p."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import control, tree
from jaxmm._runtime.tracing import when
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.recipes import recipe
from jaxmm.models._regression.active_set import minimize_with_l1
from jaxmm.models._regression.inference import STATISTICS
from jaxmm.models._regression.kinks import Kinks, minimize_with_kinks
from jaxmm.models._regression.terms import Term, Terms, no_finite_minimum
from jaxmm.models._statistics import with_statistics

T = TypeVar("T")

LEAST_SET = 64
_GROWTH = 4  # from one size of working set to the next; each size is compiled
_LEAST_NEW = 16  # coordinates that may enter in a step
_POWER_STEPS = 6
_MARGIN = 1.2  # on the largest eigenvalue that those find
_PROXIMAL_STEPS = 24
_GOOD_GAIN = 0.01  # of the penalty


def _on_working_set(fn: Callable[[Array], T], priorities: Array, wanted: Array, rows: int) -> T:
    """Call ``fn`` with the positions of at least the ``wanted`` highest ``priorities``.

    A solution needs no more columns than there are ``rows``, so twice as many is the most.
    """
    most = min(len(priorities), max(2 * rows, LEAST_SET))
    sizes = [size for k in range(8) if (size := LEAST_SET * _GROWTH**k) < most] + [most]
    branches = [lambda size=size: fn(jax.lax.top_k(priorities, size)[1]) for size in sizes]
    return control.switch(jnp.sum(wanted > jnp.array(sizes[:-1], int)), branches)


def _shrunk(x: Array, thresholds: Array) -> Array:
    return jnp.where(jnp.abs(x) >= thresholds, x - jnp.sign(x) * thresholds, 0)


def _proximal_step(hessian: Array, linear: Array, strengths: Array, x: Array, curvature: Array) -> Array:
    return _shrunk(x + safe_divide(linear - hessian @ x, curvature), safe_divide(strengths, curvature))


def _by_momentum(hessian: Array, linear: Array, strengths: Array, start: Array) -> Array:
    """Take some steps of FISTA (Beck and Teboulle 2009), with a curvature that is only estimated."""

    def power_step(_: Array, vector: Array) -> Array:
        return hessian @ safe_divide(vector, tree.norm(vector))

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, ahead = carry
        new = _proximal_step(hessian, linear, strengths, ahead, curvature)
        return new, new + (k / (k + 3)).astype(x.dtype) * (new - x)

    curvature = _MARGIN * tree.norm(control.fori_loop(0, _POWER_STEPS, power_step, tree.pseudo_random(start, 0)))
    return control.fori_loop(0, _PROXIMAL_STEPS, step, (start, start))[0]


def _lowered(hessian: Array, gradient: Array, strengths: Array, start: Array) -> Array:
    """Lower g'd + d'Hd/2 + strengths'|start + d|: to its minimum, unless that is hard and a rough one gains much."""
    linear = hessian @ start - gradient
    rough = _by_momentum(*jax.lax.stop_gradient((hessian, linear, strengths, start)))
    exact, solved = minimize_with_l1(hessian, linear, strengths, rough)

    def by_interior_point(_: Array) -> Array:
        kinks = Kinks(jnp.diag(2 * strengths), jnp.zeros_like(start), jnp.full_like(start, 1 / 2))
        new, pinned = minimize_with_kinks(hessian, gradient, start, kinks)
        return jnp.where(pinned & (strengths > 0), 0, new)

    penalty = strengths @ jnp.abs(rough)
    gain = strengths @ jnp.abs(start) - penalty - (rough - start) @ (gradient + hessian @ (rough - start) / 2)
    return when(~solved & ~(gain > _GOOD_GAIN * penalty), by_interior_point, jnp.where(solved, exact, rough))


def _objective(x: Array, problem: Terms) -> Array:
    data, penalty = problem.terms
    return data.values(x).sum() + penalty.weights @ jnp.abs(x)


def _update(x: Array, problem: Terms) -> Array:
    data, penalty = problem.terms
    residuals = data.residuals(x)
    gradient = -(data.weights * data.slopes(residuals)) @ data.rows
    curvatures = data.weights * data.loss.curvature(residuals)

    def improve(chosen: Array) -> Array:
        columns = data.rows.at[:, chosen].get(unique_indices=True, mode="promise_in_bounds")
        hessian = (columns.T * curvatures) @ columns
        new = _lowered(hessian, gradient[chosen], penalty.weights[chosen], x[chosen])
        held = jnp.where(jnp.abs(x) > 0, x, 0)  # a zero outside the set stays one, and so has no derivative
        return held.at[chosen].set(new, unique_indices=True)

    excess = jax.lax.stop_gradient(jnp.abs(gradient) - penalty.weights)
    active = (x != 0) | (penalty.weights == 0)
    entering = jnp.minimum(jnp.sum(~active & (excess > 0)), _LEAST_NEW + active.sum() // 2)
    # If not all that are active fit into the set, those that are furthest from their optimum go first.
    unrest = jax.lax.stop_gradient(jnp.abs(gradient + jnp.sign(x) * penalty.weights))
    priorities = jnp.where(active, 2 * jnp.abs(excess).max() + unrest, excess)
    return _on_working_set(improve, priorities.astype(jnp.float32), active.sum() + entering, len(residuals))


def _surrogate(x: Array, y: Array, problem: Terms) -> Array:
    data, penalty = problem.terms
    return data.surrogate(x, y, uniform=False) + penalty.weights @ jnp.abs(x)


@recipe("lasso")
def algorithm() -> Algorithm:
    return with_statistics(Algorithm(_objective, _update, surrogate=_surrogate), STATISTICS)


def problem(data: Term, strengths: Array) -> Terms:
    """The penalty has no rows: its terms are the coordinates themselves."""
    none = jnp.zeros(0, strengths.dtype)
    return Terms((data, Term(none, none, strengths, None, "absolute")), None, None)


def is_separable(x: Array, problem: Terms) -> Array:
    """Do the classes appear separable by the columns that have no penalty?"""
    x, (data, penalty) = jax.lax.stop_gradient((x, problem.terms))
    free = penalty.weights == 0

    def along(margins: Array, chosen: Array) -> Array:
        own = dataclasses.replace(data, rows=data.rows[:, chosen] * free[chosen], targets=margins)
        return no_finite_minimum(jnp.zeros(len(chosen), x.dtype), (own,))

    def tested(_: Array) -> Array:
        check = functools.partial(along, data.residuals(x))
        return _on_working_set(check, free.astype(jnp.float32), free.sum(), len(data.rows))

    return when(free.any(), tested, jnp.asarray(False))
