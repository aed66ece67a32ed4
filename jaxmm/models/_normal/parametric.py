"""A user's functions for the mean and the covariance."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import lapack, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_parameters, as_partial, as_weights
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import is_singular
from jaxmm._numerics.tree import PyTree
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Status
from jaxmm.core.starts import rescaled, run_from_starts
from jaxmm.models._fit import Fit, assemble, result
from jaxmm.models._statistics import Statistics, Tally, with_statistics
from jaxmm.relaxation.blocks import blocks

_FIELDS = ("mean_parameters", "covariance_parameters")
_SINGULAR = (
    "the covariance has become singular in variables {which}, so the likelihood appears to have no maximum; there are "
    "too few rows for this model, or columns that it can fit exactly"
)


@result
class MultinormalFit(Fit):
    """The result of ``multinormal``. Its ``loss`` is minus the log-likelihood.

    Attributes:
        mean_parameters: The argument of ``mean``.
        covariance_parameters: That of ``covariance``.
        fitted: The mean of each row.
        covariance: The covariance of each row.
    """

    mean_parameters: Any
    covariance_parameters: Any
    fitted: Array
    covariance: Array


@intake(x="rows columns", weights="rows", start=_FIELDS)
def multinormal(
    x: ArrayLike,
    mean: Callable[[PyTree], Array],
    covariance: Callable[[PyTree], Array],
    *,
    init: Any,
    weights: ArrayLike | None = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> MultinormalFit:
    """Minimize ``Σ weights * (log det 2πΣ(θ) + (x - μ(ξ))'Σ(θ)⁻¹(x - μ(ξ))) / 2`` over independent rows.

    The blocks ξ and θ each get one safeguarded Newton step in turn, which for a linear mean is exact.

    Args:
        x: A row for each observation. A row with a NaN is left out.
        mean: ``mean(ξ)`` gives one mean for all rows, or a table of them.
        covariance: ``covariance(θ)`` gives a symmetric matrix. It must be positive definite at the start.
        init: A pair ``(ξ, θ)`` of pytrees, or a fit.
        weights: One for each row.
        starts: Return the best of this many runs: from ``init``, and from random multiples of its entries.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``MultinormalFit``, with standard errors.

    References:
        Oberhofer and Kmenta (1974); De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> x = [[1, 3], [5, 7]]
        >>> fit = jaxmm.models.multinormal(x, lambda m: m, lambda v: v * jnp.eye(2), init=(jnp.zeros(2), 1.0))
        >>> print(fit.mean_parameters.round(3), fit.covariance_parameters.round(3))
        [3. 5.] 4.0
    """
    x = as_array(x, "x", ndim=2)
    if not callable(mean) or not callable(covariance):
        raise ValueError("mean and covariance must be functions, each of its own parameters")
    if not isinstance(init, list | tuple) or len(init) != 2:
        raise ValueError("init must be a pair: the parameters of mean, and those of covariance")
    first = tuple(as_parameters(part, f"init[{k}]") for k, part in enumerate(init))
    settings = as_options(options, accelerate="auto", starts=starts, key=key)
    return _fit(x, as_weights(weights, x[:, 0]), as_partial(mean), as_partial(covariance), first, settings)


class _Sample(NamedTuple):
    x: Array
    weights: Array
    mean: Callable[[PyTree], Array]
    covariance: Callable[[PyTree], Array]

    def moments(self, parameters: PyTree) -> tuple[Array, Array]:
        means = jnp.asarray(self.mean(parameters[0]), self.x.dtype)
        matrix = jnp.asarray(self.covariance(parameters[1]), self.x.dtype)
        n, p = self.x.shape
        if means.shape not in ((), (p,), (n, p), (n, 1)) or matrix.shape != (p, p):
            raise ValueError(
                f"mean and covariance returned shapes {means.shape} and {matrix.shape}; they must return {(p,)} or "
                f"{(n, p)}, and {(p, p)}"
            )
        return jnp.broadcast_to(means, (n, p)), matrix

    def whitening(self, parameters: PyTree) -> tuple[Array, Array, Array]:
        """Return the residuals, the matrix that whitens them, and the loss of a row without any."""
        means, matrix = self.moments(parameters)
        lower = lapack.cholesky(matrix)
        inverse = lapack.solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
        least = jnp.log(jnp.diagonal(lower)).sum() + len(lower) * math.log(2 * math.pi) / 2
        return jnp.where(self.weights[:, None] > 0, self.x - means, 0), inverse, least


def _loss(parameters: PyTree, sample: _Sample) -> Array:
    residuals, inverse, least = sample.whitening(parameters)
    scatter = (sample.weights * residuals.T) @ residuals
    return sample.weights.sum() * least + jnp.sum(inverse @ scatter * inverse) / 2


def _likelihood(checks: Checks, fit: MultinormalFit, sandwich: bool) -> Likelihood:
    sample = fit.args[0]

    def terms(parameters: PyTree) -> Array:
        residuals, inverse, least = sample.whitening(parameters)
        return sample.weights * (least + jnp.sum((residuals @ inverse.T) ** 2, axis=1) / 2)

    return Likelihood(fit.solution.x, terms, lambda parameters: dict(zip(_FIELDS, parameters, strict=True)))


def _tally(fit: MultinormalFit) -> Tally:
    return Tally(jnp.count_nonzero(fit.args[0].weights), jnp.asarray(tree.size(fit.solution.x)), -fit.loss)


@recipe
def _algorithm() -> Algorithm:
    return with_statistics(
        blocks(_loss, {0: "newton", 1: "newton"}), Statistics(_tally, _likelihood, estimates=_FIELDS)
    )


@checked
def _fit(
    checks: Checks, x: Array, weights: Array | None, mean: Any, covariance: Any, init: PyTree, options: Options
) -> MultinormalFit:
    sample = _Sample(*checks.rows(x, weights, "x"), mean, covariance)
    checks.finite(init, "init")
    start = tree.as_dtype(init, x.dtype)
    means, matrix = sample.moments(start)
    checks.finite(jnp.where(sample.weights[:, None] > 0, means, 0), "mean(init)")
    checks.definite(matrix, "covariance(init)")
    solution = run_from_starts(checks, _algorithm(), options, start, (sample,), lambda key: rescaled(key, start))
    means, matrix = sample.moments(solution.x)
    solution = withhold(checks, solution, is_singular(matrix) & checks.valid, Status.NO_MINIMUM, _SINGULAR)
    own = dict(zip(_FIELDS, solution.x, strict=True))
    return assemble(MultinormalFit, checks, solution, _algorithm(), (sample,), **own, fitted=means, covariance=matrix)
