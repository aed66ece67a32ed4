"""The public function and its result."""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics.checks import Checks, deferred
from jaxmm._numerics.inputs import as_array, as_count, as_parts, as_square, as_weights, one_of
from jaxmm._numerics.intake import CELL_WEIGHTS, intake
from jaxmm._numerics.linalg import divide, root
from jaxmm._numerics.one_kernel import as_one_kernel
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.programs import compiled
from jaxmm._numerics.tracing import is_traced, when
from jaxmm.bounds._rank_one import METHODS, rank_one_bound
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Solution, Status
from jaxmm.core.starts import disturbed, run_from_starts
from jaxmm.models._fit import Fit, assemble, result
from jaxmm.models._lowrank import alternating, majorization, runaway
from jaxmm.models._lowrank.identify import (
    Pattern,
    is_open,
    minimum_norm,
    minimum_norm_symmetric,
    principal_axes,
    survey,
)
from jaxmm.models._lowrank.problem import Factors, Problem, loss
from jaxmm.models._lowrank.scoring import as_new_rows, score_rows
from jaxmm.models._lowrank.start import Init, as_init, off_saddles, start

_CLEARLY_BETTER = 0.999  # times the loss
_PERFECT = 0.01  # times eps ** 1.5 of the total: a gain that is only the rounding of a perfect fit

# A step of ALS costs rank² for each cell and one of the subspace method rank; see docs/performance.md.
_ALS_UP_TO_RANK = 64


