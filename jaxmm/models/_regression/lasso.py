"""The lasso for many columns. A step works on a set of them, and forms nothing of size p × p."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.designs import Scaled, as_scaled
from jaxmm._runtime import control, tree
from jaxmm._runtime.tracing import jvp_perturbed, precise, when
from jaxmm._solvers.l1 import minimize_with_l1, violations
from jaxmm._solvers.minimize import halve_until
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.recipes import recipe
from jaxmm.models._regression.inference import STATISTICS
from jaxmm.models._regression.terms import Term, Terms, no_finite_minimum
from jaxmm.models._statistics import with_statistics

T = TypeVar("T")

LEAST_SET = 64
_GROWTH = 3  # from one size of working set to the next; each size is compiled
_LEAST_NEW = 16  # coordinates for which a set has room, beside those that are not 0
_ROUNDING_ULPS = 4  # of the objective
_FORCING = 0.1  # the most that a step leaves of the largest violation
_SUFFICIENT = 0.1  # Armijo's share of the decrease that the slope promises


def _most_columns(rows: Scaled) -> int:
    """A solution needs no more columns than there are rows, so twice as many leave room."""
    count, width = rows.matrix.shape
    return min(width, max(2 * count, LEAST_SET))


def _on_working_set(fn: Callable[[Array], T], priorities: Array, wanted: Array, most: int) -> T:
    """Call ``fn`` with the positions of at least the ``wanted`` highest ``priorities``, but no more than ``most``."""
    sizes = [size for k in range(8) if 2 * (size := LEAST_SET * _GROWTH**k) <= most] + [most]
    order = jax.lax.top_k(priorities.astype(jnp.float32), most)[1]
    branches = [lambda size=size: fn(order[:size]) for size in sizes]
    return control.switch(jnp.sum(wanted > jnp.array(sizes[:-1], int)), branches)


def _objective(x: Array, problem: Terms) -> Array:
    data, penalty = problem.terms
    return data.values(x).sum() + penalty.weights @ jnp.abs(x)


def _step_length(x: Array, move: Array, gradient: Array, residuals: Array, shift: Array, problem: Terms) -> Array:
    """Halve the ``move``, which adds ``shift`` to the residuals, until it meets Armijo's condition."""
    data, penalty = problem.terms
    eps = tree.eps(x)
    before = data.values_at(residuals)
    rounding = _ROUNDING_ULPS * eps * (before.sum() + penalty.weights @ jnp.abs(x))

    def added_penalty(length: Array | float) -> Array:
        return penalty.weights @ (jnp.abs(x + length * move) - jnp.abs(x))

    promise = gradient @ move + added_penalty(1)

    def is_sufficient(length: Array) -> Array:
        change = jnp.sum(data.values_at(residuals + length * shift) - before) + added_penalty(length)
        return change <= _SUFFICIENT * length * promise + rounding

    return halve_until(is_sufficient, eps**2, x.dtype)[0]


