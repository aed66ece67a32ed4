"""Principal components with a constraint on each, after De Leeuw's working paper on the subject."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmm._numerics import control, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import caution_collinear, centring, left_free
from jaxmm._numerics.inputs import as_array, as_count, as_design, as_weights, one_of
from jaxmm._numerics.intake import CELL_WEIGHTS, intake
from jaxmm._numerics.linalg import divide, normal_matrices, regression_matrix, root, solve_positive
from jaxmm._numerics.subspace import sketched_svd
from jaxmm.bounds._diagonal import METHODS, diagonal_bound
from jaxmm.core.algorithm import Algorithm, shaped_like
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.starts import run_from_starts
from jaxmm.models._fit import Fit, assemble, result
from jaxmm.projections._partial_order import as_edges, check_edges, partial_order_fit
from jaxmm.projections._ties import fit_ranked

_STAYS_POWER = 0.7  # of eps: a projection that moves a point by less has left it where it was
_NAMED = ("increasing", "decreasing", "isotonic", "non_negative")


class PartialOrder(NamedTuple):
    """A constraint of ``constrained_pca``: ``x[i] <= x[j]`` for each pair ``(i, j)`` in ``edges``."""

    edges: Any


@result
class ConstrainedPCAFit(Fit):
    """The result of ``constrained_pca``.

    Attributes:
        scores: A column for each constraint, which it satisfies.
        loadings: A row for each column of ``y``.
        fitted: ``scores @ loadings.T``.
    """

    scores: Array
    loadings: Array
    fitted: Array


class _Problem(NamedTuple):
    y: Array
    present: Array  # the weights
    projections: tuple[Callable[[Array], Array], ...]


@intake(y="rows columns", constraints="_ rows _", init="rows _", weights=CELL_WEIGHTS, start="scores")
def constrained_pca(
    y: ArrayLike,
    constraints: Sequence[Any],
    *,
    bound: str = "row_sum",
    init: Any = None,
    inner_steps: int = 1,
    weights: ArrayLike | None = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> ConstrainedPCAFit:
    """Minimize ``|y - X B'|²`` with each column of the scores X in a set of its own. ``y`` is not centred.

    At the end the scores are made orthonormal as far as that keeps them in their sets, constrained columns first.

    Args:
        y: The data; NaN marks a missing cell.
        constraints: One for each component: ``None``; ``"increasing"`` (or ``"isotonic"``), ``"decreasing"`` or
            ``"non_negative"``; a matrix whose columns span a subspace; a ``PartialOrder``; or a function that
            returns the Euclidean projection of a column.
        bound: The method of ``bounds.diagonal`` that bounds B'B.
        init: A fit or the first scores, which are projected; by default the principal components that fit best.
        inner_steps: The majorization steps on X between two regressions for B.
        weights: Of the squared residuals, by cell, row or column. The largest of them enters the bound.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``ConstrainedPCAFit``.

    References:
        De Leeuw's paper on principal components with constraints on each component; Gifi (1990).

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.constrained_pca(jaxmm.datasets.crash(), ["increasing", None])
        >>> print(bool((fit.scores[1:, 0] >= fit.scores[:-1, 0]).all()))
        True
    """
    y = as_array(y, "y", ndim=2)
    if not isinstance(constraints, list | tuple) or not 1 <= len(constraints) <= min(y.shape):
        raise ValueError(f"constraints must be a list with an entry for each of 1 to {min(y.shape)} components")
    sets = tuple(_as_constraint(item, f"constraints[{s}]", y) for s, item in enumerate(constraints))
    start = None if init is None else as_array(init, "init", shape=(len(y), len(sets)), dtype=y.dtype)
    settings: dict[str, Any] = {"bound": one_of(bound, "bound", METHODS), "steps": as_count(inner_steps, "inner_steps")}
    return _fit(
        y,
        as_weights(weights, y),
        sets,
        start,
        as_options(options, accelerate="auto", starts=starts, key=key),
        **settings,
    )


def _as_constraint(item: Any, name: str, y: Array) -> Any:
    if isinstance(item, PartialOrder):
        return PartialOrder(as_edges(item.edges))
    if isinstance(item, str):
        return one_of(item, name, _NAMED)
    return item if item is None or callable(item) else as_design(item, name, y)


def _named(name: str | None, x: Array) -> Array:
    if name is None or name == "non_negative":
        return x if name is None else jnp.where(x > 0, x, 0)
    return fit_ranked(x, jnp.ones_like(x), None, "secondary", increasing=name != "decreasing")


def _on_subspace(basis: Array, regress: Array, x: Array) -> Array:
    return basis @ (regress @ x)


def _on_order(edges: Array, x: Array) -> Array:
    return partial_order_fit(x, jnp.ones_like(x), edges)


def _projection(checks: Checks, item: Any, name: str, n: int) -> Callable[[Array], Array]:
    if isinstance(item, PartialOrder):
        return Partial(_on_order, check_edges(checks, item.edges, n))
    if isinstance(item, Array):
        checks.finite(item, name)
        basis = centring(item).apply(checks.zeroed(item))
        regress = regression_matrix(basis, jnp.ones_like(item[:, 0]))
        caution_collinear(checks, item, left_free(regress, basis), name)
        return Partial(_on_subspace, basis, regress)
    return Partial(item if callable(item) else functools.partial(_named, item))


def _project(scores: Array, problem: _Problem) -> Array:
    columns = zip(problem.projections, scores.T, strict=True)
    return jnp.column_stack([shaped_like(project(x), x, "a constraint's projection") for project, x in columns])


def _loadings(scores: Array, old: Array, problem: _Problem) -> Array:
    """Regress for B. The move from ``old`` is damped, not B itself, so that nearly collinear scores keep descent."""
    normal = normal_matrices(scores, problem.present, axis=0)
    diagonal = jnp.diagonal(normal).T
    lift = jnp.where(diagonal > 0, 16 * tree.eps(scores) * diagonal, 1)
    pull = scores.T @ (problem.present * (problem.y - scores @ old.T))
    return old + solve_positive(normal + jnp.eye(len(lift), dtype=lift.dtype)[:, :, None] * lift, pull).T


def _loss(factors: tuple[Array, Array], problem: _Problem) -> Array:
    return jnp.sum(problem.present * (problem.y - factors[0] @ factors[1].T) ** 2)


def _bound(loadings: Array, problem: _Problem, method: str) -> Array:
    return diagonal_bound(Checks(), jax.lax.stop_gradient(problem.present.max() * loadings.T @ loadings), method)


def _surrogate(factors: tuple[Array, Array], old: tuple[Array, Array], problem: _Problem, *, bound: str) -> Array:
    """At the regression's B, the loss is quadratic in X, and D replaces its curvature."""
    loadings = _loadings(*old, problem)
    move = factors[0] - old[0]
    slack = jnp.sum(move**2 * _bound(loadings, problem, bound)) - jnp.sum(problem.present * (move @ loadings.T) ** 2)
    return _loss(factors, problem) + slack


