"""Non-negative factorization of a table, and curve resolution."""

from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import CELLS, Data, Setting, Start, Weights
from jaxmm._data.frames import is_sparse, read
from jaxmm._data.inputs import as_count, one_of
from jaxmm._data.padding import Padding
from jaxmm._data.sparse.stored import Stored, reject_negative
from jaxmm._linalg.dense import safe_divide
from jaxmm.core.acceleration.momentum import Momentum
from jaxmm.core.options import SolveOptions
from jaxmm.core.solution import Solution
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._multiway import components, poisson, tables, two_factors, uneven
from jaxmm.models._multiway import starts as starting
from jaxmm.models._multiway.components import Factors
from jaxmm.models._multiway.gaps import runaway_gaps, runaway_rows
from jaxmm.models._multiway.identified import caution_few_cells, caution_short_slices
from jaxmm.models._multiway.penalty import as_strengths, checked_penalty
from jaxmm.models._multiway.tables import SparseCells, Table
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

_COLUMN_SWEEPS = 4  # over a factor's columns, for each product with the data
_SPARSE_SWEEPS = 2  # a product with a sparse table costs less
_LOSSES = ("squared", "poisson")
_NON_NEGATIVE = ("non_negative", "non_negative")

_AnyTable = Annotated[Any, Data("rows columns", sparse=True)]
_TableWeights = Annotated[Any, Weights(CELLS, tables.as_weights, sparse=True)]
_AbsentWeight = Annotated[Any, Setting("", tables.as_absent_weight)]
_Strengths = Annotated[Any, Setting(None, as_strengths)]


@result
class NMFFit(Fit):
    """The result of ``nmf`` and ``curve_resolution``.

    Attributes:
        scores: A row for each row of the table, and a column for each component, largest first.
        loadings: A row for each column. Its columns have length 1, unless closure or a penalty has fixed their scale.
        fitted: ``scores @ loadings.T``, missing cells included. For sparse input it is a vector: the fit of each stored
            cell, in the order of the input's ``data``.
    """

    scores: Array
    loadings: Array = estimate()
    fitted: Array

    _axes: ClassVar[FieldAxes] = {"fitted": "cells | rows columns"}

    def _observations(self) -> Any:
        table, *_ = self.args
        if isinstance(table, SparseCells):
            return np.sum(np.asarray(table.counts[0]), dtype=np.int64)
        return table.values.size if table.weights is None else np.count_nonzero(table.weights)


