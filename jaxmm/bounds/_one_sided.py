"""The additive fit a_i + b_j that lies above a table and closest to it, by an interior-point method.

With residuals r = a_i + b_j - table_ij >= 0 on the observed cells, the three programs minimize the sum of r²/2,
the sum of r, or a ceiling t with t - r >= 0. Mehrotra's predictor-corrector solves them all. Its Newton system
is a weighted two-way analysis of variance, so eliminating the longer side leaves a small Schur complement.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import precise
from jaxmm._solvers.interior import Point, follow_path

_GOAL_POWER = 0.8  # of eps: the duality gap for each cell, just short of where the Newton system breaks down


def _two_way(weights: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Factor the normal equations of the weighted fit a_i + b_j; return their solver for a table's margins."""
    inverse = safe_divide(jnp.ones((), weights.dtype), weights.sum(axis=1))
    links = (weights.T * inverse) @ weights * (1 - jnp.eye(weights.shape[1], dtype=weights.dtype))
    # The complement is a graph Laplacian. Summing its diagonal from the links avoids cancellation, and the
    # lift pins down the constant that a and b can trade.
    degree = links.sum(axis=1)
    lifted = jnp.where(degree > 0, degree * (1 + 32 * tree.eps(weights)), jnp.maximum(weights.sum(axis=0), 1))
    factor = lapack.cholesky(jnp.diag(lifted) - links)

    def solve(table: Array) -> tuple[Array, Array]:
        rows = table.sum(axis=1) * inverse
        # Not through ``lapack``: the derivative rule below applies this to tangents, which must be transposable.
        b = jax.scipy.linalg.cho_solve((factor, True), table.sum(axis=0) - rows @ weights)
        return rows - inverse * (weights @ b), b

    return solve


def _newton(
    norm: str, observed: Array, stiffness: tuple[Array, ...]
) -> Callable[[tuple[Array, ...], Array], tuple[Array, Array, tuple[Array, ...]]]:
    """Return the solver that turns a force on each slack, and one on t, into changes of a, b and the slacks."""
    fit = _two_way(sum(stiffness, observed * (norm == "optimal")))
    if norm == "linf":
        follow_a, follow_b = fit(stiffness[1])  # how a and b follow a unit change of t
        follow = follow_a[:, None] + follow_b
        resistance = jnp.sum(stiffness[0] * follow**2 + stiffness[1] * (1 - follow) ** 2)

    def solve(forces: tuple[Array, ...], cost: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        if norm != "linf":
            a, b = fit(forces[0])
            return a, b, (a[:, None] + b,)
        a, b = fit(forces[0] - forces[1])
        t = (jnp.sum(forces[0] * follow + forces[1] * (1 - follow)) - cost) / resistance
        a = a + t * follow_a
        b = b + t * follow_b
        return a, b, (a[:, None] + b, t - a[:, None] - b)

    return solve


def _direction(norm: str, observed: Array, point: Point) -> Callable[[tuple[Array, ...]], Point]:
    """The free variables are a and b. There is a slack and a dual table for r >= 0 and, in "linf", for t - r >= 0."""
    _, slacks, duals = point
    stiffness = tuple(z / s for s, z in zip(slacks, duals, strict=True))
    newton = _newton(norm, observed, stiffness)
    gradient = {"optimal": observed * slacks[0], "l1": observed, "linf": 0 * observed}[norm]

    def direction(targets: tuple[Array, ...]) -> Point:
        pulls = tuple(observed * c / s for c, s in zip(targets, slacks, strict=True))
        a, b, moves = newton((pulls[0] - gradient, *pulls[1:]), jnp.maximum(observed.sum(), 1))
        moves = tuple(observed * move for move in moves)
        changes = tuple(p - z - k * ds for p, z, k, ds in zip(pulls, duals, stiffness, moves, strict=True))
        return Point((a, b), moves, changes)

    return direction


def fit_from_above(table: Array, mask: Array, norm: str) -> tuple[Array, Array]:
    """Return the column effects b for a tall table, and the duality gap for each cell that remains."""
    observed = mask.astype(table.dtype)
    frozen = jax.lax.stop_gradient(table)
    a, b = _two_way(observed)(observed * frozen)
    excess = jnp.where(mask, frozen - a[:, None] - b, 0)
    lift = excess.max(axis=1) + 1
    slack = jnp.where(mask, lift[:, None] - excess, 1)
    slacks = (slack, slack.max() + 1 - slack) if norm == "linf" else (slack,)
    dual = observed * (slack if norm == "optimal" else 1)
    start = Point((a + lift, b), slacks, (dual,) * len(slacks))
    count = jnp.maximum(observed.sum(), 1)
    goal = tree.eps(table) ** _GOAL_POWER * count
    point = follow_path(functools.partial(_direction, norm, observed), start, count * len(slacks), lambda _: goal)
    return _with_derivative(norm, observed, point, table), point.gap / count


def _with_derivative(norm: str, observed: Array, point: Point, table: Array) -> Array:
    """Return b, with the derivative in the table that the linearized optimality conditions give."""

    @jax.custom_jvp
    def effects(observed: Array, point: Point, table: Array) -> Array:
        return point.free[1]

    @effects.defjvp
    @precise
    def _(primals: tuple[Array, Point, Array], tangents: tuple[Array, Point, Array]) -> tuple[Array, Array]:
        observed, point, _ = primals
        change = tangents[2]
        cap = tree.eps(observed) ** -0.5  # stiff enough to act as a constraint, soft enough to factor
        stiffness = tuple(jnp.minimum(z / s, cap) for s, z in zip(point.slacks, point.duals, strict=True))
        forces = (
            (stiffness[0] + observed * (norm == "optimal")) * change,
            *(-k * change for k in stiffness[1:]),
        )
        solve = _newton(norm, observed, stiffness)
        return point.free[1], solve(forces, 0 * jnp.sum(change))[1]

    return effects(observed, point, table)
