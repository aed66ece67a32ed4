"""Least squares problems that an extra block of variables makes easy."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Annotated, Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Coefficients, Matrix, RowWeights, Start, Vector, as_any_parameters
from jaxmm._data.inputs import as_array, as_design
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import column_lengths, regression_matrix, safe_divide, safe_sqrt, unexplained
from jaxmm._linalg.designs import caution_collinear, centring, flat_directions, left_free, left_open
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution
from jaxmm.core.starts import rescaled
from jaxmm.core.status import Status
from jaxmm.majorizers import gauss_newton
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit, result
from jaxmm.models._linear import Intercept
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, Tally, normal_log_likelihood, with_statistics
from jaxmm.relaxation.augmentation import augment
from jaxmm.relaxation.blocks import blocks

_NOISE_POWER = 0.75  # of eps: a smaller singular value is rounding, and must not decide a volume

Design = Callable[[PyTree], Array]

_MOVES = (0.3, -0.3, 0.01, 1e-4)  # of the parameters, for their size; the small ones suit a location far from zero
_LEAST_MOVE = 0.1  # of the largest parameter, for one that is 0
_RUN_OFF = 10  # times the largest entry of the start
_MERGED_POWER = 0.2  # of eps: the share of the volume below which columns have merged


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
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> SeparableFit:
    """Minimize ``Σ weights * (y - design(parameters) @ coef)²``.

    A Gauss-Newton step on the parameters alternates with a regression for the coefficients. The step is on the
    residuals of that regression, as in variable projection. A run in which columns of the design become equal, while
    their coefficients diverge, ends as ``NO_MINIMUM``. So does one in which a parameter grows until it no longer
    affects the fit.

    Args:
        design: A function from a pytree of parameters to a matrix with a row for each observation.
        y: The response; NaN marks a missing one.
        weights: A weight for each observation.
        init: An earlier fit, or starting values of the parameters.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``SeparableFit``.

    References:
        Golub and Pereyra (1973).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> t = jnp.arange(5.0)
        >>> y = 3 * jnp.exp(-t / 2)
        >>> fit = jaxmm.models.separable_least_squares(lambda k: jnp.exp(k * t)[:, None], y, init=-1.0)
        >>> print(fit.parameters.round(3), fit.coef.round(3))
        -0.5 [3.]
    """
    if not callable(design):
        raise ValueError("design must be a function from the nonlinear parameters to a matrix")
    return _separable(y, weights, init, design=design, starts=starts, key=key, options=options)


def _have_merged(design: Callable[[PyTree], Array], parameters: PyTree) -> Array:
    """Do the columns span far less volume here than nearby? Columns that are always alike do not count."""
    eps = tree.eps(parameters)

    def log_volume(share: Array) -> Array:
        noise = tree.pseudo_random(parameters, 0)
        size = _LEAST_MOVE * tree.largest(parameters)
        columns = design(jax.tree.map(lambda p, s: p + share * s * (jnp.abs(p) + size), parameters, noise))
        units = jnp.nan_to_num(safe_divide(columns, column_lengths(columns)))
        return jnp.log(jnp.maximum(lapack.svd(units)[1], eps**_NOISE_POWER)).sum()

    volumes = jax.lax.stop_gradient(jax.lax.map(log_volume, jnp.array((0, *_MOVES), tree.dtype(parameters))))
    return volumes[0] < volumes[1:].max() + _MERGED_POWER * math.log(eps)


def _are_idle(design: Callable[[PyTree], Array], parameters: PyTree) -> Array:
    """Tell for each parameter whether a change by its own size would turn no column."""
    z, unravel = ravel_pytree(jax.lax.stop_gradient(parameters))

    def directions(z: Array) -> Array:
        columns = design(unravel(z))
        return safe_divide(columns, column_lengths(columns))

    return jnp.all(jnp.abs(jax.jacfwd(directions)(z) * z) < tree.eps(z) ** _NOISE_POWER, axis=(0, 1))


def _weighted(design: Design, parameters: PyTree, y: Array, weights: Array) -> Array:
    matrix = as_design(design(parameters), "design(parameters)", y)
    return safe_sqrt(weights)[:, None] * jnp.where(weights[:, None] > 0, matrix, 0)


def _residuals(design: Design, x: dict[str, Any], y: Array, weights: Array) -> Array:
    return safe_sqrt(weights) * y - _weighted(design, x["parameters"], y, weights) @ x["coef"]


def _with_best_coef(design: Design, parameters: PyTree, y: Array, weights: Array) -> dict[str, Any]:
    regress = regression_matrix(_weighted(design, parameters, y, weights), jnp.ones_like(y))
    return {"parameters": parameters, "coef": regress @ (safe_sqrt(weights) * y)}


def _predict_separable(fit: SeparableFit, new: Design) -> Array:
    if not callable(new):
        raise ValueError("new must be a function from the nonlinear parameters to the design of the new rows")
    return as_array(new(fit.parameters), "new(parameters)", ndim=2) @ fit.coef


@recipe("separable_least_squares")
def _variable_projection(design: Design) -> Algorithm:
    residuals = functools.partial(_residuals, design)

    def left_over(parameters: PyTree, x: dict[str, Any], y: Array, weights: Array) -> Array:
        return unexplained(_weighted(design, parameters, y, weights), safe_sqrt(weights) * y)

    def slopes(x: dict[str, Any], *args: Array) -> Array:
        z, unravel = ravel_pytree(x)
        return jax.jacfwd(lambda u: residuals(unravel(u), *args))(z)

    def symmetries(x: dict[str, Any], *args: Array) -> dict[str, Any]:
        return jax.vmap(ravel_pytree(x)[1])(flat_directions(slopes(x, *args)))

    def tally(fit: SeparableFit, y: Array, weights: Array) -> Tally:
        rank = linear.rank_of(slopes(fit.solution.x, y, weights))
        return Tally(jnp.count_nonzero(weights), rank, normal_log_likelihood(fit.loss, weights))

    def likelihood(checks: Checks, fit: SeparableFit, sandwich: bool, y: Array, weights: Array) -> Likelihood:
        return linear.least_squares(
            fit.solution.x, lambda x: residuals(x, y, weights), jnp.count_nonzero(weights), dict
        )

    rules: dict[Any, Any] = {
        "parameters": gauss_newton(left_over),
        "coef": lambda x, *args: _with_best_coef(design, x["parameters"], *args)["coef"],
    }
    sweep = blocks(lambda x, *args: jnp.sum(residuals(x, *args) ** 2), rules)
    algorithm = dataclasses.replace(sweep, symmetries=symmetries, project=unconstrained, space=spaces.real())
    return with_statistics(algorithm, Statistics(tally, likelihood, _predict_separable, ("parameters", "coef")))


@model()
def _separable(
    checks: Checks,
    y: Vector,
    weights: RowWeights,
    init: Annotated[PyTree, Start(None, as_any_parameters, fields="parameters")],
    *,
    design: Design,
) -> Prepared[SeparableFit]:
    first = jax.tree.map(lambda a: jnp.asarray(a, y.dtype), init)
    args = checks.regression(as_design(design(first), "design(init)", y), y, weights)[1:]
    still = jax.lax.stop_gradient(args)

    def has_merged(x: dict[str, Any]) -> Array:
        return _have_merged(lambda moved: _weighted(design, moved, *still), jax.lax.stop_gradient(x["parameters"]))

    def have_run_off(x: dict[str, Any]) -> Array:
        grown = jnp.abs(ravel_pytree(x["parameters"])[0]) > _RUN_OFF * jnp.abs(ravel_pytree(first)[0]).max()
        return grown & _are_idle(lambda moved: _weighted(design, moved, *still), x["parameters"]) & checks.valid

    def draw(key: Array) -> dict[str, Any]:
        return _with_best_coef(design, rescaled(key, first), *args)

    def finish(solution: Solution) -> Fields:
        merged = has_merged(solution.x) & checks.valid
        message = "columns of design merge, and their coefficients diverge; try other starts, or fewer terms"
        solution = overrule(checks, solution, merged, Status.NO_MINIMUM, message)
        message = "parameters {which} have grown until they no longer affect the fit; try other starts"
        solution = overrule(checks, solution, have_run_off(solution.x) & ~merged, Status.NO_MINIMUM, message)
        rows = jax.lax.stop_gradient(_weighted(design, solution.x["parameters"], *still))
        caution_collinear(checks, rows, left_free(regression_matrix(rows, jnp.ones_like(y)), rows) * ~merged)
        fitted = design(solution.x["parameters"]).astype(y.dtype) @ solution.x["coef"]
        return solution.x | {"solution": solution, "fitted": fitted}

    start = _with_best_coef(design, first, *args)
    return Prepared(SeparableFit, _variable_projection(design), start, args, finish, draw, is_spurious=has_merged)


def yates(
    design: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize ``Σ weights * (y - design @ coef)²`` by Yates's augmentation: fill in the gaps, and fit all cells.

    With the complete design orthonormal, the rate is the largest eigenvalue of the missing rows' cross product.

    Args:
        design: A row for every cell of the complete layout.
        y: The cell means; NaN marks an empty cell.
        weights: The cell counts.
        init: An earlier fit, or starting values of the coefficients.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``RegressionFit``.

    References:
        Yates (1933).

    Examples:
        >>> import jaxmm, numpy as np
        >>> design = [[1, 0, 0], [1, 0, 1], [1, 1, 0], [1, 1, 1]]
        >>> print(jaxmm.models.yates(design, [1, 2, 3, np.nan]).fitted.round(3))
        [1. 2. 3. 4.]
    """
    return _yates(design, y, weights, init, options=options)