def _update(factors: tuple[Array, Array], problem: _Problem, *, bound: str, steps: int) -> tuple[Array, Array]:
    """For the best B, each row of X has a least squares problem with the weight matrix B'B; one bound serves all."""
    loadings = _loadings(*factors, problem)
    d = _bound(loadings, problem, bound)

    def inner(_: int, x: Array) -> Array:
        return _project(x + divide((problem.present * (problem.y - x @ loadings.T)) @ loadings, d), problem)

    return control.fori_loop(0, steps, inner, factors[0]), loadings


def _stays(project: Callable[[Array], Array], x: Array, size: Array) -> Array:
    return tree.norm(project(x) - x) <= tree.eps(x) ** _STAYS_POWER * size


def _symmetries(factors: tuple[Array, Array], problem: _Problem) -> tuple[Array, Array]:
    """Adding a little of column t to column s can be undone in B, and is a symmetry if it keeps s in its set."""
    x = jax.lax.stop_gradient(factors[0])
    free = []
    for s, project in enumerate(problem.projections):
        size = tree.norm(x[:, s])
        moves = 1e-2 * size * divide(x, jnp.linalg.norm(x, axis=0)).T
        stays = jax.lax.map(functools.partial(_stays, project, size=size), x[:, s] + jnp.vstack([moves, -moves]))
        free.append(stays.reshape(2, -1).all(axis=0))
    generators = jnp.diag(jnp.column_stack(free).ravel()).reshape(-1, len(free), len(free)).astype(x.dtype)
    return factors[0] @ generators, -factors[1] @ generators.mT


