"""Principal components with a constraint on each, after De Leeuw's working paper on the subject."""

import functools
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import CellWeights, Matrix, Settings, Start
from jaxmm._data.inputs import as_count, as_design, one_of
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import normal_matrices, regression_matrix, safe_divide, safe_sqrt, solve_positive
from jaxmm._linalg.designs import caution_collinear, centring, left_free
from jaxmm._linalg.subspace import sketched_svd
from jaxmm._runtime import control, tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm.bounds._diagonal import METHODS, diagonal_bound
from jaxmm.core.algorithm import Algorithm, shaped_like
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.projections._partial_order import as_edges, check_edges, partial_order_fit
from jaxmm.projections._ties import fit_ranked

_STAYS_POWER = 0.7  # of eps: a projection that moves a point by less has left it where it was
_UNEVEN = 0.1  # of the longest loadings: a given start with none shorter takes the paper's steps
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
    loadings: Array = estimate()
    fitted: Array

    def _observations(self) -> Any:
        problem, *_ = self.args
        return problem.y.size if problem.present is None else np.count_nonzero(problem.present)


@pickled_as("ConstrainedData")
class _Problem(NamedTuple):
    y: Array
    present: Array  # the weights
    projections: tuple[Callable[[Array], Array], ...]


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
        init: An earlier fit or starting scores, which are projected; by default the principal components that fit best.
        inner_steps: The majorization steps on X between two regressions for B.
        weights: Weights of the squared residuals, by cell, row or column. The majorizer uses the largest of them.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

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
    settings: dict[str, Any] = {"bound": one_of(bound, "bound", METHODS), "steps": as_count(inner_steps, "inner_steps")}
    return _fit(y, weights, constraints, init, **settings, starts=starts, key=key, options=options)


def _as_constraints(reader: Reader, constraints: Any, name: str) -> tuple[Any, ...]:
    most = min(reader.first.shape)
    if not isinstance(constraints, list | tuple) or not 1 <= len(constraints) <= most:
        raise ValueError(f"constraints must be a list with an entry for each of 1 to {most} components")
    reader.lengths["components"] = len(constraints)

    def convert(item: Any, name: str) -> Any:
        if isinstance(item, PartialOrder):
            return PartialOrder(as_edges(item.edges))
        if isinstance(item, str):
            return one_of(item, name, _NAMED)
        return item if item is None or callable(item) else as_design(item, name, reader.first)

    return tuple(convert(item, f"{name}[{s}]") for s, item in enumerate(constraints))


@pickled_as("named_projection")
def _named(name: str | None, x: Array) -> Array:
    if name is None or name == "non_negative":
        return x if name is None else jnp.where(x > 0, x, 0)
    return fit_ranked(x, jnp.ones_like(x), None, "secondary", increasing=name != "decreasing")


@pickled_as("subspace_projection")
def _on_subspace(basis: Array, regress: Array, x: Array) -> Array:
    return basis @ (regress @ x)


@pickled_as("order_projection")
def _on_order(edges: Array, x: Array) -> Array:
    return partial_order_fit(x, jnp.ones_like(x), edges)


def _projection(checks: Checks, item: Any, name: str, n: int) -> Callable[[Array], Array]:
    if isinstance(item, PartialOrder):
        return Partial(_on_order, check_edges(checks, item.edges, n))
    if isinstance(item, Array):
        checks.finite(item, name)
        basis = centring(item).apply(checks.zeroed(item))
        regress = regression_matrix(basis, jnp.ones_like(item[:, 0]))
        caution_collinear(checks, item, left_free(regress, basis), name, "{which}")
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
        return _project(x + safe_divide((problem.present * (problem.y - x @ loadings.T)) @ loadings, d), problem)

    return control.fori_loop(0, steps, inner, factors[0]), loadings


def _stays(project: Callable[[Array], Array], x: Array, size: Array) -> Array:
    return tree.norm(project(x) - x) <= tree.eps(x) ** _STAYS_POWER * size


