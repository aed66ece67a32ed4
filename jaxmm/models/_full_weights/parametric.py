"""Generalized least squares for a linear or nonlinear model, and for a covariance structure."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmm._numerics import lapack, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import caution_collinear, centring, flat_directions, left_free, left_open
from jaxmm._numerics.inputs import as_array, as_design, as_parameters, as_square, one_of
from jaxmm._numerics.intake import METRIC, SQUARE, intake
from jaxmm._numerics.linalg import divide, inverse_root, regression_matrix, regular_factor, root, solve_regular
from jaxmm._numerics.minimize import argmin, step_left
from jaxmm._numerics.origins import Intercept
from jaxmm._numerics.tree import PyTree
from jaxmm.analysis.uncertainty import NOT_APPLICABLE, Likelihood
from jaxmm.bounds._diagonal import METHODS, diagonal_bound
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.inner import InnerSolve
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.starts import rescaled, run_from_starts
from jaxmm.models import _linear as linear
from jaxmm.models._fit import Fit, RegressionFit, assemble, result
from jaxmm.models._full_weights.metric import DEFAULT_BOUND, Metric, as_metric_inputs, metric
from jaxmm.models._statistics import Statistics, Tally, with_statistics

Model = Callable[[PyTree], Array]


@result
class CovarianceFit(Fit):
    """The result of ``covariance_structure``.

    Attributes:
        coef: The parameters.
        fitted: ``sigma(coef)``.
        chi_square: ``(samples - 1) / 2`` times the loss; NaN without ``samples``.
        degrees_of_freedom: The distinct covariances less the parameters that are identified at the fit.
    """

    coef: PyTree
    fitted: Array
    chi_square: Array
    degrees_of_freedom: Array


@intake(Intercept("y"), design="rows columns", y="rows", weights=METRIC, bound="rows", init="columns", start="coef")
def generalized_least_squares(
    design: ArrayLike | Model,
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
        init: A fit, or the first parameters. A function F needs it.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``RegressionFit``.

    References:
        Aitken (1935); De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.generalized_least_squares([[1], [1]], [1, 5], [[3, 0], [0, 1]]).coef.round(3))
        [2.]
    """
    y = as_array(y, "y", ndim=1)
    if callable(design) and init is None:
        raise ValueError("design is a function, so init must give a start for its parameters")
    model = design if callable(design) else as_design(design, "design", y)
    if init is not None:
        init = as_parameters(init, "init") if callable(model) else as_array(init, "init", shape=model.shape[1:])
    settings = as_options(options, accelerate="auto", starts=starts, key=key)
    return _generalized(model, y, *as_metric_inputs(y, weights, bound, settings), init, settings)


def _linear_loss(coef: Array, problem: Metric, design: Array, regress: Array) -> Array:
    return problem.loss(design @ coef)


def _linear_update(coef: Array, problem: Metric, design: Array, regress: Array) -> Array:
    return regress @ problem.target(design @ coef)


def _loss(model: Model, coef: PyTree, problem: Metric) -> Array:
    return problem.loss(model(coef).astype(problem.y.dtype))


def _update(model: Model, coef: PyTree, problem: Metric) -> PyTree:
    target = problem.target(model(coef))
    start, unravel = ravel_pytree(coef)
    return unravel(argmin(lambda z: jnp.sum(problem.bound * (target - model(unravel(z))) ** 2), start))


def _step_left(model: Model, coef: PyTree, problem: Metric) -> Array:
    target = problem.target(model(coef))
    return step_left(lambda moved: jnp.sum(problem.bound * (target - model(moved)) ** 2), coef)


def _whitened(problem: Metric, residuals: Array) -> Array:
    """If W is the inverse of the covariance, return the independent parts that each residual adds to earlier ones."""
    weights = problem.weights
    if not callable(weights) and weights.ndim == 1:
        return root(weights) * residuals
    matrix = jax.lax.map(weights, jnp.eye(len(residuals), dtype=residuals.dtype)) if callable(weights) else weights
    upper = jnp.flip(regular_factor(jnp.flip(matrix)))  # W = U U'
    return (residuals @ upper) * (jnp.diagonal(matrix) > 0)


def _slopes(model: Model, coef: PyTree) -> Array:
    z, unravel = ravel_pytree(coef)
    return jax.jacfwd(lambda u: model(unravel(u)).ravel().astype(z.dtype))(z)


