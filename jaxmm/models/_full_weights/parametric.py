"""Generalized least squares for a linear or nonlinear model, and for a covariance structure."""

import functools
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Coefficients, Matrix, Number, Square, Start, Vector, as_any_parameters
from jaxmm._data.inputs import one_of
from jaxmm._linalg.definiteness import check_definite
from jaxmm._linalg.dense import inverse_root, regression_matrix, regular_factor, safe_sqrt, solve_regular
from jaxmm._linalg.designs import caution_collinear, centring, flat_directions, left_free, left_open
from jaxmm._runtime import tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import argmin, step_left
from jaxmm.analysis.uncertainty import NOT_APPLICABLE, Likelihood
from jaxmm.bounds._diagonal import METHODS, diagonal_bound
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.starts import rescaled
from jaxmm.core.stopping.inner import InnerSolve
from jaxmm.models import _linear as linear
from jaxmm.models._fit import Fit, RegressionFit, estimate, result
from jaxmm.models._full_weights.metric import (
    DEFAULT_BOUND,
    Bound,
    FullWeights,
    Metric,
    metric,
)
from jaxmm.models._identification import caution_redundant, jacobian
from jaxmm.models._linear import Intercept
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, Tally, with_statistics
from jaxmm.models._tables import FieldAxes

Function = Callable[[PyTree], Array]


@result
class CovarianceFit(Fit):
    """The result of ``covariance_structure``.

    Attributes:
        coef: The parameters.
        fitted: ``sigma(coef)``.
        chi_square: ``(samples - 1) / 2`` times the loss; NaN without ``samples``.
        degrees_of_freedom: The number of distinct covariances minus the number of parameters identified at the fit.
    """

    coef: PyTree = estimate()
    fitted: Array
    chi_square: Array
    degrees_of_freedom: Array

    _axes: ClassVar[FieldAxes] = {"coef": "_", "fitted": "rows rows"}


