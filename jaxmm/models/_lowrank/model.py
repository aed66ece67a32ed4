"""The public function."""

import dataclasses
from typing import Annotated, Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import CELLS, SQUARE, Data, Setting, Start, Weights
from jaxmm._data.inputs import as_count, one_of
from jaxmm._data.intake import Reader
from jaxmm._data.origins import Shift
from jaxmm._data.padding import Padding
from jaxmm._data.sparse.stored import Stored
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime.programs import compiled
from jaxmm.bounds._rank_one import METHODS, rank_one_bound
from jaxmm.core.options import Options, SolveOptions
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution
from jaxmm.core.starts import disturbed, first_iterate
from jaxmm.core.status import Status
from jaxmm.core.stopping.runaway import SecondTry
from jaxmm.models._lowrank import alternating, majorization, methods, runaway, strays
from jaxmm.models._lowrank.balance import centred
from jaxmm.models._lowrank.fit import LowRankFit, as_pair
from jaxmm.models._lowrank.identify import (
    Pattern,
    is_open,
    minimum_norm,
    minimum_norm_symmetric,
    principal_axes,
    survey,
)
from jaxmm.models._lowrank.problem import Factors, LowRankData, loss
from jaxmm.models._lowrank.start import FIELDS, Init, as_init, as_posed, off_saddles, start
from jaxmm.models._lowrank.tables import (
    Penalties,
    Table,
    as_effects_ridge,
    as_optional_number,
    as_table_weights,
    observe,
    pose,
)
from jaxmm.models._protocol import Amendment, Fields, Prepared, model

_CLEARLY_BETTER = 0.999  # times the loss
_PERFECT = 0.01  # times eps ** 1.5 of the total: a gain that is only the rounding of a perfect fit


def _is_centred(given: dict[str, Any]) -> bool:
    return bool(given.get("center"))


def _start_from(fit: Any, given: dict[str, Any]) -> str | dict[str, str]:
    """A fit stands for its table. Where that must not be formed, or would not tell the effects, its factors do."""
    if not isinstance(fit, LowRankFit):
        return "fitted"
    fields = FIELDS if fit.scale is None else FIELDS | {"scale": "columns"}
    if fit.row_effects is not None:
        return fields | {"row_effects": "rows"}
    by_factors = isinstance(given["x"], Stored) or fit._data.is_sparse or given["effects_ridge"] is not None
    return fields if by_factors else "fitted"