@result
class LowRankFit(Fit):
    """The result of ``weighted_lowrank``.

    Attributes:
        fitted: ``scores @ loadings.T + mean``, missing cells included.
        scores: Orthogonal columns, whose lengths are the falling ``singular_values``.
        loadings: Orthonormal columns, each with its largest entry positive.
        mean: The column effects; 0 without centring.
        degrees_of_freedom: Observed cells less free parameters. With inverse variances as weights and no
            ridge, ``loss`` is a chi-square with this many. A complex number counts as one.
        method: The method that ran.
    """

    fitted: Array
    scores: Array
    loadings: Array
    mean: Array
    degrees_of_freedom: Array
    method: str = dataclasses.field(metadata={"static": True})

    @property
    def singular_values(self) -> Array:
        """The singular values of ``fitted - mean``."""
        return jnp.linalg.norm(self.scores, axis=-2)

    @property
    def explained_variance(self) -> Array:
        """The squared singular values over n - 1: with centring, the variances of the scores."""
        return self.singular_values**2 / max(self.scores.shape[-2] - 1, 1)

    @property
    def explained_variance_ratio(self) -> Array:
        """The share of the weighted sum of squares, about the column means if centred, that the fit explains.

        It is split among the components as their squared singular values are.
        """
        problem = self.args[0]
        squares = self.singular_values**2
        penalty = 0 if problem.ridge is None else 2 * problem.ridge * self.singular_values.sum(axis=-1)
        explained = divide(problem.total - self.loss + penalty, jnp.asarray(problem.total))
        return explained[..., None] * divide(squares, squares.sum(axis=-1, keepdims=True))

    def transform(self, x: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Return the scores of new rows, which may be incomplete: their regressions on the loadings."""
        rows, cell_weights = as_new_rows(x, weights, self.column_labels, self.mean)
        ridge = self.args[0].ridge
        penalty = None if ridge is None else (ridge, self.singular_values)
        return score_rows(rows, cell_weights, self.loadings, penalty)


def _is_centred(given: dict[str, Any]) -> bool:
    return bool(given.get("center"))


@intake(
    Shift("x", ("fitted", "mean"), ("init",), _is_centred),
    square_if="symmetric",
    x="rows columns",
    weights=CELL_WEIGHTS,
    init="rows columns",
    start="fitted",
)
def weighted_lowrank(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    rank: int,
    method: str = "auto",
    bound: str | tuple[ArrayLike, ArrayLike] = "optimal",
    init: Any = None,
    center: bool = False,
    ridge: ArrayLike | None = None,
    symmetric: bool = False,
    inner_steps: int = 2,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> LowRankFit:
    """Minimize ``Σ weights * (x - A B')²`` over factors A and B with ``rank`` columns.

    Args:
        x: The matrix, real or complex; for complex data the squares are of moduli, and no ``'`` conjugates.
            NaN or a mask marks a missing cell.
        weights: Non-negative weights of the squared residuals, by cell, row or column; 0 marks a missing cell.
        rank: The number of components.
        method: ``"majorization"`` is the paper's algorithm, with an SVD in each step. ``"subspace"`` replaces
            the SVD by ``inner_steps`` alternating sweeps. ``"als"`` is criss-cross regression. ``"auto"`` is
            ``"als"`` up to rank 64, and above that ``"subspace"`` with a cheap bound of its own.
        bound: For ``"majorization"`` and ``"subspace"``: a method of ``bounds.rank_one``, or a pair ``(u, v)``.
        init: A fit, a pair ``(scores, loadings)``, or a matrix to truncate.
        center: Also fit a constant to each column.
        ridge: Add ``ridge * (|A|² + |B|²)`` to the loss. ``"majorization"`` then needs a constant bound, and
            takes the largest entry of the one given.
        symmetric: Fit ``A A'``, which is positive semi-definite, to a symmetric matrix, by ``"majorization"``.
        inner_steps: The sweeps in each step of ``"subspace"``.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Lines with too few observed cells, and disconnected blocks of cells, get the answer of minimum norm and a
    ``DataWarning``. With gaps and no ridge the loss may have no minimum. A run whose fit of missing cells passes 100
    times the largest datum ends as ``NO_MINIMUM``; an untraced call first tries again, along a ridge that falls to 0.

    >>> import jaxmm
    >>> counts = jaxmm.datasets.crash()
    >>> fit = jaxmm.models.weighted_lowrank(counts, 1 / counts, rank=2)
    >>> print(f"{fit.loss:.2f} on {fit.degrees_of_freedom}")
    215.35 on 110
    """
    data = as_square(x, "x") if symmetric else as_array(x, "x", ndim=2, complex_too=True)
    real = jnp.finfo(data.dtype).dtype
    n, m = data.shape
    rank = as_count(rank, "rank", 1, min(n, m), f" for x of shape {data.shape}")
    one_of(method, "method", ("auto", "majorization", "subspace", "als"))
    if symmetric and (center or method not in ("auto", "majorization")):
        raise ValueError("a symmetric fit takes neither center=True nor a method other than 'majorization'")
    limits: Any = bound
    if isinstance(bound, tuple) and len(bound) == 2:
        limits = as_parts(bound, "bound", {"u": (n,), "v": (m,)}, real)
    else:
        one_of(bound, "bound", METHODS)
    if method == "auto":
        method = "majorization" if symmetric else "als" if rank <= _ALS_UP_TO_RANK else "subspace"
        limits = None if method == "subspace" else limits
    if isinstance(ridge, int | float) and ridge == 0:
        ridge = None
    attempt = functools.partial(
        _fit,
        data,
        as_weights(weights, data),
        as_init(init, data, rank),
        None if ridge is None else as_array(ridge, "ridge", ndim=0, dtype=real),
        None if method == "als" else limits,
        as_options(options, accelerate="auto", starts=starts, key=key),
        rank=rank,
        method=method,
        center=bool(center),
        symmetric=bool(symmetric),
        sweeps=as_count(inner_steps, "inner_steps"),
    )
    (fit, factors, pattern, undetermined), report = attempt(again=False)
    if not symmetric and _has_run_off(fit):
        second, second_report = attempt(again=True)
        if second[0].converged:
            fit, factors, pattern, undetermined = second
            report = second_report
    report()
    return when(undetermined, lambda found: _resolved(found, factors, pattern), fit)


def _has_run_off(fit: LowRankFit) -> bool:
    return not is_traced(fit.status) and int(fit.status) == Status.NO_MINIMUM


def _problem(
    checks: Checks, x: Array, weights: Array | None, ridge: Array | None, center: bool, symmetric: bool
) -> tuple[Problem, Array, Array]:
    """Check the data; return the problem, the column means that were taken off, and the largest datum that is left."""
    x, weights = (checks.observed_symmetric if symmetric else checks.observed)(x, weights, "x")
    if ridge is not None:
        checks.non_negative(ridge, "ridge")
    observed = weights > 0
    counts = (observed.sum(axis=1, dtype=jnp.int32), observed.sum(axis=0, dtype=jnp.int32))
    checks.reject(~jnp.any(counts[0]), "x has no observed cell: all are NaN or have weight 0")
    offset = jnp.zeros_like(x[0])
    unit = None
    if center:
        offset = jax.lax.stop_gradient(divide(jnp.sum(weights * x, axis=0), weights.sum(axis=0)))
        x = (x - offset) * observed
        typical = jax.lax.stop_gradient(jnp.sum(weights * jnp.abs(x)) / weights.sum())
        unit = jnp.where(typical > 0, root(typical), 1)
    weighted = weights * x
    return (
        Problem(weights, weighted, jnp.sum((weighted * x.conj()).real), counts, ridge, unit),
        offset,
        jnp.abs(x).max(),
    )


def _bound(checks: Checks, problem: Problem, bound: Any, symmetric: bool, constant: bool) -> tuple[Array, Array]:
    # The solution does not depend on the bound, so neither does its derivative.
    weights = jax.lax.stop_gradient(problem.weights)
    if bound is None:
        u, _ = rank_one_bound(checks, divide(weights, weights.mean(axis=0)), "row")
        _, v = rank_one_bound(checks, weights / u[:, None], "column")
    elif isinstance(bound, str):
        u, v = rank_one_bound(checks, weights, "max" if constant else bound, symmetric)
    else:
        u, v = bound
        checks.finite(bound, "bound")
        covered = (jnp.outer(u, v) * (1 + 4 * jnp.finfo(u.dtype).eps) >= weights) & (u[:, None] > 0) & (v > 0)
        checks.reject(~covered, "bound does not cover weights{at}; u and v must be positive, with uv' >= weights")
        if symmetric:
            u = v = jnp.sqrt(u * v)
    return (jnp.full_like(u, u.max()), jnp.full_like(v, v.max())) if constant else (u, v)


@deferred
def _fit(
    checks: Checks,
    x: Array,
    weights: Array | None,
    init: Init,
    ridge: Array | None,
    bound: Any,
    options: Options,
    *,
    rank: int,
    method: str,
    center: bool,
    symmetric: bool,
    sweeps: int,
    again: bool,
) -> tuple[LowRankFit, Factors, Pattern, Array]:
    problem, offset, largest = _problem(checks, x, weights, ridge, center, symmetric)
    pattern = survey(checks, problem, rank, symmetric)
    exact = method == "majorization"
    if method != "als":
        problem = problem._replace(bound=_bound(checks, problem, bound, symmetric, exact and ridge is not None))
    if init is not None:
        checks.finite(init, "init")
        init = init[0] @ init[1].T if isinstance(init, tuple) else init - offset

    def first_factors(problem: Problem, init: Array | None) -> Factors:
        truncated = start(problem, init, rank, symmetric, exact)
        return off_saddles(truncated, problem, pattern.split if init is None else None)

    factors = as_one_kernel(first_factors, *jax.lax.stop_gradient((problem, init)))
    if again:
        factors = runaway.along_falling_ridge(checks, factors, problem)

    if exact:
        algorithm = majorization.algorithm(rank, symmetric)
    else:
        algorithm = alternating.als() if method == "als" else alternating.subspace(sweeps)
    guard = runaway.guard(problem, largest, patient=again)

    def as_iterate(start: Factors) -> Any:
        return majorization.as_iterate(start, problem) if exact else start

    def draw(key: Array) -> Any:
        return as_iterate(disturbed(key, factors))

    solution = run_from_starts(
        checks, algorithm, options, as_iterate(factors), (problem,), draw, runs_off=guard.runs_off
    )
    solution = guard.explain(checks, solution)
    factors = majorization.as_factors(solution.x, problem, rank, symmetric) if exact else solution.x

    if method != "als" and not (symmetric or options.tolerances or options.stop):
        solution = _confirmed(checks, solution, factors, problem)
    left, right, shift = factors
    mean = offset if shift is None or problem.unit is None else offset + problem.unit * shift
    if right is not None and center:
        left, mean = left - left.mean(axis=0), mean + right @ left.mean(axis=0)
    own = _fields(left, right, mean) | {"degrees_of_freedom": _degrees_of_freedom(problem, rank, symmetric)}
    fit = assemble(LowRankFit, checks, solution, algorithm, (problem,), **own, method=method)
    return fit, Factors(left, right, None), pattern, is_open(problem, pattern) & checks.valid


def _confirmed(checks: Checks, solution: Solution, factors: Factors, problem: Problem) -> Solution:
    """Under a bound far above most weights, steps vanish in rounding long before the minimum. One regression tells."""
    factors, problem, value = jax.lax.stop_gradient((factors, problem, solution.value))
    better = loss(alternating.criss_cross(factors, problem), problem)
    eps = jnp.finfo(value.dtype).eps
    lost = solution.converged & (better < _CLEARLY_BETTER * value - _PERFECT * eps**1.5 * problem.total)
    message = "the steps under this bound are lost in rounding; use method='als', a tighter bound or float64"
    return withhold(checks, solution, lost, Status.STALLED, message)


def _fields(left: Array, right: Array | None, mean: Array) -> dict[str, Any]:
    scores, loadings = principal_axes(left, right)
    fitted = left @ (left if right is None else right).T + mean
    return {"fitted": fitted, "scores": scores, "loadings": loadings, "mean": mean}


@compiled
def _resolved(fit: LowRankFit, factors: Factors, pattern: Pattern) -> LowRankFit:
    """Start from the factors, so that a caller who wants no scores or loadings does not pay for those."""
    if factors.right is None:
        fields = _fields(minimum_norm_symmetric(factors.left, fit.args[0], pattern), None, fit.mean)
    else:
        fields = _fields(*minimum_norm(factors.left, factors.right, fit.mean, fit.args[0], pattern))
    return dataclasses.replace(fit, **fields)


def _degrees_of_freedom(problem: Problem, rank: int, symmetric: bool) -> Array:
    """A line has no more parameters than observed cells; the symmetries are not counted."""
    by_row, by_column = problem.counts
    scores = jnp.minimum(by_row, rank).sum()
    if symmetric:
        cells = (by_row.sum() + jnp.count_nonzero(jnp.diagonal(problem.weights))) // 2
        return jnp.maximum(cells - scores + rank * (rank - 1) // 2, 0)
    width = rank + (problem.unit is not None)
    return jnp.maximum(by_row.sum() - scores - jnp.minimum(by_column, width).sum() + rank * width, 0)