def generalized_least_squares(
    design: ArrayLike | Function,
    y: ArrayLike,
    weights: ArrayLike | Callable[[Array], Array] | None = None,
    *,
    bound: str | ArrayLike = DEFAULT_BOUND,
    init: PyTree = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize ``(y - F(coef))'W(y - F(coef))`` by a sequence of problems with the diagonal weights D.

    Args:
        design: A matrix, for ``F(coef) = design @ coef``, or the function F.
        y: The response; NaN marks a missing one.
        weights: W, as for ``weighted_least_squares``.
        bound: The diagonal bound on W, as for ``weighted_least_squares``.
        init: A fit, or the starting parameters. A function F needs it.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``RegressionFit``.

    References:
        Aitken (1935); De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.generalized_least_squares([[1], [1]], [1, 5], [[3, 0], [0, 1]]).coef.round(3))
        [2.]
    """
    if not callable(design):
        return _linear(design, y, weights, bound, init, starts=starts, key=key, options=options)
    if init is None:
        raise ValueError("design is a function, so init must give a start for its parameters")
    return _by_function(y, weights, bound, init, design=design, starts=starts, key=key, options=options)


def _linear_loss(coef: Array, problem: Metric, design: Array, regress: Array) -> Array:
    return problem.loss(design @ coef)


def _linear_update(coef: Array, problem: Metric, design: Array, regress: Array) -> Array:
    return regress @ problem.target(design @ coef)


def _loss(function: Function, coef: PyTree, problem: Metric) -> Array:
    return problem.loss(function(coef).astype(problem.y.dtype))


def _update(function: Function, coef: PyTree, problem: Metric) -> PyTree:
    target = problem.target(function(coef))
    start, unravel = ravel_pytree(coef)
    return unravel(argmin(lambda z: jnp.sum(problem.bound * (target - function(unravel(z))) ** 2), start))


def _step_left(function: Function, coef: PyTree, problem: Metric) -> Array:
    target = problem.target(function(coef))
    return step_left(lambda moved: jnp.sum(problem.bound * (target - function(moved)) ** 2), coef)


def _whitened(problem: Metric, residuals: Array) -> Array:
    """If W is the inverse of the covariance, return the independent parts that each residual adds to earlier ones."""
    weights = problem.weights
    if not callable(weights) and weights.ndim == 1:
        return safe_sqrt(weights) * residuals
    matrix = jax.lax.map(weights, jnp.eye(len(residuals), dtype=residuals.dtype)) if callable(weights) else weights
    upper = jnp.flip(regular_factor(jnp.flip(matrix)))  # W = U U'
    return (residuals @ upper) * (jnp.diagonal(matrix) > 0)


def _majorized(function: Function) -> Algorithm:
    """A parameter on which no cell with weight depends, or a combination of such, is a symmetry."""

    def symmetries(coef: PyTree, problem: Metric) -> PyTree:
        return jax.vmap(ravel_pytree(coef)[1])(flat_directions(_seen(problem, jacobian(function, coef))))

    return Algorithm(
        functools.partial(_loss, function),
        InnerSolve(functools.partial(_update, function), functools.partial(_step_left, function)),
        surrogate=lambda x, y, problem: problem.surrogate(function(x), function(y)),
        symmetries=symmetries,
        project=unconstrained,
        space=spaces.real(),
    )


def _seen(problem: Metric, rows: Array) -> Array:
    """Return rows with the null space of W times these, and their scale in the metric D."""
    weighed = jax.vmap(lambda column: problem.weigh(column.reshape(problem.y.shape)).ravel(), 1, 1)(rows)
    return weighed * jax.lax.rsqrt(problem.bound).reshape(-1, 1)


def _statistics(
    predictions: Callable[..., Array], fields: Callable[..., Any], predict: Callable[..., Array]
) -> Statistics:
    """``predictions`` takes the iterate and the arguments, and ``fields`` a fit."""

    def tally(fit: RegressionFit, problem: Metric, *rest: Any) -> Tally:
        slopes = jacobian(lambda coef: predictions(coef, problem, *rest), fit.solution.x)
        return Tally(fit._kept["observations"], linear.rank_of(_seen(problem, slopes)))

    def likelihood(checks: Checks, fit: RegressionFit, sandwich: bool, problem: Metric, *rest: Any) -> Likelihood:
        def residuals(coef: PyTree) -> Array:
            return _whitened(problem, problem.y - predictions(coef, problem, *rest))

        return linear.least_squares(fit.solution.x, residuals, fit._kept["observations"], fields(fit))

    return Statistics(tally, likelihood, predict)


def _predict_nonlinear(fit: RegressionFit, new: Function) -> Array:
    if not callable(new):
        raise ValueError("design was a function, so new must be the function from the parameters to the new rows")
    return new(fit.coef)


@recipe("nonlinear_gls")
def _nonlinear(function: Function) -> Algorithm:
    statistics = _statistics(
        lambda coef, problem: function(coef).astype(problem.y.dtype),
        lambda _: lambda coef: {"coef": coef},
        _predict_nonlinear,
    )
    return with_statistics(_majorized(function), statistics)


@recipe("linear_gls")
def _regressing() -> Algorithm:
    algorithm = Algorithm(
        _linear_loss,
        _linear_update,
        surrogate=lambda x, y, problem, design, _: problem.surrogate(design @ x, design @ y),
        minimizes=True,
        symmetries=lambda _, problem, design, regress: left_open(
            flat_directions(_seen(problem, design)), regress, design
        ),
        project=unconstrained,
        space=spaces.real(),
    )
    statistics = _statistics(lambda coef, _, design, regress: design @ coef, linear.coef_of, linear.predict_linear)
    return with_statistics(algorithm, statistics)


def _start(function: Function, init: PyTree, problem: Metric) -> PyTree:
    start = jax.tree.map(lambda a: jnp.asarray(a, problem.y.dtype), init)
    if (shape := jax.eval_shape(function, start).shape) != problem.y.shape:
        raise ValueError(f"the model returned shape {shape}; it must return that of the data, {problem.y.shape}")
    return start


def _observations(y: Array, weights: Any) -> dict[str, Array]:
    counted = ~jnp.isnan(y)
    if weights is not None and not callable(weights):
        counted &= (weights if weights.ndim == 1 else jnp.diagonal(weights)) > 0
    return {"observations": counted.sum()}


@model()
def _by_function(
    checks: Checks,
    y: Vector,
    weights: FullWeights,
    bound: Bound,
    init: Annotated[PyTree, Start(None, as_any_parameters, fields="coef")],
    *,
    design: Function,
) -> Prepared[RegressionFit]:
    problem = metric(checks, y, weights, bound)
    start = _start(design, init, problem)

    def finish(solution: Solution) -> Fields:
        return {"coef": solution.x, "fitted": design(solution.x).astype(y.dtype), "_kept": _observations(y, weights)}

    return Prepared(RegressionFit, _nonlinear(design), start, (problem,), finish, lambda key: rescaled(key, start))


@model(Intercept("y"))
def _linear(
    checks: Checks, design: Matrix, y: Vector, weights: FullWeights, bound: Bound, init: Coefficients
) -> Prepared[RegressionFit]:
    problem = metric(checks, y, weights, bound)
    checks.finite(design, "design")
    centred = centring(design)
    rows = centred.apply(checks.zeroed(design))
    regress = regression_matrix(rows, problem.bound)
    caution_collinear(checks, design, left_free(regress, rows))
    start = regress @ problem.y if init is None else centred.to_new(init)
    finish = linear.finish(centred, rows, **_observations(y, weights))
    return Prepared(RegressionFit, _regressing(), start, (problem, rows, regress), finish)


def covariance_structure(
    covariances: ArrayLike,
    sigma: Function,
    *,
    init: PyTree,
    samples: ArrayLike | None = None,
    bound: str = "min_trace",
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> CovarianceFit:
    """Fit ``sigma(coef)`` to a covariance matrix S by generalized least squares, ``tr (S⁻¹(S - Σ))²``.

    With D >= S⁻¹, the weights S⁻¹ ⊗ S⁻¹ are bounded by the diagonal D ⊗ D. Neither product is formed.

    Args:
        covariances: S, positive definite.
        sigma: The model: a function, written with ``jax.numpy``, from the parameters to a symmetric matrix. The
            parameters are an array, or a tuple or dict of arrays. A ``DataWarning`` names those that are not
            identified, by their positions among all the numbers.
        init: A fit, or the starting parameters.
        samples: The number of observations behind S, for the chi-square.
        bound: A method of ``bounds.diagonal``. It is applied on the scale of correlations.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``CovarianceFit``, with the parameters as ``coef``, and the ``chi_square`` test of the model.

    References:
        Browne (1974); De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*, section 6.3.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> s = [[3, 1], [1, 3]]
        >>> fit = jaxmm.models.covariance_structure(s, lambda t: t[0] + t[1] * jnp.eye(2), init=jnp.ones(2))
        >>> print(fit.coef.round(3))
        [1. 2.]
    """
    return _covariance(
        covariances,
        init,
        samples,
        sigma=sigma,
        bound=one_of(bound, "bound", METHODS),
        starts=starts,
        key=key,
        options=options,
    )


@pickled_as("sandwich_product")
def _sandwich(inverse: Array, residuals: Array) -> Array:
    return inverse @ residuals @ inverse


@recipe("covariance_structure")
def _structure(sigma: Function) -> Algorithm:
    def likelihood(checks: Checks, fit: CovarianceFit, sandwich: bool, problem: Metric) -> Likelihood:
        """Under normality the chi-square is, to second order, minus twice the log-likelihood (Browne 1974)."""
        if sandwich or fit._kept["samples"] is None:
            cause = (
                "the sandwich needs the raw data" if sandwich else "they need the number of samples, so pass samples="
            )
            raise ValueError(f"{NOT_APPLICABLE}: {cause}")
        s = problem.y
        basis = inverse_root(s)

        def residuals(coef: PyTree) -> Array:
            return (basis.T @ (s - sigma(coef).astype(s.dtype)) @ basis).ravel()

        model = linear.least_squares(fit.solution.x, residuals, jnp.asarray(s.size), lambda coef: {"coef": coef})
        return model._replace(dispersion=2 / (fit._kept["samples"] - 1))

    return with_statistics(_majorized(sigma), Statistics(likelihood=likelihood))


@model()
def _covariance(
    checks: Checks,
    covariances: Square,
    init: Annotated[PyTree, Start(None, as_any_parameters, fields="coef")],
    samples: Number,
    *,
    sigma: Function,
    bound: str,
) -> Prepared[CovarianceFit]:
    s = check_definite(checks, covariances, "covariances")
    spread = jnp.sqrt(jnp.diagonal(s))
    scale = jnp.outer(spread, spread)
    n = len(s)
    inverse = solve_regular(s / scale, jnp.eye(n, dtype=s.dtype))
    if samples is not None:
        checks.reject(~(samples > 1), "samples is {value}; it must exceed 1", value=samples)
    inverse = checks.zeroed(inverse + inverse.T) / 2
    d = jax.lax.stop_gradient(diagonal_bound(checks, jax.lax.stop_gradient(inverse), bound) / spread**2)
    problem = Metric(s, jax.tree_util.Partial(_sandwich, inverse / scale), jnp.outer(d, d))
    start = _start(sigma, init, problem)

    def finish(solution: Solution) -> Fields:
        slopes = jacobian(lambda coef: sigma(coef) / scale, jax.lax.stop_gradient(solution.x))
        values = caution_redundant(checks, slopes, "sigma", jnp.isfinite(solution.value))
        return {
            "coef": solution.x,
            "fitted": sigma(solution.x).astype(s.dtype),
            "chi_square": solution.value * (jnp.nan if samples is None else (samples - 1) / 2),
            "degrees_of_freedom": n * (n + 1) // 2 - jnp.sum(values > tree.eps(s) ** 0.5),
            "_kept": {"samples": samples},
        }

    return Prepared(CovarianceFit, _structure(sigma), start, (problem,), finish, lambda key: rescaled(key, start))
