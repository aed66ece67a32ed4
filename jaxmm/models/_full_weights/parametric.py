"""Generalized least squares for a linear or nonlinear model, and for a covariance structure."""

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
from jaxmm._numerics.designs import caution_collinear, centring, left_free
from jaxmm._numerics.inputs import as_array, as_design, as_parameters, as_square, one_of
from jaxmm._numerics.intake import METRIC, SQUARE, intake
from jaxmm._numerics.linalg import divide, regression_matrix, solve_regular
from jaxmm._numerics.minimize import argmin, step_left
from jaxmm._numerics.origins import Intercept
from jaxmm._numerics.tree import PyTree
from jaxmm.bounds._diagonal import METHODS, diagonal_bound
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.inner import InnerSolve
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.models._fit import Fit, RegressionFit, assemble, result
from jaxmm.models._full_weights.metric import DEFAULT_BOUND, Metric, as_metric_inputs, metric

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


@intake(Intercept("y"), design="rows columns", y="rows", weights=METRIC, bound="rows", init="columns")
def generalized_least_squares(
    design: ArrayLike | Model,
    y: ArrayLike,
    weights: ArrayLike | Callable[[Array], Array] | None = None,
    *,
    bound: str | ArrayLike = DEFAULT_BOUND,
    init: PyTree = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize ``(y - F(coef))'W(y - F(coef))`` by a sequence of problems with the diagonal weights D.

    ``design`` is a matrix, for ``F(coef) = design @ coef``, or the function F, which needs a start ``init``.
    ``weights`` and ``bound`` are as for ``weighted_least_squares``.
    """
    y = as_array(y, "y", ndim=1)
    if callable(design) and init is None:
        raise ValueError("design is a function, so init must give a start for its parameters")
    model = design if callable(design) else as_design(design, "design", y)
    if init is not None:
        init = as_parameters(init, "init") if callable(model) else as_array(init, "init", shape=model.shape[1:])
    settings = as_options(options, accelerate="auto")
    return _generalized(model, y, *as_metric_inputs(y, weights, bound, settings), init, settings)


def _linear_loss(coef: Array, problem: Metric, design: Array, regress: Array) -> Array:
    return problem.loss(design @ coef)


def _linear_update(coef: Array, problem: Metric, design: Array, regress: Array) -> Array:
    return regress @ problem.target(design @ coef)


def _loss(model: Model, coef: PyTree, problem: Metric) -> Array:
    return problem.loss(model(coef).astype(problem.y.dtype))


def _update(model: Model, coef: PyTree, problem: Metric) -> PyTree:
    target, (start, unravel) = problem.target(model(coef)), ravel_pytree(coef)
    return unravel(argmin(lambda z: jnp.sum(problem.bound * (target - model(unravel(z))) ** 2), start))


def _step_left(model: Model, coef: PyTree, problem: Metric) -> Array:
    target = problem.target(model(coef))
    return step_left(lambda moved: jnp.sum(problem.bound * (target - model(moved)) ** 2), coef)


def _nonlinear(checks: Checks, model: Model, init: PyTree, problem: Metric) -> tuple[Algorithm, PyTree]:
    checks.finite(init, "init")
    start = jax.tree.map(lambda a: jnp.asarray(a, problem.y.dtype), init)
    if (shape := jax.eval_shape(model, start).shape) != problem.y.shape:
        raise ValueError(f"the model returned shape {shape}; it must return that of the data, {problem.y.shape}")
    update = InnerSolve(functools.partial(_update, model), functools.partial(_step_left, model))
    return Algorithm(functools.partial(_loss, model), update, project=unconstrained), start


@checked
def _generalized(
    checks: Checks, model: Any, y: Array, weights: Any, bound: Any, init: PyTree, options: Options
) -> RegressionFit:
    problem = metric(checks, y, weights, bound)
    if not callable(model):
        return _linear(checks, model, problem, init, options)
    algorithm, start = _nonlinear(checks, model, init, problem)
    solution = run(checks, algorithm, options, start, (problem,))
    fitted = model(solution.x).astype(y.dtype)
    return assemble(RegressionFit, checks, solution, algorithm, (problem,), coef=solution.x, fitted=fitted)


def _linear(checks: Checks, design: Array, problem: Metric, init: Array | None, options: Options) -> RegressionFit:
    checks.finite(design, "design")
    checks.finite(init, "init")
    centred = centring(design)
    rows = centred.apply(checks.zeroed(design))
    regress = regression_matrix(rows, problem.bound)
    caution_collinear(checks, design, left_free(regress, rows))
    algorithm = Algorithm(_linear_loss, _linear_update, project=unconstrained)
    args = (problem, rows, regress)
    start = regress @ problem.y if init is None else centred.to_new(init.astype(rows.dtype))
    solution = run(checks, algorithm, options, start, args)
    own = {"coef": centred.to_old(solution.x), "fitted": rows @ solution.x}
    return assemble(RegressionFit, checks, solution, algorithm, args, **own)


@intake(covariances=SQUARE)
def covariance_structure(
    covariances: ArrayLike,
    sigma: Model,
    *,
    init: PyTree,
    samples: ArrayLike | None = None,
    bound: str = "min_trace",
    **options: Unpack[SolveOptions],
) -> CovarianceFit:
    """Fit ``sigma(coef)`` to a covariance matrix S by generalized least squares, ``tr (S⁻¹(S - Σ))²``.

    With D >= S⁻¹, the weights S⁻¹ ⊗ S⁻¹ are bounded by the diagonal D ⊗ D. Neither product is formed.

    Args:
        covariances: S, positive definite.
        sigma: The model, a function from a pytree of parameters to a symmetric matrix.
        init: The start.
        samples: The number of observations behind S, for the chi-square.
        bound: A method of ``bounds.diagonal``. It is applied on the scale of correlations.
        **options: Keywords of ``jaxmm.solve``.
    """
    s = as_square(covariances, "covariances")
    count = None if samples is None else as_array(samples, "samples", ndim=0, dtype=s.dtype)
    settings = as_options(options, accelerate="auto")
    return _covariance(s, sigma, as_parameters(init, "init"), count, settings, bound=one_of(bound, "bound", METHODS))


def _sandwich(inverse: Array, residuals: Array) -> Array:
    return inverse @ residuals @ inverse


@checked
def _covariance(
    checks: Checks, s: Array, sigma: Model, init: PyTree, samples: Array | None, options: Options, *, bound: str
) -> CovarianceFit:
    s = checks.definite(s, "covariances")
    spread = jnp.sqrt(jnp.diagonal(s))
    scale, n = jnp.outer(spread, spread), len(s)
    inverse = solve_regular(s / scale, jnp.eye(n, dtype=s.dtype))
    if samples is not None:
        checks.reject(~(samples > 1), "samples is {value}; it must exceed 1", value=samples)
    inverse = checks.zeroed(inverse + inverse.T) / 2
    d = jax.lax.stop_gradient(diagonal_bound(checks, jax.lax.stop_gradient(inverse), bound) / spread**2)
    problem = Metric(s, jax.tree_util.Partial(_sandwich, inverse / scale), jnp.outer(d, d))
    algorithm, start = _nonlinear(checks, sigma, init, problem)
    solution = run(checks, algorithm, options, start, (problem,))

    z, unravel = ravel_pytree(jax.lax.stop_gradient(solution.x))
    slopes = jax.lax.stop_gradient(jax.jacfwd(lambda u: (sigma(unravel(u)) / scale).ravel())(z))
    slopes = checks.zeroed(divide(slopes, jnp.linalg.norm(slopes, axis=0)))
    own = {
        "coef": solution.x,
        "fitted": sigma(solution.x).astype(s.dtype),
        "chi_square": solution.value * (jnp.nan if samples is None else (samples - 1) / 2),
        "degrees_of_freedom": n * (n + 1) // 2 - jnp.sum(lapack.svd(slopes)[1] > tree.eps(s) ** 0.5),
    }
    return assemble(CovarianceFit, checks, solution, algorithm, (problem,), **own)
