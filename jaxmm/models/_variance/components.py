"""Variance components."""

import functools
from typing import Annotated, Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data, Matrix, RowWeights, Start, Vector
from jaxmm._data.intake import Reader
from jaxmm._linalg import lapack
from jaxmm._linalg.definiteness import check_semidefinite
from jaxmm._linalg.dense import safe_divide, safe_sqrt, solve_regular
from jaxmm._linalg.designs import flat_directions, null_coordinates
from jaxmm._runtime import tree
from jaxmm.analysis.uncertainty import NOT_APPLICABLE, Likelihood
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.starts import rescaled
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit, result
from jaxmm.models._linear import Intercept
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, with_statistics
from jaxmm.models._variance.identified import caution_unidentified, contrasted
from jaxmm.models._variance.standard import Standard, half_log_determinant, standardized, tally

_ZERO_POWER = 0.75  # of eps: a smaller share of the variance is 0
_BOUNDARY_POWER = 0.4  # and one below this is too near 0 for standard errors
_LEAST_START = 1e-6  # as a standard deviation: a multiplicative step cannot leave 0


@result
class VarianceFit(RegressionFit):
    """The result of ``variance_components``. ``loss`` is minus the log-likelihood, and ``fitted`` the mean.

    Attributes:
        variances: The variance component of each matrix, followed by the error variance.
    """

    variances: Array