def _yates_loss(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return weights @ (y - design @ coef) ** 2


def _filled(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    """Fill each cell up to the largest count with copies of its fit, and return the cell means."""
    return design @ coef + weights / jax.lax.stop_gradient(weights.max()) * (y - design @ coef)


def _fill_and_fit(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return balanced @ _filled(coef, design, y, weights, balanced)


def _augmented(coef: Array, fills: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return weights @ (y - design @ coef) ** 2 + (weights.max() - weights) @ (fills - design @ coef) ** 2


def _yates_symmetries(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return left_open(flat_directions(safe_sqrt(weights)[:, None] * design), balanced, design)


def _yates_tally(fit: RegressionFit, design: Array, y: Array, weights: Array, balanced: Array) -> Tally:
    rank = linear.rank_of(safe_sqrt(weights)[:, None] * design)
    return Tally(jnp.count_nonzero(weights), rank, normal_log_likelihood(fit.loss, weights))


def _yates_likelihood(
    checks: Checks, fit: RegressionFit, sandwich: bool, design: Array, y: Array, weights: Array, balanced: Array
) -> Likelihood:
    return linear.least_squares(
        fit.solution.x,
        lambda coef: safe_sqrt(weights) * (y - design @ coef),
        jnp.count_nonzero(weights),
        linear.coef_of(fit),
    )


@recipe("yates")
def _filling_in() -> Algorithm:
    algorithm = Algorithm(
        _yates_loss,
        _fill_and_fit,
        surrogate=augment(_augmented, lambda coef, design, *_: design @ coef).surrogate,
        minimizes=True,
        symmetries=_yates_symmetries,
        project=unconstrained,
        space=spaces.real(),
    )
    return with_statistics(algorithm, Statistics(_yates_tally, _yates_likelihood, linear.predict_linear))


@model(Intercept("y"))
def _yates(
    checks: Checks, design: Matrix, y: Vector, weights: RowWeights, init: Coefficients
) -> Prepared[RegressionFit]:
    checks.finite(design, "design")
    _, y, weights = checks.regression(design, y, weights)
    centred = centring(design)
    rows = centred.apply(checks.zeroed(design))
    balanced = regression_matrix(rows, jnp.ones_like(y))
    caution_collinear(checks, design, left_free(balanced, rows))
    with_means = jnp.where(weights > 0, y, weights @ y / weights.sum())
    start = balanced @ with_means if init is None else centred.to_new(init)
    return Prepared(RegressionFit, _filling_in(), start, (rows, y, weights, balanced), linear.finish(centred, rows))
