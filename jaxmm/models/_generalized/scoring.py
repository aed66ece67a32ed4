"""Scores for new rows: the rows' half of the sweep, repeated."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._data import frames
from jaxmm._data.alignment import align
from jaxmm._data.checks import Checks, checked
from jaxmm._data.declarations import CELLS, Data, Setting, Weights
from jaxmm._data.findings import naming
from jaxmm._data.frames import Labels
from jaxmm._data.inputs import as_array
from jaxmm._data.labels import Axes
from jaxmm._data.sparse.long_table import SparseTable, in_columns
from jaxmm._data.sparse.stored import Stored, as_stored
from jaxmm._linalg.dense import safe_sqrt
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import as_options
from jaxmm.models._generalized import inputs, runaway, sweep
from jaxmm.models._generalized.families import FAMILIES
from jaxmm.models._generalized.table import GeneralizedData, as_data
from jaxmm.models._lowrank.lines import of_rows
from jaxmm.models._lowrank.problem import Factors, is_off
from jaxmm.models._lowrank.tables import Table, about, as_table, observe

_INPUTS = {
    "x": Data("rows columns | columns", sparse=True),
    "weights": Weights(CELLS, sparse=True),
    "offset": Setting(CELLS),
}


def score_rows(fit: Any, x: Any, weights: Any, offset: Any, absent_weight: Any) -> Array:
    """Read new rows in the order of the fit's columns, and return their scores."""
    columns: Labels = fit.column_labels
    if isinstance(x, SparseTable) and columns is not None:
        x = in_columns(x, columns, "x")
    is_one_sparse_row = frames.is_sparse(x) and len(x.shape) == 1
    given = {"x": x, "weights": weights, "offset": offset}
    axes = Axes()
    axes.order("columns", columns, "the fit")
    align(given, _INPUTS, axes)
    x, dtype = given["x"], fit.loadings.dtype
    x = as_stored(x, "x", dtype) if isinstance(x, Stored) else as_array(x, "x", ndim=(1, 2), dtype=dtype)
    if x.shape[-1] != len(fit.mean):
        raise ValueError(f"x has shape {x.shape}; it must have rows with the fit's {len(fit.mean)} columns")
    is_one_row = is_one_sparse_row or len(x.shape) == 1
    x = x[None] if len(x.shape) == 1 else x
    table = as_table(
        x, given["weights"], inputs.usual_absent_weight(fit.loss_name, isinstance(x, Stored), absent_weight)
    )
    (data,) = fit.args
    layout = data.layout
    fitted = (fit.mean, fit.loadings, fit.singular_values, data.parameter, layout.ridge, layout.row_unit)
    with naming(axes.shown):
        scores = _scores(table, inputs.as_offset(given["offset"], x.shape, dtype), *fitted, name=fit.loss_name)
    return scores[0] if is_one_row else scores


def _as_factors(own: Array, right: Array) -> Factors:
    rank = right.shape[1]
    return Factors(own[:, :rank], right, None, own[:, rank] if own.shape[1] > rank else None)


def _algorithm(name: str) -> Algorithm:
    def loss(own: Array, right: Array, data: GeneralizedData) -> Array:
        return sweep.loss(FAMILIES[name], _as_factors(own, right), data)

    def step(own: Array, right: Array, data: GeneralizedData) -> Array:
        return sweep.regressed(FAMILIES[name], of_rows(_as_factors(own, right), data.layout), data)

    return Algorithm(loss, step, project=unconstrained, space=spaces.real())


@checked
def _scores(
    checks: Checks,
    table: Table,
    offset: Array,
    mean: Array,
    loadings: Array,
    singular_values: Array,
    parameter: Array,
    ridge: Array | None,
    row_unit: Array | None,
    *,
    name: str,
) -> Array:
    observed = observe(checks, table)
    inputs.check_values(checks, name, observed)
    problem = about(observed, None).problem._replace(ridge=ridge, row_unit=row_unit)
    data = as_data(observed, problem, inputs.finite_offset(checks, offset, problem), parameter)
    data = data._replace(origin=mean[None])
    runaway.reject_infinite_effects(checks, name, data)
    width = loadings.shape[1] + (row_unit is not None)
    needed = jnp.where(is_off(ridge), width, 1)
    message = "rows {rows} have fewer than {needed} observed cells, so their scores are not determined"
    checks.caution(problem.counts[0] < needed, message, needed=needed)

    # The ridge acts on the balanced factors, in which each side carries the root of a singular value.
    scale = safe_sqrt(singular_values)[None]
    right = loadings * scale
    guard = runaway.guard(name, data)
    guard = dataclasses.replace(guard, sizes=lambda own, sizes=guard.sizes: sizes(_as_factors(own, right)))  # type: ignore[misc]
    first = jnp.zeros((data.shape[0], width), right.dtype)
    solution = run(checks, _algorithm(name), as_options({}, accelerate="auto"), first, (right, data), runaway=guard)
    return checks.blank(_as_factors(guard.explain(checks, solution).x, right).left * scale)