def nmf(
    x: Any,
    weights: Any = None,
    *,
    rank: int,
    loss: str = "squared",
    l1: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    l2: ArrayLike | tuple[ArrayLike, ArrayLike] | None = None,
    absent_weight: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> NMFFit:
    """Fit ``scores @ loadings.T`` with both factors non-negative.

    Args:
        x: A table. NaN or a mask marks a missing cell. Under the squared loss, noise may make cells negative. It may be
            sparse: a sparse array of SciPy or JAX, or the result of ``jaxmm.sparse_table``. No array of its full size
            is formed then.
        weights: Non-negative weights of the terms, by cell, row or column; 0 marks a missing cell.
            For a sparse table, give a sparse array with the same stored cells, or a vector like its ``data``.
        rank: The number of components.
        loss: ``"squared"`` is ``Σ weights * (x - fitted)²``, minimized exactly in one column at a time.
            ``"poisson"`` is the deviance ``2 Σ weights * (x log(x / fitted) - x + fitted)``, minimized by Newton steps
            that are damped so as to descend.
        l1: Add this times the sum of the factors' entries to the loss. A pair has a strength for the scores and one
            for the loadings. If one factor has a penalty the other needs one too, or there would be no minimum.
        l2: Add this times the sum of the factors' squared entries to the loss, like the ``ridge`` of
            ``weighted_lowrank``.
        absent_weight: Required with sparse input: the weight of the cells that are not stored, whose value is 0.
            With 0 they are missing, and with 1 plain zeros. Weights by row or column multiply it.
        init: A fit, or a pair ``(scores, loadings)``. By default it is made from the leading singular vectors.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``NMFFit``, with ``scores`` and ``loadings``. Those are unique only if enough of their entries are 0.

    References:
        Paatero and Tapper (1994); Lee and Seung (1999); Cichocki and Phan (2009).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.nmf([[3, 4], [6, float("nan")]], rank=1).fitted.round(3))
        [[3. 4.]
         [6. 8.]]
    """
    loss = one_of(loss, "loss", _LOSSES)
    inputs = (x, weights, absent_weight, init, l1, l2)
    return _fit(*inputs, rank=rank, sets=_NON_NEGATIVE, loss=loss, starts=starts, key=key, options=options)


def curve_resolution(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    rank: int,
    unimodal: bool = False,
    closure: bool = False,
    non_negative_spectra: bool = True,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> NMFFit:
    """Minimize ``Σ weights * (x - concentrations @ spectra.T)²`` over non-negative concentrations (MCR-ALS).

    Every step lowers the loss: a constraint is part of each regression, and is not imposed after it.

    Args:
        x: A spectrum in each row, in the order of time. NaN or a mask marks a missing cell.
        weights: Non-negative weights, by cell, row or column; 0 marks a missing cell.
        rank: The number of species.
        unimodal: Each concentration rises and then falls.
        closure: The concentrations in each row add up to 1. With ``unimodal`` too, a step costs n³ for n rows.
        non_negative_spectra: Turn this off for derivative or difference spectra.
        init: A fit, or a pair ``(concentrations, spectra)``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``NMFFit``, with the concentrations as ``scores`` and the spectra as ``loadings``.

    References:
        Tauler (1995); Bro and Sidiropoulos (1998).

    Examples:
        >>> import jaxmm
        >>> mixtures = [[4, 0, 1], [2, 1, 1], [0, 2, 1]]
        >>> print(jaxmm.models.curve_resolution(mixtures, rank=2, closure=True).scores.sum(axis=1).round(6))
        [1. 1. 1.]
    """
    shapes = [name for name, wanted in (("unimodal", unimodal), ("closure", closure)) if wanted]
    sets = ("_".join(shapes) or "non_negative", "non_negative" if non_negative_spectra else None)
    if is_sparse(x):
        read(x, "x")  # which refuses it
    inputs = (x, weights, None, init, None, None)
    return _fit(*inputs, rank=rank, sets=sets, loss="squared", starts=starts, key=key, options=options)


def _takes_zero_rows(given: dict[str, Any]) -> bool:
    """Their scores are 0, at no loss, so a complete table needs no weights for them."""
    return given["sets"][0] == "non_negative" and given["init"] is None and given["options"].starts is None


def _checked_table(checks: Checks, x: Any, weights: Any, absent_weight: Array | None, loss: str) -> Table:
    table = tables.checked_table(checks, x, weights, absent_weight)
    if loss == "poisson" and isinstance(table, SparseCells):
        reject_negative(checks, table.pattern, table.values, "x")
    elif loss == "poisson":
        checks.non_negative(table.values, "x")
    return table


def _fields(x: Any, factors: Factors) -> Fields:
    scores, loadings = factors
    fitted = x.as_given(x.pattern.sampled(scores, loadings)) if isinstance(x, Stored) else scores @ loadings.T
    return {"scores": scores, "loadings": loadings, "fitted": fitted}


@model(padding=Padding(_takes_zero_rows, fill=0))
def _fit(
    checks: Checks,
    x: _AnyTable,
    weights: _TableWeights,
    absent_weight: _AbsentWeight,
    init: Annotated[Any, Start(fields={"scores": "rows rank", "loadings": "columns rank"})],
    l1: _Strengths,
    l2: _Strengths,
    *,
    rank: int,
    sets: Any,
    loss: str,
) -> Prepared[NMFFit]:
    rank = as_count(rank, "rank", 1, min(x.shape), f" for x of shape {x.shape}")
    table = _checked_table(checks, x, weights, absent_weight, loss)
    penalty = checked_penalty(checks, l1, l2, x.dtype)
    if loss == "squared" and sets[1] is not None:
        checks.caution(jnp.sum(table.values) < 0, "x is mostly negative, which no non-negative fit can follow")
    if penalty is None:
        caution_short_slices(checks, table, (rank, rank))

    start = starting.first(table, init, rank, sets)
    if init is None and loss == "squared" and sets == _NON_NEGATIVE and not isinstance(table, SparseCells):
        start = uneven.restarted(checks, start, table, _COLUMN_SWEEPS)
    draw = starting.random(start, table, sets)
    if loss == "poisson":
        start = poisson.feasible(start, table)
    if penalty is not None:
        start = jax.lax.stop_gradient(penalty.rebalanced(start))

    args: tuple[Any, ...] = (table, penalty)
    if isinstance(table, SparseCells):
        algorithm = two_factors.alternating(loss, _SPARSE_SWEEPS)
    elif penalty is not None:
        algorithm = two_factors.alternating(loss, _COLUMN_SWEEPS)
    elif loss == "poisson":
        algorithm, args = poisson.algorithm(_COLUMN_SWEEPS), (table,)
    else:
        algorithm, args = components.alternating(_COLUMN_SWEEPS, *sets), components.arguments(table, checks.real_rows)

    def finish(solution: Solution) -> Fields:
        if penalty is None:
            caution_few_cells(checks, table, solution.x, sets)
            return _fields(x, components.standardized(solution.x, sets))
        checks.caution(
            solution.converged & table.values.any() & ~components.sizes(solution.x).any(),
            "every component is 0; lower l1 or l2",
        )
        return _fields(x, components.largest_first(solution.x, components.sizes(solution.x)))

    if penalty is not None:  # which bounds the factors
        runaway = None
    elif isinstance(table, SparseCells):
        runaway = runaway_rows(table)
    else:
        runaway = runaway_gaps(table, lambda factors: factors[0] @ factors[1].T)
    # Such a step costs no more than Anderson's own work on the factors, and momentum needs about as many.
    has_cheap_steps = isinstance(table, SparseCells) and table.weights is None and loss == "squared"
    accelerator = Momentum() if has_cheap_steps else None
    return Prepared(NMFFit, algorithm, start, args, finish, draw, runaway=runaway, accelerator=accelerator)


@model(padding=Padding(fill=0))
def fit_scores(
    checks: Checks,
    x: _AnyTable,
    weights: _TableWeights,
    absent_weight: _AbsentWeight,
    loadings: Annotated[Array, Setting("columns rank")],
    l1: _Strengths,
    l2: _Strengths,
    *,
    rank: int,
    loss: str,
) -> Prepared[NMFFit]:
    """Fit new rows to fixed loadings."""
    table = _checked_table(checks, x, weights, absent_weight, one_of(loss, "loss", _LOSSES))
    # No scores could give a count in such a column a mean, so its deviance would be infinite.
    table = tables.without_columns(table, ~loadings.any(axis=1))
    penalty = checked_penalty(checks, l1, l2, x.dtype)
    if penalty is None:
        caution_short_slices(checks, table, (rank, 0))
    even = starting.has_values(table, 0)[:, None] * safe_divide(1, loadings.sum(axis=0))
    start = even * starting.size_ratio((even, loadings), table)
    algorithm = two_factors.scoring(loss, _COLUMN_SWEEPS)
    return Prepared(NMFFit, algorithm, start, (loadings, table, penalty), lambda run: _fields(x, (run.x, loadings)))
