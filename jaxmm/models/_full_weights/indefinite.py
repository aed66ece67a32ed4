"""With an indefinite W the data are a saddle point of the loss, and the loss may fall without bound on the set.

To decide whether it does is NP-hard, even on the non-negative orthant. So a few searches look for a distant point with
a low loss, and the run itself is watched.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import is_semidefinite, safe_divide
from jaxmm._runtime import control, tree
from jaxmm.core.stopping.runaway import Runaway
from jaxmm.models._fit import Fit
from jaxmm.models._full_weights.metric import Metric
from jaxmm.models._protocol import Prepared

F = TypeVar("F", bound=Fit)

_FAR_POWER = 0.8  # a point eps**-p times as large as the data counts as infinite; it still has a few of their digits
_OVERSHOOT = 10  # the distant searches go this much further, as a projection shortens their points
_SEARCH_STEPS = 30
_LOSS_ULPS = 16  # the rounding of the loss, relative to the sum of its absolute terms
_MESSAGE = (
    "weights is indefinite, and the loss appears to fall without bound on this set; "
    "use a bounded set, or positive semi-definite weights"
)


def _search(problem: Metric, project: Callable[[Array], Array], start: Array, radii: Array) -> Array:
    """Return the best of ``start`` and the ends of a few runs whose targets are held at given distances from y."""
    y = problem.y

    def run(move: Array) -> Array:
        def advance(_: int, x: Array) -> Array:
            heading = problem.target(x) - y
            return project(y + jnp.abs(move).max() * safe_divide(heading, jnp.abs(heading).max()))

        # The last projection takes out the rounding of a distant target.
        return project(control.fori_loop(0, _SEARCH_STEPS, advance, project(y + move)))

    def loss_at_most(x: Array) -> Array:
        sizes = jnp.abs(x - y)
        return problem.loss(x) + _LOSS_ULPS * tree.eps(y) * (sizes @ jnp.abs(problem.weights) @ sizes)

    root = jnp.sqrt(problem.bound)
    steepest = lapack.eigh(problem.weights / jnp.outer(root, root))[1][:, 0] / root
    headings = jnp.stack([steepest, tree.pseudo_random(y, 0)]) * problem.observed.astype(y.dtype)[None]
    headings = safe_divide(headings, jnp.abs(headings).max(axis=1, keepdims=True))
    ends = jax.lax.map(run, jnp.kron(jnp.concatenate([radii, -radii])[:, None], headings))
    points = jnp.vstack([start, ends])
    return points[jnp.nanargmin(jax.vmap(loss_at_most)(points))]


def watching(
    checks: Checks, prepared: Prepared[F], problem: Metric, projection: Callable[..., Array], keeps_start: bool
) -> Prepared[F]:
    """Start off the saddle, or far away if that shows the loss to be unbounded. End a run that goes so far."""
    problem = jax.lax.stop_gradient(problem) if not callable(problem.weights) else problem
    y, usual = jax.lax.stop_gradient((problem.y, prepared.start))
    unit = jnp.maximum(jnp.abs(y).max(), jnp.abs(usual).max())
    unit = jnp.where(unit > 0, unit, 1)
    far = tree.eps(y) ** -_FAR_POWER
    runaway = Runaway(lambda x: jnp.abs(x - y).max() / unit, _MESSAGE, limit=far, suspect=far)
    if callable(problem.weights) or problem.weights.ndim == 1:
        return dataclasses.replace(prepared, runaway=runaway)

    def project(target: Array) -> Array:
        return jax.lax.stop_gradient(projection(target, problem.bound)).astype(y.dtype)

    radii = jnp.stack([unit, _OVERSHOOT * far * unit])
    is_indefinite = ~is_semidefinite(problem.weights)
    best = checks.seldom("indefinite", is_indefinite, lambda x: _search(problem, project, x, radii), usual)
    is_unbounded = runaway.runs_off(best)
    start = jnp.where(is_unbounded if keeps_start else is_indefinite, best, prepared.start)

    def draw(key: Array) -> Array:
        """No local minimum from another start may hide that there is no global one."""
        assert prepared.draw is not None
        return jnp.where(is_unbounded, best, prepared.draw(key))

    return dataclasses.replace(prepared, start=start, draw=draw, runaway=runaway)