def _majorized(model: Model) -> Algorithm:
    """A parameter on which no cell with weight depends, or a combination of such, is a symmetry."""

    def symmetries(coef: PyTree, problem: Metric) -> PyTree:
        return jax.vmap(ravel_pytree(coef)[1])(flat_directions(_seen(problem, _slopes(model, coef))))

    return Algorithm(
        functools.partial(_loss, model),
        InnerSolve(functools.partial(_update, model), functools.partial(_step_left, model)),
        surrogate=lambda x, y, problem: problem.surrogate(model(x), model(y)),
        symmetries=symmetries,
        project=unconstrained,
    )


def _seen(problem: Metric, rows: Array) -> Array:
    """Return rows with the null space of W times these, and their scale in the metric D."""
    weighed = jax.vmap(lambda column: problem.weigh(column.reshape(problem.y.shape)).ravel(), 1, 1)(rows)
    return weighed * jax.lax.rsqrt(problem.bound).reshape(-1, 1)


def _statistics(
    predictions: Callable[..., Array], fields: Callable[..., Any], predict: Callable[..., Array]
) -> Statistics:
    """``predictions`` takes the iterate and the arguments, and ``fields`` a fit."""

    def count(fit: RegressionFit) -> Array:
        return fit._kept["observations"]

    def tally(fit: RegressionFit) -> Tally:
        slopes = _slopes(lambda coef: predictions(coef, *fit.args), fit.solution.x)
        return Tally(count(fit), linear.rank_of(_seen(fit.args[0], slopes)))

    def likelihood(checks: Checks, fit: RegressionFit, sandwich: bool) -> Likelihood:
        def residuals(coef: PyTree) -> Array:
            return _whitened(fit.args[0], fit.args[0].y - predictions(coef, *fit.args))

        return linear.least_squares(fit.solution.x, residuals, count(fit), fields(fit))

    return Statistics(tally, likelihood, predict)


def _predict_nonlinear(fit: RegressionFit, new: Model) -> Array:
    if not callable(new):
        raise ValueError("design was a function, so new must be the function from the parameters to the new rows")
    return new(fit.coef)


@recipe
def _nonlinear(model: Model) -> Algorithm:
    statistics = _statistics(
        lambda coef, problem: model(coef).astype(problem.y.dtype),
        lambda _: lambda coef: {"coef": coef},
        _predict_nonlinear,
    )
    return with_statistics(_majorized(model), statistics)


@recipe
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
    )
    statistics = _statistics(lambda coef, _, design, regress: design @ coef, linear.coef_of, linear.predict_linear)
    return with_statistics(algorithm, statistics)


def _solve(
    checks: Checks, algorithm: Algorithm, model: Model, init: PyTree, problem: Metric, options: Options
) -> Solution:
    checks.finite(init, "init")
    start = jax.tree.map(lambda a: jnp.asarray(a, problem.y.dtype), init)
    if (shape := jax.eval_shape(model, start).shape) != problem.y.shape:
        raise ValueError(f"the model returned shape {shape}; it must return that of the data, {problem.y.shape}")
    return run_from_starts(checks, algorithm, options, start, (problem,), lambda key: rescaled(key, start))


@checked
def _generalized(
    checks: Checks, model: Any, y: Array, weights: Any, bound: Any, init: PyTree, options: Options
) -> RegressionFit:
    problem = metric(checks, y, weights, bound)
    counted = ~jnp.isnan(y)
    if weights is not None and not callable(weights):
        counted &= (weights if weights.ndim == 1 else jnp.diagonal(weights)) > 0
    if callable(model):
        algorithm = _nonlinear(model)
        solution = _solve(checks, algorithm, model, init, problem, options)
        fitted = model(solution.x).astype(y.dtype)
        fit = assemble(RegressionFit, checks, solution, algorithm, (problem,), {}, coef=solution.x, fitted=fitted)
    else:
        fit = _linear(checks, model, problem, init, options)
    return dataclasses.replace(fit, _kept=fit._kept | {"observations": counted.sum()})


