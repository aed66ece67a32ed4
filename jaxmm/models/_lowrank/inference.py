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
from jaxmm.models._lowrank.balance import centred
from jaxmm.models._lowrank.identify import principal_axes
from jaxmm.models._lowrank.problem import Factors, LowRankData, penalty, product, symmetries, weighted_residuals
from jaxmm.models._statistics import Statistics, with_statistics


def _fields(factors: Factors, problem: LowRankData) -> dict[str, Array]:
    shown = centred(factors, problem)
    return {"fitted": product(factors, problem), "loadings": principal_axes(shown.left, shown.right)[1]}


def _likelihood(checks: Checks, factors: Factors, problem: LowRankData, freedom: Array) -> Likelihood:
    """The weights are inverse variances up to a factor. The cells of a symmetric table count once for each pair."""
    if jnp.iscomplexobj(factors.left):
        raise ValueError(f"{NOT_APPLICABLE}: the data are complex")
    if problem.is_sparse:
        raise ValueError(
            f"{NOT_APPLICABLE}: they take a matrix for all parameters, so fit a small table as a dense one"
        )
    penalized = problem.ridge is not None or problem.effects_ridge is not None
    share = jnp.ones_like(problem.weights)
    if factors.right is None:
        share = 2 * jnp.triu(share, 1) + jnp.eye(len(share), dtype=share.dtype)
    fitted = product(factors, problem)

    def terms(moved: Factors) -> Array:
        errors = weighted_residuals(product(moved, problem), problem)
        return share * errors * safe_divide(errors, problem.weights)

    checks.reject(freedom <= 0, f"{NOT_APPLICABLE}: no degrees of freedom are left for the errors")
    return Likelihood(
        estimate=factors,
        terms=terms,
        fields=lambda moved: _fields(moved, problem),
        symmetries=jax.vmap(lambda move: ravel_pytree(move)[0])(symmetries(factors, problem)),
        dispersion=2 * safe_divide(terms(factors), share).sum() / freedom,
        penalty=(lambda moved: jnp.asarray(penalty(moved, problem))) if penalized else None,
        expected=lambda moved: share**2 * problem.weights * (product(moved, problem) - fitted) ** 2,
        predictions=lambda moved: safe_sqrt(2 * share * problem.weights) * product(moved, problem),
    )


def statistics(as_factors: Callable[[Any, LowRankData], Factors]) -> Statistics:
    def likelihood(checks: Checks, fit: Any, sandwich: bool, problem: LowRankData) -> Likelihood:
        return _likelihood(checks, as_factors(fit.solution.x, problem), problem, fit.degrees_of_freedom)

    return Statistics(likelihood=likelihood)


def with_inference(algorithm: Algorithm) -> Algorithm:
    """Give an algorithm whose iterate is the factors its statistics."""
    return with_statistics(algorithm, statistics(lambda factors, _: factors))