def weighted_lowrank(
    x: Any,
    weights: Any = None,
    *,
    rank: int,
    method: str = "auto",
    bound: str | tuple[ArrayLike, ArrayLike] = "optimal",
    init: Any = None,
    center: bool = False,
    scale: bool = False,
    ridge: ArrayLike | None = None,
    row_effects: bool = False,
    effects_ridge: ArrayLike | None = None,
    absent_weight: ArrayLike | None = None,
    symmetric: bool = False,
    inner_steps: int = methods.INNER_STEPS,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> LowRankFit:
    """Minimize ``Σ weights * (x - A B')²`` over factors A and B with ``rank`` columns.

    With ``center=True`` this is principal component analysis, with cell weights and missing cells.

    If a row or column has too few observed cells, or the observed cells fall into disconnected blocks, the solution is
    not unique. You then get the one of minimum norm, and a ``DataWarning``. You also get a warning if an imputed value
    lies far outside the range of its column.

    With gaps and no ridge, the loss may have no minimum. If an imputed value exceeds 100 times the largest observed
    one, the model tries again with a ridge that it lowers to 0. If that fails too, the status is ``NO_MINIMUM``.

    Args:
        x: The matrix, real or complex; for complex data the loss has squared moduli, and ``B'`` is the transpose
            without conjugation. NaN or a mask marks a missing cell. A real one may be sparse: SciPy's, a BCOO or BCSR,
            or the result of ``jaxmm.sparse_table``. No array of its full size is formed then.
        weights: Non-negative weights of the squared residuals, by cell, row or column; 0 marks a missing cell.
            For cell weights of a sparse table, pass a sparse array with the same stored cells, or a vector in the order
            of its ``data``.
        rank: The number of components.
        method: ``"majorization"`` is De Leeuw's algorithm, with an SVD in each step. ``"subspace"`` replaces
            the SVD by ``inner_steps`` alternating sweeps. ``"als"`` is alternating least squares. ``"cg"``
            does its regressions by ``inner_steps`` steps of conjugate gradients, in time and memory that are linear in
            the rank; its ``rate`` is that of ``"als"``. ``"auto"`` is ``"als"`` up to rank 20 and ``"cg"`` above; for
            complex data it is ``"als"`` up to rank 64 and ``"subspace"`` above. Sparse input, row effects and a ridge
            on effects take ``"als"`` or ``"cg"``.
        bound: For ``"majorization"`` and ``"subspace"``: a method of ``bounds.rank_one``, or a pair ``(u, v)``.
        init: A fit, a pair ``(scores, loadings)``, or a matrix to truncate.
        center: Also fit a constant to each column.
        scale: Divide each column by the standard deviation of its observed cells, under the weights. The loss, the
            weights and the ridges then refer to that table, and ``fitted`` is in the units of ``x``. With ``center``
            this is the analysis of correlations. A constant column is left as it is, with a ``DataWarning``.
        ridge: Add ``ridge * (|A|² + |B|²)`` to the loss, which comes to twice ``ridge`` times the nuclear norm of
            the fit, as in softImpute. ``"majorization"`` then needs a constant bound, and takes the largest entry of
            the one given.
        row_effects: Also fit a constant to each row.
        effects_ridge: Add this times the squares of the row effects, and of the column effects less the grand mean.
            Use it if some rows or columns have few observed cells.
        absent_weight: Required with sparse input: the weight of the cells that are not stored, whose value is 0.
            With 0 they are missing, and with 1 they are ordinary zeros. A weight in between makes them less certain
            zeros, as for implicit feedback (Hu, Koren and Volinsky 2008). Weights by row or column multiply it.
        symmetric: Fit ``A A'``, which is positive semi-definite, to a symmetric matrix, by ``"majorization"``.
        inner_steps: The sweeps in each step of ``"subspace"``, or the steps in each regression of ``"cg"``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``LowRankFit``.

    References:
        Gabriel and Zamir (1979); De Leeuw, *Weighted Low-rank Approximation using Majorization*.

    Examples:
        >>> import jaxmm
        >>> counts = jaxmm.datasets.crash()
        >>> fit = jaxmm.models.weighted_lowrank(counts, 1 / counts, rank=2)
        >>> print(f"{fit.loss:.2f} on {fit.degrees_of_freedom}")
        215.35 on 110
    """
    one_of(method, "method", ("auto", "majorization", "subspace", *methods.REGRESSING))
    if symmetric and scale:
        raise ValueError("scale=True would spoil the symmetry; divide rows and columns alike before the fit")
    if symmetric and (center or method not in ("auto", "majorization")):
        raise ValueError("a symmetric fit takes neither center=True nor a method other than 'majorization'")
    flags = {
        "center": bool(center),
        "scale": bool(scale),
        "row_effects": bool(row_effects),
        "symmetric": bool(symmetric),
    }
    settings: dict[str, Any] = {"rank": rank, "method": method, "sweeps": as_count(inner_steps, "inner_steps"), **flags}
    inputs = (x, weights, absent_weight, init, ridge, effects_ridge, bound)
    fit = _fit(*inputs, **settings, starts=starts, key=key, options=options)
    strays.inspect(fit._float64 or fit)
    return fit


def _as_x(reader: Reader, x: Any, name: str) -> Any:
    if isinstance(x, Stored):
        return reader.usual(x, name)
    is_square = reader.given["symmetric"]
    return reader.array(x, name, SQUARE if is_square else "rows columns", complex_too=not is_square)


def _as_weights(reader: Reader, weights: Any, name: str) -> Any:
    return as_table_weights(reader.first, weights, reader.given["absent_weight"])


def _as_number(reader: Reader, value: Any, name: str) -> Array | None:
    return as_optional_number(value, name, reader.dtype)


def _as_effects_ridge(reader: Reader, value: Any, name: str) -> Array | None:
    return as_effects_ridge(value, reader.given["center"] or reader.given["row_effects"], reader.dtype)


def _as_bound(reader: Reader, bound: Any, name: str) -> Any:
    if isinstance(bound, tuple) and len(bound) == 2:
        return reader.parts(bound, name, {"u": "rows", "v": "rows" if reader.given["symmetric"] else "columns"})
    return one_of(bound, name, METHODS)


def _bound(checks: Checks, problem: LowRankData, bound: Any, symmetric: bool, constant: bool) -> tuple[Array, Array]:
    # The solution does not depend on the bound, so neither does its derivative.
    weights = jax.lax.stop_gradient(problem.weights)
    if bound is None:
        u, _ = rank_one_bound(checks, safe_divide(weights, weights.mean(axis=0)), "row")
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


def _takes_empty_rows(given: dict[str, Any]) -> bool:
    """The regressions pass those by. A bound, or a random start, would depend on them."""
    regresses = given["method"] in ("auto", *methods.REGRESSING) and not given["symmetric"]
    is_plain = given["x"].dtype.kind != "c" and not isinstance(given["init"], Factors)
    return regresses and is_plain and given["options"].starts is None


@model(
    Shift("x", ("fitted", "mean"), ("init",), _is_centred), square_if="symmetric", padding=Padding(_takes_empty_rows)
)
def _fit(
    checks: Checks,
    x: Annotated[Any, Data("rows columns", _as_x, sparse=True)],
    weights: Annotated[Any, Weights(CELLS, _as_weights, sparse=True)],
    absent_weight: Annotated[Any, Setting("", _as_number)],
    init: Annotated[Init, Start("rows columns", as_init, fields=_start_from, finite=False)],
    ridge: Annotated[Any, Setting("", _as_number)],
    effects_ridge: Annotated[Any, Setting("", _as_effects_ridge)],
    bound: Annotated[Any, Setting(None, _as_bound)],
    *,
    rank: int,
    method: str,
    center: bool,
    scale: bool,
    row_effects: bool,
    symmetric: bool,
    sweeps: int,
    options: Options,
) -> Prepared[LowRankFit]:
    cells = x if isinstance(x, Stored) else None
    bound = None if method == "auto" and not symmetric else bound
    must_regress = cells is not None or row_effects or effects_ridge is not None
    method = methods.chosen(
        method, rank, symmetric=symmetric, must_regress=must_regress, is_complex=x.dtype.kind == "c"
    )
    data = observe(checks, Table(x, weights, absent_weight), symmetric)
    problem, offset, largest, deviations = pose(
        checks, data, Penalties(ridge, effects_ridge), center, row_effects, scale
    )
    pattern = survey(checks, problem, rank, symmetric)
    exact = method == "majorization"
    if method not in methods.REGRESSING:
        problem = problem._replace(bound=_bound(checks, problem, bound, symmetric, exact and problem.ridge is not None))
    if init is not None:
        checks.finite(tuple(init) if isinstance(init, Factors) else init, "init")
    init = as_posed(init, offset, deviations)

    def first_factors(problem: LowRankData, init: Init) -> Factors:
        truncated = start(problem, init, rank, symmetric, exact)
        return off_saddles(truncated, problem, pattern.split if init is None else None)

    factors = first_iterate(first_factors, problem, init)

    algorithm = methods.algorithm(method, rank, symmetric, sweeps)

    def as_iterate(start: Factors) -> Any:
        return majorization.as_iterate(start, problem) if exact else start

    def draw(key: Array) -> Any:
        return as_iterate(disturbed(key, factors))

    def along_ridge() -> Any:
        regressing = algorithm if method == "cg" else alternating.als()
        return as_iterate(runaway.along_falling_ridge(checks.for_loop_body(), regressing, factors, problem))

    guard = runaway.guard(problem, largest, patient=False)
    if not symmetric:
        second_try = SecondTry(along_ridge, lambda: runaway.guard(problem, largest, patient=True))
        guard = dataclasses.replace(guard, second_try=second_try)

    def finish(solution: Solution) -> Fields:
        found = majorization.as_factors(solution.x, problem, rank, symmetric) if exact else solution.x
        if method not in methods.REGRESSING and not (symmetric or options.tolerances or options.stop):
            solution = _confirmed(checks, solution, found, problem)
        left, right, shift, row_shift = centred(found, problem)
        mean = offset if shift is None or problem.unit is None else offset + problem.unit * shift
        effects = None if row_shift is None or problem.row_unit is None else problem.row_unit * row_shift
        undetermined = is_open(problem, pattern, checks.real_rows) & checks.valid
        fields = _fields(Factors(left, right, mean, effects), deviations, cells)
        kept = {} if cells is None else {"absent_weight": absent_weight, "order": cells.order}
        if not symmetric and x.dtype.kind != "c":
            kept["ranges"] = strays.ranges(data) - jax.lax.stop_gradient(fields["mean"])
        return fields | {
            "solution": solution,
            "degrees_of_freedom": _degrees_of_freedom(problem, rank, symmetric),
            "method": method,
            "_kept": kept,
            "amendment": Amendment(undetermined, _resolved, (Factors(left, right, None), pattern, cells)),
        }

    accelerator = methods.accelerator(method)
    first = as_iterate(factors)
    return Prepared(LowRankFit, algorithm, first, (problem,), finish, draw, runaway=guard, accelerator=accelerator)


def _confirmed(checks: Checks, solution: Solution, factors: Factors, problem: LowRankData) -> Solution:
    """Under a bound far above most weights, steps vanish in rounding long before the minimum. One regression tells."""
    factors, problem, value = jax.lax.stop_gradient((factors, problem, solution.value))
    better = loss(alternating.criss_cross(factors, problem), problem)
    eps = jnp.finfo(value.dtype).eps
    lost = solution.converged & (better < _CLEARLY_BETTER * value - _PERFECT * eps**1.5 * problem.total)
    message = "the steps under this bound are lost in rounding; use method='als', a tighter bound or float64"
    return overrule(checks, solution, lost, Status.STALLED, message)


def _fields(fit: Factors, scale: Array | None, cells: Stored | None) -> dict[str, Any]:
    """``fit`` is that of the scaled table, and its effects have a unit of 1. A sparse one has its ``cells`` alone."""
    left, right, mean, row_effects = fit
    assert mean is not None
    scores, loadings = principal_axes(left, right)
    mean = mean if scale is None else mean * scale
    if cells is not None:
        assert right is not None
        fitted = cells.as_given(cells.pattern.sampled(*as_pair(left, right, mean, row_effects, scale)))
    else:
        fitted = left @ (left if right is None else right).T
        fitted = fitted if row_effects is None else fitted + row_effects[:, None]
        fitted = (fitted if scale is None else fitted * scale) + mean
    effects = {"mean": mean, "row_effects": row_effects}
    return {"fitted": fitted, "scores": scores, "loadings": loadings, "scale": scale, **effects}


@compiled
def _resolved(fit: LowRankFit, factors: Factors, pattern: Pattern, cells: Stored | None) -> LowRankFit:
    """Start from the factors, so that a caller who wants no scores or loadings does not pay for those."""
    mean = fit.mean if fit.scale is None else fit.mean / fit.scale
    factors = factors._replace(shift=mean, row_shift=fit.row_effects)
    if factors.right is None:
        factors = factors._replace(left=minimum_norm_symmetric(factors.left, fit._data, pattern))
    else:
        factors = minimum_norm(factors, fit._data, pattern)
    fields = _fields(factors, fit.scale, cells)
    kept = dict(fit._kept)
    if "ranges" in kept:
        kept["ranges"] += jax.lax.stop_gradient(fit.mean - fields["mean"])
    return dataclasses.replace(fit, **fields, _kept=kept)


def _degrees_of_freedom(problem: LowRankData, rank: int, symmetric: bool) -> Array:
    """A line has no more parameters than observed cells; the symmetries are not counted."""
    by_row, by_column = problem.counts
    row_width = rank + (problem.row_unit is not None)
    scores = jnp.minimum(by_row, row_width).sum()
    if symmetric:
        cells = (by_row.sum() + jnp.count_nonzero(jnp.diagonal(problem.weights))) // 2
        return jnp.maximum(cells - scores + rank * (rank - 1) // 2, 0)
    width = rank + (problem.unit is not None)
    too_many = problem.weights.size > jnp.iinfo(scores.dtype).max
    cells = by_row.sum(dtype=problem.total.dtype if too_many else None)
    return jnp.maximum(cells - scores - jnp.minimum(by_column, width).sum() + row_width * width, 0)
