"""Least squares problems that an extra block of variables makes easy."""

import math
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import lapack, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import caution_collinear, centring, left_free
from jaxmm._numerics.inputs import as_array, as_design, as_parameters, as_weights
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide, regression_matrix, root, unexplained
from jaxmm._numerics.origins import Intercept
from jaxmm._numerics.tree import PyTree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Status
from jaxmm.majorizers import gauss_newton
from jaxmm.models._fit import RegressionFit, assemble, result
from jaxmm.relaxation.blocks import blocks

_MOVES = (0.3, -0.3, 0.01, 1e-4)  # of the parameters, for their size; the small ones suit a location far from zero
_LEAST_MOVE = 0.1  # of the largest parameter, for one that is 0
_MERGED_POWER = 0.2  # of eps: the share of the volume below which columns have merged


@result
class SeparableFit(RegressionFit):
    """The result of ``separable_least_squares``. ``coef`` holds the linear coefficients.

    Attributes:
        parameters: The nonlinear parameters.
    """

    parameters: PyTree


@intake(y="rows", weights="rows")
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
    residuals of that regression, as in Golub and Pereyra's variable projection. A run in which columns of the design
    merge, while their coefficients run off, ends as ``NO_MINIMUM``.
    """
    if not callable(design):
        raise ValueError("design must be a function from the nonlinear parameters to a matrix")
    y = as_array(y, "y", ndim=1)
    return _separable(
        design, y, as_weights(weights, y), as_parameters(init, "init"), as_options(options, accelerate="auto")
    )


def _have_merged(design: Callable[[PyTree], Array], parameters: PyTree) -> Array:
    """Do the columns span far less volume here than nearby? Columns that are always alike do not count."""
    eps = tree.eps(parameters)

    def log_volume(share: Array) -> Array:
        noise = tree.pseudo_random(parameters, 0)
        size = _LEAST_MOVE * tree.largest(parameters)
        columns = design(jax.tree.map(lambda p, s: p + share * s * (jnp.abs(p) + size), parameters, noise))
        units = jnp.nan_to_num(divide(columns, jnp.linalg.norm(columns, axis=0)))
        return jnp.log(jnp.maximum(lapack.svd(units)[1], eps**0.75)).sum()

    volumes = jax.lax.stop_gradient(jax.lax.map(log_volume, jnp.array((0, *_MOVES), tree.dtype(parameters))))
    return volumes[0] < volumes[1:].max() + _MERGED_POWER * math.log(eps)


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
    found, still = jax.lax.stop_gradient((solution.x["parameters"], args))
    weighted = root(still[1])[:, None] * matrix(found, *still)
    merged = _have_merged(lambda parameters: root(still[1])[:, None] * matrix(parameters, *still), found) & checks.valid
    message = "columns of design merge, and their coefficients run off; try other starts, or fewer terms"
    solution = withhold(checks, solution, merged, Status.NO_MINIMUM, message)
    caution_collinear(checks, weighted, left_free(regression_matrix(weighted, jnp.ones_like(y)), weighted) * ~merged)
    fitted = design(solution.x["parameters"]).astype(y.dtype) @ solution.x["coef"]
    return assemble(SeparableFit, checks, solution, algorithm, args, **solution.x, fitted=fitted)


@intake(Intercept("y"), design="rows columns", y="rows", weights="rows")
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
    centred = centring(design)
    rows = centred.apply(checks.zeroed(design))
    balanced = regression_matrix(rows, jnp.ones_like(y))
    caution_collinear(checks, design, left_free(balanced, rows))
    args = (rows, y, weights, balanced)
    solution = run(checks, _YATES, options, balanced @ jnp.where(weights > 0, y, weights @ y / weights.sum()), args)
    own = {"coef": centred.to_old(solution.x), "fitted": rows @ solution.x}
    return assemble(RegressionFit, checks, solution, _YATES, args, **own)
