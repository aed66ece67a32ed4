"""Standard errors of a low-rank fit."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._data.checks import Checks
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm.analysis.uncertainty import NOT_APPLICABLE, Likelihood
from jaxmm.core.algorithm import Algorithm
from jaxmm.models._lowrank.errors import table_errors
from jaxmm.models._lowrank.identify import principal_axes
from jaxmm.models._lowrank.problem import Factors, LowRankData, penalty, product, symmetries, weighted_residuals
from jaxmm.models._statistics import Statistics, with_statistics


def _symmetric_fields(factors: Factors, problem: LowRankData) -> dict[str, Array]:
    return {"fitted": product(factors, problem), "loadings": principal_axes(factors.left, None)[1]}


def _symmetric_likelihood(factors: Factors, problem: LowRankData, freedom: Array) -> Likelihood:
    """The weights are inverse variances up to a factor, and the cells count once for each pair."""
    share = 2 * jnp.triu(jnp.ones_like(problem.weights), 1) + jnp.eye(len(factors.left), dtype=factors.left.dtype)
    fitted = product(factors, problem)

    def terms(moved: Factors) -> Array:
        errors = weighted_residuals(product(moved, problem), problem)
        return share * errors * safe_divide(errors, problem.weights)

    return Likelihood(
        estimate=factors,
        terms=terms,
        fields=lambda moved: _symmetric_fields(moved, problem),
        symmetries=jax.vmap(lambda move: ravel_pytree(move)[0])(symmetries(factors, problem)),
        dispersion=2 * safe_divide(terms(factors), share).sum() / freedom,
        penalty=None if problem.ridge is None else lambda moved: jnp.asarray(penalty(moved, problem)),
        expected=lambda moved: share**2 * problem.weights * (product(moved, problem) - fitted) ** 2,
        predictions=lambda moved: safe_sqrt(2 * share * problem.weights) * product(moved, problem),
    )


def statistics(as_factors: Callable[[Any, LowRankData], Factors]) -> Statistics:
    def likelihood(checks: Checks, fit: Any, sandwich: bool, problem: LowRankData) -> Likelihood | dict[str, Array]:
        factors = as_factors(fit.solution.x, problem)
        if jnp.iscomplexobj(factors.left):
            raise ValueError(f"{NOT_APPLICABLE}: the data are complex")
        if problem.is_sparse and not sandwich:  # a summary asks for these, and must not form the dense table
            raise ValueError(
                f"{NOT_APPLICABLE}: they take a matrix for all parameters, so fit a small table as a dense one; "
                "standard_errors('sandwich') gives those of the loadings"
            )
        checks.reject(fit.degrees_of_freedom <= 0, f"{NOT_APPLICABLE}: no degrees of freedom are left for the errors")
        if factors.right is None:  # a row is a column too, so neither can be eliminated or drawn anew
            return _symmetric_likelihood(factors, problem, fit.degrees_of_freedom)
        return table_errors(checks, fit, factors, problem, sandwich)

    return Statistics(likelihood=likelihood)


def with_inference(algorithm: Algorithm) -> Algorithm:
    """Give an algorithm whose iterate is the factors its statistics."""
    return with_statistics(algorithm, statistics(lambda factors, _: factors))