def _linear(checks: Checks, design: Array, problem: Metric, init: Array | None, options: Options) -> RegressionFit:
    checks.finite(design, "design")
    checks.finite(init, "init")
    centred = centring(design)
    rows = centred.apply(checks.zeroed(design))
    regress = regression_matrix(rows, problem.bound)
    caution_collinear(checks, design, left_free(regress, rows))
    args = (problem, rows, regress)
    start = regress @ problem.y if init is None else centred.to_new(init.astype(rows.dtype))
    solution = run_from_starts(checks, _regressing(), options, start, args)
    own = {"coef": centred.to_old(solution.x), "fitted": rows @ solution.x}
    return assemble(RegressionFit, checks, solution, _regressing(), args, linear.kept(centred, solution.x), **own)


@intake(covariances=SQUARE, start="coef")
def covariance_structure(
    covariances: ArrayLike,
    sigma: Model,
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
        sigma: The model, a function from a pytree of parameters to a symmetric matrix.
        init: A fit, or the first parameters.
        samples: The number of observations behind S, for the chi-square.
        bound: A method of ``bounds.diagonal``. It is applied on the scale of correlations.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``CovarianceFit``.

    References:
        Browne (1974); De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*, section 6.3.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> s = [[3, 1], [1, 3]]
        >>> fit = jaxmm.models.covariance_structure(s, lambda t: t[0] + t[1] * jnp.eye(2), init=jnp.ones(2))
        >>> print(fit.coef.round(3))
        [1. 2.]
    """
    s = as_square(covariances, "covariances")
    count = None if samples is None else as_array(samples, "samples", ndim=0, dtype=s.dtype)
    settings = as_options(options, accelerate="auto", starts=starts, key=key)
    return _covariance(s, sigma, as_parameters(init, "init"), count, settings, bound=one_of(bound, "bound", METHODS))


def _sandwich(inverse: Array, residuals: Array) -> Array:
    return inverse @ residuals @ inverse


@recipe
def _structure(sigma: Model) -> Algorithm:
    def likelihood(checks: Checks, fit: CovarianceFit, sandwich: bool) -> Likelihood:
        """Under normality the chi-square is, to second order, minus twice the log-likelihood (Browne 1974)."""
        if sandwich or fit._kept["samples"] is None:
            cause = "the sandwich needs the raw data" if sandwich else "they need the number of samples"
            raise ValueError(f"{NOT_APPLICABLE}: {cause}")
        s = fit.args[0].y
        basis = inverse_root(s)

        def residuals(coef: PyTree) -> Array:
            return (basis.T @ (s - sigma(coef).astype(s.dtype)) @ basis).ravel()

        model = linear.least_squares(fit.solution.x, residuals, jnp.asarray(s.size), lambda coef: {"coef": coef})
        return model._replace(dispersion=2 / (fit._kept["samples"] - 1))

    return with_statistics(_majorized(sigma), Statistics(likelihood=likelihood))


@checked
def _covariance(
    checks: Checks, s: Array, sigma: Model, init: PyTree, samples: Array | None, options: Options, *, bound: str
) -> CovarianceFit:
    s = checks.definite(s, "covariances")
    spread = jnp.sqrt(jnp.diagonal(s))
    scale = jnp.outer(spread, spread)
    n = len(s)
    inverse = solve_regular(s / scale, jnp.eye(n, dtype=s.dtype))
    if samples is not None:
        checks.reject(~(samples > 1), "samples is {value}; it must exceed 1", value=samples)
    inverse = checks.zeroed(inverse + inverse.T) / 2
    d = jax.lax.stop_gradient(diagonal_bound(checks, jax.lax.stop_gradient(inverse), bound) / spread**2)
    problem = Metric(s, jax.tree_util.Partial(_sandwich, inverse / scale), jnp.outer(d, d))
    algorithm = _structure(sigma)
    solution = _solve(checks, algorithm, sigma, init, problem, options)

    z, unravel = ravel_pytree(jax.lax.stop_gradient(solution.x))
    slopes = jax.lax.stop_gradient(jax.jacfwd(lambda u: (sigma(unravel(u)) / scale).ravel())(z))
    slopes = checks.zeroed(divide(slopes, jnp.linalg.norm(slopes, axis=0)))
    own = {
        "coef": solution.x,
        "fitted": sigma(solution.x).astype(s.dtype),
        "chi_square": solution.value * (jnp.nan if samples is None else (samples - 1) / 2),
        "degrees_of_freedom": n * (n + 1) // 2 - jnp.sum(lapack.svd(slopes)[1] > tree.eps(s) ** 0.5),
    }
    return assemble(CovarianceFit, checks, solution, algorithm, (problem,), {"samples": samples}, **own)
