"""Least squares problems that an extra block of variables makes easy."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_design, as_parameters, as_weights
from jaxmm._numerics.linalg import regression_matrix, root, unexplained
from jaxmm._numerics.tree import PyTree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.majorizers import gauss_newton
from jaxmm.models._fit import RegressionFit, assemble, result
from jaxmm.relaxation.blocks import blocks


@result
class SeparableFit(RegressionFit):
    """The result of ``separable_least_squares``. ``coef`` holds the linear coefficients.

    Attributes:
        parameters: The nonlinear parameters.
    """

    parameters: PyTree


def separable_least_squares(
    design: Callable[[PyTree], Array],
    y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    init: PyTree,
    **options: Unpack[SolveOptions],
) -> SeparableFit:
    """Minimize ``Σ weights * (y - design(parameters) @ coef)²``, starting from the parameters ``init``.

    A Gauss-Newton step on the parameters alternates with a regression for the coefficients. The step is on the
    residuals of that regression, as in Golub and Pereyra's variable projection.
    """
    if not callable(design):
        raise ValueError("design must be a function from the nonlinear parameters to a matrix")
    y = as_array(y, "y", ndim=1)
    return _separable(
        design, y, as_weights(weights, y), as_parameters(init, "init"), as_options(options, accelerate="auto")
    )


@checked
def _separable(
    checks: Checks, design: Any, y: Array, weights: Array | None, init: PyTree, options: Options
) -> SeparableFit:
    def matrix(parameters: PyTree, y: Array, weights: Array) -> Array:
        return jnp.where(weights[:, None] > 0, as_design(design(parameters), "design(parameters)", y), 0)

    def regress(x: dict[str, Any], y: Array, weights: Array) -> Array:
        return regression_matrix(matrix(x["parameters"], y, weights), weights) @ y

    def loss(x: dict[str, Any], y: Array, weights: Array) -> Array:
        return weights @ (y - matrix(x["parameters"], y, weights) @ x["coef"]) ** 2

    def residuals(parameters: PyTree, x: dict[str, Any], y: Array, weights: Array) -> Array:
        return unexplained(root(weights)[:, None] * matrix(parameters, y, weights), root(weights) * y)

    checks.finite(init, "init")
    start = {"parameters": jax.tree.map(lambda a: jnp.asarray(a, y.dtype), init)}
    args = checks.regression(as_design(design(start["parameters"]), "design(init)", y), y, weights)[1:]
    rules: dict[Any, Any] = {"parameters": gauss_newton(residuals), "coef": regress}
    sweep = blocks(loss, rules)
    algorithm = Algorithm(sweep.objective, sweep.update, project=unconstrained)
    solution = run(checks, algorithm, options, start | {"coef": regress(start, *args)}, args)
    fitted = design(solution.x["parameters"]).astype(y.dtype) @ solution.x["coef"]
    return assemble(SeparableFit, checks, solution, algorithm, args, **solution.x, fitted=fitted)


def yates(
    design: ArrayLike, y: ArrayLike, weights: ArrayLike | None = None, **options: Unpack[SolveOptions]
) -> RegressionFit:
    """Fit an unbalanced design by Yates's augmentation: fill in the missing cells, and fit the balanced one.

    ``design`` has a row for every cell of the complete layout. NaN in ``y`` marks an empty cell, and ``weights``
    are cell counts. With the complete design orthonormal, the rate is the largest eigenvalue of the missing
    rows' cross product.
    """
    y = as_array(y, "y", ndim=1)
    return _yates(as_design(design, "design", y), y, as_weights(weights, y), as_options(options, accelerate="auto"))


def _yates_loss(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return weights @ (y - design @ coef) ** 2


def _fill_and_fit(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return balanced @ (design @ coef + weights / jax.lax.stop_gradient(weights.max()) * (y - design @ coef))


_YATES = Algorithm(_yates_loss, _fill_and_fit, project=unconstrained)


@checked
def _yates(checks: Checks, design: Array, y: Array, weights: Array | None, options: Options) -> RegressionFit:
    checks.finite(design, "design")
    _, y, weights = checks.regression(design, y, weights)
    args = (design, y, weights, regression_matrix(checks.zeroed(design), jnp.ones_like(y)))
    solution = run(checks, _YATES, options, args[3] @ jnp.where(weights > 0, y, weights @ y / weights.sum()), args)
    return assemble(RegressionFit, checks, solution, _YATES, args, coef=solution.x, fitted=design @ solution.x)
