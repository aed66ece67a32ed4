"""Tables with gaps on which the loss has no minimum: it falls while the fit of some missing cells runs off."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import control
from jaxmm._numerics.checks import Checks
from jaxmm._numerics.linalg import divide, root, squared
from jaxmm._numerics.sparse.matrix import Sparse
from jaxmm.core.driver import run
from jaxmm.core.options import as_options
from jaxmm.core.reports import has_given_up, withhold
from jaxmm.core.solution import Solution, Status
from jaxmm.models._lowrank.alternating import als
from jaxmm.models._lowrank.majorization import Centred
from jaxmm.models._lowrank.problem import Factors, Problem, augmented

# In units of the largest datum: a fit that ends the run, and one that explains why a run has failed.
_RUNAWAY = 100
_SUSPECT = 5
_ORDINARY = 2  # each cell of a row may be this large besides

_FIRST_RIDGE = 0.3  # of the size of the weighted data
_RIDGE_FACTOR = 0.85
_STEPS_PER_RIDGE = 10
_RIDGES = 80  # the last is then below a millionth of the data
_SCALING_SWEEPS = 8

_MESSAGE = (
    "the fit of missing cells runs off in rows {which}, most of all in column {column}: the loss appears to have no "
    "minimum, or none that the data determine; pass a ridge, scale the columns alike, or lower the rank"
)


def _squared_lengths(x: Factors | Centred | Array, problem: Problem, axis: int) -> Array:
    """Return those of the fitted rows (axis 1) or columns (axis 0), without forming the fit from factors."""
    if not isinstance(x, Factors):
        return jnp.sum(squared(x.lowrank + x.shift if isinstance(x, Centred) else x), axis=axis)
    left, right = augmented(x, problem)
    own, other = (left, right) if axis == 1 else (right, left)
    return jnp.sum((own @ (other.T @ other.conj())) * own.conj(), axis=1).real


class Guard(NamedTuple):
    """A problem and the square of its largest datum, which is infinite where a minimum is sure to exist."""

    problem: Problem
    size: Array

    def _beyond(self, x: Any, times: float) -> Array:
        width = self.problem.weights.shape[1]
        return _squared_lengths(x, self.problem, axis=1) > (times**2 + width * _ORDINARY**2) * self.size

    def runs_off(self, x: Any) -> Array:
        return self._beyond(x, _RUNAWAY).any()

    def explain(self, checks: Checks, solution: Solution) -> Solution:
        """Name the rows of a run that the guard has ended, or that has failed on the same road."""
        x = jax.lax.stop_gradient(solution.x)
        failed = has_given_up(solution) & checks.valid
        column = jnp.argmax(_squared_lengths(x, self.problem, axis=0))
        rows = failed & self._beyond(x, _SUSPECT)
        return withhold(checks, solution, rows, Status.NO_MINIMUM, _MESSAGE, column=column)


def guard(problem: Problem, largest: Array, patient: bool) -> Guard:
    """A ``patient`` guard allows for the large cell where a large row meets a large column."""
    problem, largest = jax.lax.stop_gradient((problem, largest))
    if patient:
        largest = jnp.maximum(largest, _largest_expected(problem))
    complete = jnp.all(problem.counts[0] == problem.weights.shape[1])
    bounded = complete | (problem.ridge is not None and problem.ridge > 0)
    return Guard(problem, jnp.where(bounded, jnp.inf, largest**2))


def _largest_expected(problem: Problem) -> Array:
    """Fit row and column effects to the logarithms of the sizes, and return the largest product."""
    sparse = problem.is_sparse
    weights, weighted = (table.entries if sparse else table for table in (problem.weights, problem.weighted))
    sizes = jnp.abs(divide(weighted, weights))
    cells = ((sizes > 0).astype(sizes.dtype), jnp.log(jnp.where(sizes > 0, sizes, 1)))
    seen, logs = (Sparse.of(problem.weights.pattern, part) if sparse else part for part in cells)

    def row_effects(columns: Array) -> Array:
        return divide(logs.sum(axis=1) - seen @ columns, seen.sum(axis=1))

    def sweep(_: Array, columns: Array) -> Array:
        return divide(logs.sum(axis=0) - row_effects(columns) @ seen, seen.sum(axis=0))

    columns = control.fori_loop(0, _SCALING_SWEEPS, sweep, jnp.zeros(logs.shape[1], logs.dtype))
    return jnp.exp(row_effects(columns).max() + columns.max())


def _falling_ridge(step: Array, problem: Problem) -> tuple[Problem]:
    size = root(problem.total * problem.weights.mean())
    share = _FIRST_RIDGE * _RIDGE_FACTOR ** (step // _STEPS_PER_RIDGE).astype(size.dtype)
    return (problem._replace(ridge=share * size),)


def along_falling_ridge(checks: Checks, start: Factors, problem: Problem) -> Factors:
    """Follow the fit while a ridge falls to nearly zero. That often leads past the road on which the fit runs off."""
    path = functools.partial(as_options, accelerate=None, schedule=_falling_ridge)
    options = path({"xtol": 0, "max_steps": _RIDGES * _STEPS_PER_RIDGE})
    return run(checks, als(), options, start, (jax.lax.stop_gradient(problem),), warn=False).x
