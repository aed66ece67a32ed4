"""A user's functions for the mean and the covariance."""

import math
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Matrix, RowWeights, Start
from jaxmm._data.inputs import as_parameters, as_partial
from jaxmm._data.intake import Reader
from jaxmm._linalg import lapack
from jaxmm._linalg.definiteness import check_definite
from jaxmm._linalg.dense import is_singular
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution
from jaxmm.core.starts import rescaled
from jaxmm.core.status import Status
from jaxmm.models._fit import Fit, result
from jaxmm.models._identification import caution_redundant, jacobian
from jaxmm.models._linear import rank_of
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, Tally, with_statistics
from jaxmm.models._tables import FieldAxes
from jaxmm.relaxation.blocks import blocks

_FIELDS = ("mean_parameters", "covariance_parameters")
_SINGULAR = (
    "the covariance has become singular in variables {columns}, so the likelihood appears to have no maximum; there "
    "are too few rows for this model, or columns that it can fit exactly"
)


@result
class MultinormalFit(Fit):
    """The result of ``multinormal``. Its ``loss`` is minus the log-likelihood.

    Attributes:
        mean_parameters: The argument of ``mean``.
        covariance_parameters: The argument of ``covariance``.
        fitted: The mean of each row.
        covariance: The covariance of each row.
    """

    mean_parameters: Any
    covariance_parameters: Any
    fitted: Array
    covariance: Array

    _axes: ClassVar[FieldAxes] = {"covariance": "columns columns | rows columns columns"}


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

    The blocks ξ and θ each get one safeguarded Newton step in turn, which for a linear mean is exact. A
    ``DataWarning`` names the parameters that are not identified, by their positions among all numbers in ξ or θ.
    Write ``mean`` and ``covariance`` with ``jax.numpy`` in place of NumPy, so that they can be differentiated.

    Args:
        x: A row for each observation. A row with a NaN is left out.
        mean: ``mean(ξ)`` gives one mean for all rows, or a table of them.
        covariance: ``covariance(θ)`` gives a symmetric matrix. It must be positive definite at the start.
        init: A fit, or starting values ``(ξ, θ)``. Each is a number, an array, or a tuple or dict of arrays.
        weights: A weight for each row.
        starts: Return the best of this many runs: from ``init``, and from random multiples of its entries.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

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
    if not callable(mean) or not callable(covariance):
        raise ValueError("mean and covariance must be functions, each of its own parameters")
    return _fit(x, weights, as_partial(mean), as_partial(covariance), init, starts=starts, key=key, options=options)


@pickled_as("NormalSample")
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

    def slopes(self, parameters: PyTree) -> dict[str, Array]:
        """Return the Jacobians of the observed means and of the covariance, in the variables' standard deviations."""
        spreads = jnp.sqrt(jnp.diagonal(self.moments(parameters)[1]))[None]

        def means(own: PyTree) -> Array:
            values = jnp.atleast_2d(jnp.asarray(self.mean(own), spreads.dtype)) / spreads
            return values if len(values) == 1 else jnp.where(self.weights[:, None] > 0, values, 0)

        def covariances(own: PyTree) -> Array:
            return jnp.asarray(self.covariance(own), spreads.dtype) / (spreads.T * spreads)

        parts = zip(("mean", "covariance"), (means, covariances), parameters, strict=True)
        return {name: jacobian(function, own) for name, function, own in parts if optax.tree.size(own)}


def _loss(parameters: PyTree, sample: _Sample) -> Array:
    residuals, inverse, least = sample.whitening(parameters)
    scatter = (sample.weights * residuals.T) @ residuals
    return sample.weights.sum() * least + jnp.sum(inverse @ scatter * inverse) / 2


def _likelihood(checks: Checks, fit: MultinormalFit, sandwich: bool, sample: _Sample) -> Likelihood:
    def terms(parameters: PyTree) -> Array:
        residuals, inverse, least = sample.whitening(parameters)
        return sample.weights * (least + jnp.sum((residuals @ inverse.T) ** 2, axis=1) / 2)

    return Likelihood(fit.solution.x, terms, lambda parameters: dict(zip(_FIELDS, parameters, strict=True)))


def _tally(fit: MultinormalFit, sample: _Sample) -> Tally:
    identified = sum(map(rank_of, sample.slopes(fit.solution.x).values()))
    return Tally(jnp.count_nonzero(sample.weights), jnp.asarray(identified), -fit.loss)


@recipe("multinormal")
def _algorithm() -> Algorithm:
    return with_statistics(
        blocks(_loss, {0: "newton", 1: "newton"}, space=spaces.real()),
        Statistics(_tally, _likelihood, estimates=_FIELDS),
    )


def _as_pair(reader: Reader, init: Any, name: str) -> PyTree:
    if not isinstance(init, list | tuple) or len(init) != 2:
        raise ValueError("init must be a pair: the parameters of mean, and those of covariance")
    return tuple(as_parameters(part, f"{name}[{k}]") for k, part in enumerate(init))


@model()
def _fit(
    checks: Checks,
    x: Matrix,
    weights: RowWeights,
    mean: Any,
    covariance: Any,
    init: Annotated[PyTree, Start(None, _as_pair, fields=_FIELDS)],
) -> Prepared[MultinormalFit]:
    sample = _Sample(*checks.rows(x, weights, "x"), mean, covariance)
    start = jax.tree.map(lambda a: jnp.asarray(a, x.dtype), init)
    means, matrix = sample.moments(start)
    checks.finite(jnp.where(sample.weights[:, None] > 0, means, 0), "mean(init)")
    check_definite(checks, matrix, "covariance(init)")

    def finish(solution: Solution) -> Fields:
        means, matrix = sample.moments(solution.x)
        judged = overrule(checks, solution, is_singular(matrix) & checks.valid, Status.NO_MINIMUM, _SINGULAR)
        for name, slopes in sample.slopes(jax.lax.stop_gradient(solution.x)).items():
            caution_redundant(checks, slopes, name, judged.converged)
        return dict(zip(_FIELDS, judged.x, strict=True), solution=judged, fitted=means, covariance=matrix)

    return Prepared(MultinormalFit, _algorithm(), start, (sample,), finish, lambda key: rescaled(key, start))