def _start(problem: _Problem, order: Sequence[int]) -> Array:
    """Give each set in turn whichever principal component of what is left, with either sign, then explains most."""
    rest = problem.y
    columns = {}
    count = len(order)
    for s in order:
        u, _, v = sketched_svd(rest if len(rest) >= rest.shape[1] else rest.T, count)
        leading = (u if len(rest) >= rest.shape[1] else v)[:, :count].T
        trials = jax.lax.map(problem.projections[s], jnp.vstack([leading, -leading])).astype(rest.dtype)
        units = divide(trials, jnp.linalg.norm(trials, axis=1, keepdims=True))
        best = jnp.argmax(jnp.sum((units @ rest) ** 2, axis=1))
        columns[s] = trials[best]
        rest = rest - jnp.outer(units[best], units[best] @ rest)
    return jnp.column_stack([columns[s] for s in range(count)])


def _orthonormalized(scores: Array, problem: _Problem, order: Sequence[int]) -> Array:
    """Gram-Schmidt, leaving out each operation that would take a column out of its set."""
    done: dict[int, Array] = {}
    for s in order:
        x = scores[:, s]
        project = problem.projections[s]
        if done:
            earlier = jnp.column_stack(list(done.values()))
            rest = x - earlier @ (regression_matrix(earlier, jnp.ones_like(x)) @ x)
            x = jnp.where(_stays(project, rest, tree.norm(x)), rest, x)
        unit = divide(x, root(x @ x))
        done[s] = project(jnp.where(_stays(project, unit, jnp.ones((), x.dtype)), unit, x)).astype(x.dtype)
    return jnp.column_stack([done[s] for s in range(len(order))])


@recipe
def _algorithm(bound: str, steps: int) -> Algorithm:
    update = functools.partial(_update, bound=bound, steps=steps)
    return Algorithm(_loss, update, surrogate=functools.partial(_surrogate, bound=bound), symmetries=_symmetries)


@checked
def _fit(
    checks: Checks,
    y: Array,
    weights: Array | None,
    sets: tuple[Any, ...],
    init: Array | None,
    options: Options,
    *,
    bound: str,
    steps: int,
) -> ConstrainedPCAFit:
    y, present = checks.observed(y, weights, "y")
    checks.reject(~present.any(), "y has no observed cell")
    checks.finite(init, "init")
    projections = tuple(_projection(checks, item, f"constraints[{s}]", len(y)) for s, item in enumerate(sets))
    problem = _Problem(checks.zeroed(y), present, projections)
    order = sorted(range(len(sets)), key=lambda s: sets[s] is None)
    start = _start(jax.lax.stop_gradient(problem), order) if init is None else _project(checks.zeroed(init), problem)
    algorithm = _algorithm(bound, steps)

    def with_loadings(scores: Array) -> tuple[Array, Array]:
        return scores, _loadings(scores, jnp.zeros((y.shape[1], len(sets)), y.dtype), problem)

    def draw(key: Array) -> tuple[Array, Array]:
        """Mixes of the data's columns lie nearer to a solution than noise does."""
        mixes = problem.y @ jax.random.normal(key, (y.shape[1], len(sets)), y.dtype)
        return with_loadings(_project(divide(mixes, jnp.linalg.norm(mixes, axis=0)), problem))

    solution = run_from_starts(checks, algorithm, options, with_loadings(start), (problem,), draw)
    scores = _orthonormalized(solution.x[0], problem, order)
    fitted = solution.x[0] @ solution.x[1].T
    loadings = (regression_matrix(scores, jnp.ones_like(y[:, 0])) @ fitted).T
    own = {"scores": scores, "loadings": loadings, "fitted": fitted}
    return assemble(ConstrainedPCAFit, checks, solution, algorithm, (problem,), **own)