def variance_components(
    design: ArrayLike,
    y: ArrayLike,
    covariances: ArrayLike,
    *,
    reml: bool = False,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> VarianceFit:
    """Maximize the likelihood of ``y ~ N(design @ coef, Σ_s variances[s] covariances[s] + variances[-1] I)``.

    Generalized least squares for the coefficients alternates with a majorization step for the variances, which may end
    at 0.

    Args:
        design: The matrix of predictors, with a row for each observation.
        y: The response; NaN marks a missing one.
        covariances: A stack of known positive semi-definite matrices of order ``len(y)``.
        reml: Maximize the restricted likelihood. Its AIC and BIC compare only fits with the same ``design``.
        weights: A weight for each row. The variance of a row's error is the error variance divided by its weight.
        init: A fit, or its ``variances``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``VarianceFit``.

    References:
        Zhou, Hu, Zhou and Lange (2019).

    Examples:
        >>> import jaxmm, numpy as np
        >>> same_group = np.kron(np.eye(3), np.ones((2, 2)))
        >>> fit = jaxmm.models.variance_components(np.ones((6, 1)), [0, 2, 4, 6, 8, 10], [same_group], reml=True)
        >>> print(fit.variances.round(3))
        [15.  2.]
    """
    return _fit(design, y, covariances, weights, init, reml=bool(reml), starts=starts, key=key, options=options)


class _Generalized(NamedTuple):
    """Generalized least squares for one covariance matrix V."""

    coef: Array
    inverse: Array  # of V
    normal: Array  # X'V⁻¹X
    half_log_determinant: Array  # of V

    def loss(self, coef: Array, data: Standard, reml: bool) -> Array:
        residuals = data.y - data.design @ coef
        loss = data.constant + self.half_log_determinant + residuals @ self.inverse @ residuals / 2
        return loss + half_log_determinant(self.normal) if reml else loss


def _generalized(variances: Array, data: Standard, stack: Array) -> _Generalized:
    factor = lapack.cholesky(jnp.tensordot(variances, stack, 1) + jnp.diag(1 - data.present))
    inverse = lapack.cho_solve(factor, jnp.eye(len(factor), dtype=factor.dtype))
    normal = data.design.T @ inverse @ data.design
    coef = solve_regular(normal, data.y @ inverse @ data.design)
    return _Generalized(coef, inverse, normal, jnp.log(jnp.diagonal(factor)).sum())


def _components_loss(deviations: Array, data: Standard, stack: Array, reml: bool = False) -> Array:
    found = _generalized(deviations**2, data, stack)
    return found.loss(found.coef, data, reml)


def _pulls(deviations: Array, data: Standard, stack: Array, reml: bool) -> tuple[Array, Array]:
    """Return, for each variance, the slope of the log-determinants and minus that of r'V⁻¹r."""
    found = _generalized(deviations**2, data, stack)
    weighted = found.inverse @ (data.y - data.design @ found.coef)
    inverse = found.inverse
    if reml:
        fixed = inverse @ data.design
        inverse -= fixed @ solve_regular(found.normal, fixed.T)
    return jnp.tensordot(stack, inverse), stack @ weighted @ weighted


def _surrogate(deviations: Array, old: Array, data: Standard, stack: Array, reml: bool) -> Array:
    """The tangent bounds the log-determinants, and Jensen's inequality r'V⁻¹r, which separates the variances."""
    traces, squares = _pulls(old, data, stack, reml)
    inverses = old**4 / jnp.where(old == 0, 1, deviations**2)
    change = traces @ (deviations**2 - old**2) + squares @ (inverses - old**2)
    return _components_loss(old, data, stack, reml) + change / 2


def _rescale(deviations: Array, data: Standard, stack: Array, reml: bool = False) -> Array:
    traces, squares = _pulls(deviations, data, stack, reml)
    return deviations * safe_sqrt(safe_sqrt(safe_divide(squares, traces)))


def _trades(stack: Array) -> Array:
    """Return the changes of the variances that leave V as it is."""
    return flat_directions(stack.reshape(len(stack), -1).T)


def _gram(data: Standard, stack: Array, *, reml: bool) -> tuple[Array, Array]:
    """Return what ``caution_unidentified`` takes."""
    along = stack @ data.design
    gram = jnp.einsum("sij,tij->st", stack, stack)
    return contrasted(gram, jnp.einsum("sij,tij->st", along, along), data.design.T @ along, reml), jnp.diagonal(gram)


def _likelihood(
    checks: Checks, fit: VarianceFit, sandwich: bool, data: Standard, stack: Array, *, reml: bool
) -> Likelihood:
    if sandwich:
        raise ValueError(f"{NOT_APPLICABLE}: the sandwich needs independent groups, as mixed_model has")
    variances = fit.solution.x**2
    held = variances < tree.eps(variances) ** _BOUNDARY_POWER  # at 0; the other errors are those without them
    flat = jnp.vstack([_trades(stack), jnp.diag(held).astype(stack.dtype)])

    def fields(free: tuple[Array, Array]) -> dict[str, Array]:
        return linear.coef_of(fit)(free[0]) | {"variances": fit._kept["units"] * free[1]}

    return Likelihood(
        estimate=(_generalized(variances, data, stack).coef, variances),
        terms=lambda free: _generalized(jnp.where(held, variances, free[1]), data, stack).loss(free[0], data, reml),
        fields=fields,
        symmetries=jax.scipy.linalg.block_diag(null_coordinates(data.design), flat),
    )


@recipe("variance_components")
def _algorithm(reml: bool) -> Algorithm:
    algorithm = Algorithm(
        functools.partial(_components_loss, reml=reml),
        functools.partial(_rescale, reml=reml),
        surrogate=functools.partial(_surrogate, reml=reml),
        minimizes=True,
        symmetries=lambda deviations, _, stack: safe_divide(_trades(stack), deviations),
        project=unconstrained,
        space=spaces.real(),
    )
    statistics = Statistics(
        lambda fit, data, _: tally(fit, data, len(fit.variances)),
        functools.partial(_likelihood, reml=reml),
        linear.predict_linear,
        ("coef", "variances"),
    )
    return with_statistics(algorithm, statistics)


def _as_variances(reader: Reader, init: Any, name: str) -> Array | None:
    reader.lengths["variances"] = reader.lengths["matrices"] + 1
    return reader.usual(init, name)


@model(Intercept("y"))
def _fit(
    checks: Checks,
    design: Matrix,
    y: Vector,
    covariances: Annotated[Array, Data("matrices rows rows")],
    weights: RowWeights,
    init: Annotated[Any, Start("variances", _as_variances, fields="variances")],
    *,
    reml: bool,
) -> Prepared[VarianceFit]:
    data, units = standardized(checks, design, y, weights, reml)
    stack = jnp.where(jnp.outer(data.present, data.present) > 0, covariances, 0)
    given = [check_semidefinite(checks, matrix, f"covariances[{s}]") for s, matrix in enumerate(stack)]
    stack = jnp.stack([*(jnp.outer(units.roots, units.roots) * matrix for matrix in given), jnp.diag(data.present)])
    sizes = jax.lax.stop_gradient(jnp.trace(stack, axis1=1, axis2=2) / data.present.sum())
    per_share = safe_divide(units.size**2, sizes)
    args = (data, safe_divide(stack, sizes[:, None, None]))
    caution_unidentified(checks, *_gram(*args, reml=reml), "drop a matrix that the others, or the design, repeat")

    start = jnp.full_like(sizes, len(sizes) ** -0.5)
    if init is not None:
        checks.non_negative(init, "init")
        start = jnp.maximum(safe_sqrt(safe_divide(init, per_share)), _LEAST_START)

    def finish(solution: Solution) -> Fields:
        shares = solution.x**2
        standard = _generalized(shares, *args).coef
        variances = per_share * jnp.where(shares > tree.eps(y) ** _ZERO_POWER, shares, 0)
        own = {"coef": units.coef(standard), "fitted": units.mean(design, standard), "variances": variances}
        return own | {"_kept": units.kept(standard) | {"units": per_share}}

    return Prepared(VarianceFit, _algorithm(reml), start, args, finish, lambda key: rescaled(key, start))
