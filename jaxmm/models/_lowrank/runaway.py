"""Tables with gaps on which the loss has no minimum: it falls while the fit of some missing cells runs off."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._linalg.dense import safe_divide, safe_sqrt, squared
from jaxmm._linalg.sparse import Sparse
from jaxmm._runtime import control
from jaxmm._runtime.tracing import when
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import as_options
from jaxmm.core.stopping.runaway import Runaway
from jaxmm.models._lowrank.majorization import Centred
from jaxmm.models._lowrank.problem import Factors, LowRankData, augmented

_ORDINARY = 2  # times the largest datum: each cell of a row may be this large besides the one that runs off

_FIRST_RIDGE = 0.3  # of the size of the weighted data
_RIDGE_FACTOR = 0.85
_STEPS_PER_RIDGE = 10
_RIDGES = 80  # the last is then below a millionth of the data
_SCALING_SWEEPS = 8

_MESSAGE = (
    "the fit of missing cells diverges in rows {rows}, most of all in column {labelled_column}: the loss appears to "
    "have no minimum, or none that the data determine; pass a ridge, scale the columns alike, or lower the rank"
)


def _squared_lengths(x: Factors | Centred | Array, problem: LowRankData, axis: int) -> Array:
    """Return those of the fitted rows (axis 1) or columns (axis 0), without forming the fit from factors."""
    if not isinstance(x, Factors):
        return jnp.sum(squared(x.lowrank + x.shift if isinstance(x, Centred) else x), axis=axis)
    left, right = augmented(x, problem)
    own, other = (left, right) if axis == 1 else (right, left)
    return jnp.sum((own @ (other.T @ other.conj())) * own.conj(), axis=1).real


def guard(problem: LowRankData, largest: Array, patient: bool) -> Runaway:
    """A ``patient`` guard allows for the large cell where a large row meets a large column."""
    problem, largest = jax.lax.stop_gradient((problem, largest))
    if patient:
        largest = jnp.maximum(largest, _largest_expected(problem))
    complete = jnp.all((problem.counts[0] == problem.weights.shape[1]) | (problem.counts[0] == 0))
    bounded = complete | (problem.ridge is not None and problem.ridge > 0)
    unit = jnp.where(bounded, jnp.inf, largest**2)
    ordinary = problem.weights.shape[1] * _ORDINARY**2

    def sizes(x: Any) -> Array:
        def measured(_: Array) -> Array:
            return safe_sqrt(_squared_lengths(x, problem, axis=1) / unit - ordinary)

        nothing = jnp.zeros(problem.weights.shape[0], unit.dtype)
        # With a ridge the loss is nearly always bounded, and the products are worth sparing.
        return measured(nothing) if problem.ridge is None else when(~bounded, measured, nothing)

    return Runaway(sizes, _MESSAGE, details=lambda x: {"column": jnp.argmax(_squared_lengths(x, problem, axis=0))})


def _largest_expected(problem: LowRankData) -> Array:
    """Fit row and column effects to the logarithms of the sizes, and return the largest product."""
    sparse = problem.is_sparse
    weights, weighted = (table.entries if sparse else table for table in (problem.weights, problem.weighted))
    sizes = jnp.abs(safe_divide(weighted, weights))
    cells = ((sizes > 0).astype(sizes.dtype), jnp.log(jnp.where(sizes > 0, sizes, 1)))
    seen, logs = (Sparse.of(problem.weights.pattern, part) if sparse else part for part in cells)

    def row_effects(columns: Array) -> Array:
        return safe_divide(logs.sum(axis=1) - seen @ columns, seen.sum(axis=1))

    def sweep(_: Array, columns: Array) -> Array:
        return safe_divide(logs.sum(axis=0) - row_effects(columns) @ seen, seen.sum(axis=0))

    columns = control.fori_loop(0, _SCALING_SWEEPS, sweep, jnp.zeros(logs.shape[1], logs.dtype))
    return jnp.exp(row_effects(columns).max(where=problem.counts[0] > 0, initial=-jnp.inf) + columns.max())


def _falling_ridge(step: Array, problem: LowRankData) -> tuple[LowRankData]:
    size = safe_sqrt(problem.total * problem.weights.sum() / (problem.used(0).sum() * problem.weights.shape[1]))
    share = _FIRST_RIDGE * _RIDGE_FACTOR ** (step // _STEPS_PER_RIDGE).astype(size.dtype)
    return (problem._replace(ridge=share * size),)


def along_falling_ridge(checks: Checks, algorithm: Algorithm, start: Factors, problem: LowRankData) -> Factors:
    """Follow the fit while a ridge falls to nearly zero. That often leads past the road on which the fit runs off."""
    start, problem = jax.lax.stop_gradient((start, problem))
    path = functools.partial(as_options, accelerate=None, schedule=_falling_ridge)
    options = path({"xtol": 0, "max_steps": _RIDGES * _STEPS_PER_RIDGE})
    return run(checks, algorithm, options, start, (problem,), warn=False).x