def _symmetries(factors: tuple[Array, Array], problem: _Problem) -> tuple[Array, Array]:
    """Adding a little of column t to column s can be undone in B, and is a symmetry if it keeps s in its set."""
    x = jax.lax.stop_gradient(factors[0])
    free = []
    for s, project in enumerate(problem.projections):
        size = tree.norm(x[:, s])
        moves = 1e-2 * size * safe_divide(x, jnp.linalg.norm(x, axis=0)).T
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
        units = safe_divide(trials, jnp.linalg.norm(trials, axis=1, keepdims=True))
        best = jnp.argmax(jnp.sum((units @ rest) ** 2, axis=1))
        columns[s] = trials[best]
        rest = rest - jnp.outer(units[best], units[best] @ rest)
    return jnp.column_stack([columns[s] for s in range(count)])


def _balanced(scores: Array, loadings: Array, problem: _Problem, below: float) -> tuple[Array, Array]:
    """Stretch the loadings ``below`` this share of the longest to its length, if their scores' sets let those shrink.

    A diagonal bound of B'B is set by the longest column of B. The scores of a much shorter one would barely move.
    """
    lengths = jnp.linalg.norm(jax.lax.stop_gradient(loadings), axis=0)
    shares = safe_divide(lengths, lengths.max())
    columns = zip(problem.projections, jax.lax.stop_gradient(scores * shares).T, strict=True)
    allowed = jnp.stack([_stays(project, x, tree.norm(x)) for project, x in columns])
    shares = jnp.where(allowed & (shares > 0) & (shares < below), shares, 1)
    return scores * shares, loadings / shares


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
        unit = safe_divide(x, safe_sqrt(x @ x))
        done[s] = project(jnp.where(_stays(project, unit, jnp.ones((), x.dtype)), unit, x)).astype(x.dtype)
    return jnp.column_stack([done[s] for s in range(len(order))])


@recipe("constrained_pca")
def _algorithm(bound: str, steps: int) -> Algorithm:
    update = functools.partial(_update, bound=bound, steps=steps)
    surrogate = functools.partial(_surrogate, bound=bound)
    return Algorithm(_loss, update, surrogate=surrogate, symmetries=_symmetries, space=spaces.real())


@model()
def _fit(
    checks: Checks,
    y: Matrix,
    weights: CellWeights,
    constraints: Annotated[tuple[Any, ...], Settings("_ rows _", _as_constraints)],
    init: Annotated[Any, Start("rows components", fields="scores")],
    *,
    bound: str,
    steps: int,
) -> Prepared[ConstrainedPCAFit]:
    y, present = checks.observed(y, weights, "y")
    checks.reject(~present.any(), "y has no observed cell")
    projections = tuple(_projection(checks, item, f"constraints[{s}]", len(y)) for s, item in enumerate(constraints))
    problem = _Problem(checks.zeroed(y), present, projections)
    order = sorted(range(len(constraints)), key=lambda s: constraints[s] is None)
    start = _start(jax.lax.stop_gradient(problem), order) if init is None else _project(checks.zeroed(init), problem)

    def with_loadings(scores: Array, below: float = 1) -> tuple[Array, Array]:
        zeros = jnp.zeros((y.shape[1], len(constraints)), y.dtype)
        return _balanced(scores, _loadings(scores, zeros, problem), problem, below)

    def draw(key: Array) -> tuple[Array, Array]:
        """Mixes of the data's columns lie nearer to a solution than noise does."""
        mixes = problem.y @ jax.random.normal(key, (y.shape[1], len(constraints)), y.dtype)
        return with_loadings(_project(safe_divide(mixes, jnp.linalg.norm(mixes, axis=0)), problem))

    def finish(solution: Solution) -> Fields:
        scores = _orthonormalized(solution.x[0], problem, order)
        fitted = solution.x[0] @ solution.x[1].T
        return {
            "scores": scores,
            "loadings": (regression_matrix(scores, jnp.ones_like(y[:, 0])) @ fitted).T,
            "fitted": fitted,
        }

    first = with_loadings(start, 1 if init is None else _UNEVEN)
    return Prepared(ConstrainedPCAFit, _algorithm(bound, steps), first, (problem,), finish, draw)