def _step(newton: bool, may_rest: bool, x: Array, problem: Terms) -> Array:
    """Lower a quadratic model of the loss, plus the penalty, on the active coordinates and some promising others."""
    data, penalty = problem.terms
    rows = as_scaled(data.rows)
    strengths = penalty.weights
    residuals = data.residuals(x)
    slopes, bends = jax.jvp(data.slopes, (residuals,), (jnp.ones_like(residuals),))
    curvatures = data.weights * (jnp.maximum(bends, tree.eps(x) ** 2) if newton else data.loss.curvature(residuals))
    gradient = -((data.weights * slopes) @ rows)

    steepest = data.steepest(residuals)
    rounding = tree.eps(x) * (steepest + curvatures.sum() / data.weights.sum() * tree.norm(x))
    rounding, excess = jax.lax.stop_gradient((rounding, violations(x, gradient, strengths)))
    worst = excess.max()

    def moved(x: Array) -> Array:
        active = (x != 0) | (strengths == 0)
        wanted = active.sum() + jnp.minimum(jnp.sum(~active & (excess > 0)), _LEAST_NEW + active.sum() // 8)
        most = _most_columns(rows)
        # The active go first, unless they overflow the set, or fill it and are at rest. Then the largest violations do.
        fit = active.sum() + (jnp.where(active, excess, 0).max() <= rounding) <= most
        priorities = jnp.where(active & fit, jnp.inf, safe_divide(excess, jnp.maximum(worst, rounding)))
        # The model of any other loss errs by the square of the move, so more accuracy than that is wasted.
        model_error = 0 if data.name == "squared" else worst * jnp.minimum(safe_divide(worst, steepest), _FORCING)
        # Only an exact solution is sure to have no more columns than rows, and so to leave room in the next set.
        has_room = wanted <= most

        def improve(chosen: Array) -> tuple[Array, Array]:
            columns = rows.columns(chosen)
            weighted = columns.T * safe_sqrt(curvatures)
            left_out = excess.at[chosen].set(0, unique_indices=True).max()
            tolerance = jnp.maximum(has_room * jnp.maximum(_FORCING * left_out, model_error), rounding / 2)
            new = minimize_with_l1(weighted @ weighted.T, gradient[chosen], strengths[chosen], x[chosen], tolerance)
            held = jnp.where(active, x, 0)  # a zero outside the set stays one, and so has no derivative
            return held.at[chosen].set(new, unique_indices=True), columns @ (x[chosen] - new)

        new, shift = _on_working_set(improve, priorities, wanted, most)
        if not newton:
            return new
        length = _step_length(*jax.lax.stop_gradient((x, new - x, gradient, residuals, shift, problem)))
        return jnp.where(length == 1, new, x + length * (new - x))

    return when(~(worst <= rounding), moved, x) if may_rest else moved(x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _step_or_rest(newton: bool, x: Array, problem: Terms) -> Array:
    """At the minimum the step is skipped. Its derivative is not, since that tells how the minimum moves."""
    return _step(newton, True, x, problem)


@precise
def _step_jvp(newton: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    return _step_or_rest(newton, *primals), jvp_perturbed(functools.partial(_step, newton, False), primals, tangents)


_step_or_rest.defjvp(_step_jvp, symbolic_zeros=True)


def _surrogate(x: Array, y: Array, problem: Terms) -> Array:
    data, penalty = problem.terms
    return data.surrogate(x, y, uniform=False) + penalty.weights @ jnp.abs(x)


@recipe("lasso")
def algorithm(newton: bool = False) -> Algorithm:
    """The model is the loss's sharp majorizer or, with ``newton``, its Taylor series under a line search."""
    update = functools.partial(_step_or_rest, newton)
    surrogate = None if newton else _surrogate
    return with_statistics(Algorithm(_objective, update, surrogate=surrogate, space=spaces.real()), STATISTICS)


def problem(data: Term, strengths: Array) -> Terms:
    """The penalty has no rows: its terms are the coordinates themselves."""
    none = jnp.zeros(0, strengths.dtype)
    return Terms((data, Term(none, none, strengths, None, "absolute")), None, None)


def is_separable(x: Array, problem: Terms) -> Array:
    """Do the classes appear separable by the columns that have no penalty?"""
    x, (data, penalty) = jax.lax.stop_gradient((x, problem.terms))
    rows = as_scaled(data.rows)
    free = penalty.weights == 0

    def along(margins: Array, chosen: Array) -> Array:
        own = dataclasses.replace(data, rows=rows.columns(chosen) * free[chosen], targets=margins)
        return no_finite_minimum(jnp.zeros(len(chosen), x.dtype), (own,))

    def tested(_: Array) -> Array:
        return _on_working_set(functools.partial(along, data.residuals(x)), free, free.sum(), _most_columns(rows))

    return when(free.any(), tested, jnp.asarray(False))
