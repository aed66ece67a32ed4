"""Least squares problems that an extra block of variables makes easy."""

import dataclasses
import functools
import math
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
from jaxmm._numerics.inputs import as_array, as_design, as_like, as_parameters, as_weights
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide, regression_matrix, root, unexplained
from jaxmm._numerics.origins import Intercept
from jaxmm._numerics.tree import PyTree
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Status
from jaxmm.core.starts import rescaled, run_from_starts
from jaxmm.majorizers import gauss_newton
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit, assemble, result
from jaxmm.models._statistics import Statistics, Tally, normal_log_likelihood, with_statistics
from jaxmm.relaxation.augmentation import augment
from jaxmm.relaxation.blocks import blocks

_NOISE_POWER = 0.75  # of eps: a smaller singular value is rounding, and must not decide a volume

Design = Callable[[PyTree], Array]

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


@intake(y="rows", weights="rows", start="parameters")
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
    residuals of that regression, as in variable projection. A run in which columns of the design merge, while their
    coefficients run off, ends as ``NO_MINIMUM``.

    Args:
        design: A function from a pytree of parameters to a matrix with a row for each observation.
        y: The response; NaN marks a missing one.
        weights: One for each observation.
        init: A fit, or the first parameters.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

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
    y = as_array(y, "y", ndim=1)
    return _separable(
        design,
        y,
        as_weights(weights, y),
        as_parameters(init, "init"),
        as_options(options, accelerate="auto", starts=starts, key=key),
    )


def _have_merged(design: Callable[[PyTree], Array], parameters: PyTree) -> Array:
    """Do the columns span far less volume here than nearby? Columns that are always alike do not count."""
    eps = tree.eps(parameters)

    def log_volume(share: Array) -> Array:
        noise = tree.pseudo_random(parameters, 0)
        size = _LEAST_MOVE * tree.largest(parameters)
        columns = design(jax.tree.map(lambda p, s: p + share * s * (jnp.abs(p) + size), parameters, noise))
        units = jnp.nan_to_num(divide(columns, jnp.linalg.norm(columns, axis=0)))
        return jnp.log(jnp.maximum(lapack.svd(units)[1], eps**_NOISE_POWER)).sum()

    volumes = jax.lax.stop_gradient(jax.lax.map(log_volume, jnp.array((0, *_MOVES), tree.dtype(parameters))))
    return volumes[0] < volumes[1:].max() + _MERGED_POWER * math.log(eps)


def _weighted(design: Design, parameters: PyTree, y: Array, weights: Array) -> Array:
    matrix = as_design(design(parameters), "design(parameters)", y)
    return root(weights)[:, None] * jnp.where(weights[:, None] > 0, matrix, 0)


def _residuals(design: Design, x: dict[str, Any], y: Array, weights: Array) -> Array:
    return root(weights) * y - _weighted(design, x["parameters"], y, weights) @ x["coef"]


def _with_best_coef(design: Design, parameters: PyTree, y: Array, weights: Array) -> dict[str, Any]:
    regress = regression_matrix(_weighted(design, parameters, y, weights), jnp.ones_like(y))
    return {"parameters": parameters, "coef": regress @ (root(weights) * y)}


def _predict_separable(fit: SeparableFit, new: Design) -> Array:
    if not callable(new):
        raise ValueError("new must be a function from the nonlinear parameters to the design of the new rows")
    return as_array(new(fit.parameters), "new(parameters)", ndim=2) @ fit.coef


@recipe
def _variable_projection(design: Design) -> Algorithm:
    residuals = functools.partial(_residuals, design)

    def left_over(parameters: PyTree, x: dict[str, Any], y: Array, weights: Array) -> Array:
        return unexplained(_weighted(design, parameters, y, weights), root(weights) * y)

    def slopes(x: dict[str, Any], *args: Array) -> Array:
        z, unravel = ravel_pytree(x)
        return jax.jacfwd(lambda u: residuals(unravel(u), *args))(z)

    def symmetries(x: dict[str, Any], *args: Array) -> dict[str, Any]:
        return jax.vmap(ravel_pytree(x)[1])(flat_directions(slopes(x, *args)))

    def tally(fit: SeparableFit) -> Tally:
        rank = linear.rank_of(slopes(fit.solution.x, *fit.args))
        return Tally(jnp.count_nonzero(fit.args[1]), rank, normal_log_likelihood(fit.loss, fit.args[1]))

    def likelihood(checks: Checks, fit: SeparableFit, sandwich: bool) -> Likelihood:
        return linear.least_squares(
            fit.solution.x, lambda x: residuals(x, *fit.args), jnp.count_nonzero(fit.args[1]), dict
        )

    rules: dict[Any, Any] = {
        "parameters": gauss_newton(left_over),
        "coef": lambda x, *args: _with_best_coef(design, x["parameters"], *args)["coef"],
    }
    sweep = blocks(lambda x, *args: jnp.sum(residuals(x, *args) ** 2), rules)
    algorithm = dataclasses.replace(sweep, symmetries=symmetries, project=unconstrained)
    return with_statistics(algorithm, Statistics(tally, likelihood, _predict_separable, ("parameters", "coef")))


@checked
def _separable(
    checks: Checks, design: Any, y: Array, weights: Array | None, init: PyTree, options: Options
) -> SeparableFit:
    checks.finite(init, "init")
    first = jax.tree.map(lambda a: jnp.asarray(a, y.dtype), init)
    args = checks.regression(as_design(design(first), "design(init)", y), y, weights)[1:]
    still = jax.lax.stop_gradient(args)
    algorithm = _variable_projection(design)

    def has_merged(x: dict[str, Any]) -> Array:
        return _have_merged(lambda moved: _weighted(design, moved, *still), jax.lax.stop_gradient(x["parameters"]))

    def draw(key: Array) -> dict[str, Any]:
        return _with_best_coef(design, rescaled(key, first), *args)

    start = _with_best_coef(design, first, *args)
    solution = run_from_starts(checks, algorithm, options, start, args, draw, is_spurious=has_merged)
    merged = has_merged(solution.x) & checks.valid
    message = "columns of design merge, and their coefficients run off; try other starts, or fewer terms"
    solution = withhold(checks, solution, merged, Status.NO_MINIMUM, message)
    rows = jax.lax.stop_gradient(_weighted(design, solution.x["parameters"], *still))
    caution_collinear(checks, rows, left_free(regression_matrix(rows, jnp.ones_like(y)), rows) * ~merged)
    fitted = design(solution.x["parameters"]).astype(y.dtype) @ solution.x["coef"]
    return assemble(SeparableFit, checks, solution, algorithm, args, **solution.x, fitted=fitted)


@intake(Intercept("y"), design="rows columns", y="rows", weights="rows", init="columns", start="coef")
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
        init: A fit, or the first coefficients.
        **options: Keywords of ``jaxmm.solve``.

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
    y = as_array(y, "y", ndim=1)
    design = as_design(design, "design", y)
    start = as_like(init, "init", design[0])
    return _yates(design, y, as_weights(weights, y), start, as_options(options, accelerate="auto"))


def _yates_loss(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return weights @ (y - design @ coef) ** 2


def _filled(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    """Fill each cell up to the largest count with copies of its fit, and return the cell means."""
    return design @ coef + weights / jax.lax.stop_gradient(weights.max()) * (y - design @ coef)


def _fill_and_fit(coef: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return balanced @ _filled(coef, design, y, weights, balanced)


def _augmented(coef: Array, fills: Array, design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return weights @ (y - design @ coef) ** 2 + (weights.max() - weights) @ (fills - design @ coef) ** 2


def _observed_rows(design: Array, y: Array, weights: Array, balanced: Array) -> Array:
    return root(weights)[:, None] * design


def _yates_tally(fit: RegressionFit) -> Tally:
    weights = fit.args[2]
    rank = linear.rank_of(_observed_rows(*fit.args))
    return Tally(jnp.count_nonzero(weights), rank, normal_log_likelihood(fit.loss, weights))


def _yates_likelihood(checks: Checks, fit: RegressionFit, sandwich: bool) -> Likelihood:
    design, y, weights, _ = fit.args
    return linear.least_squares(
        fit.solution.x,
        lambda coef: root(weights) * (y - design @ coef),
        jnp.count_nonzero(weights),
        linear.coef_of(fit),
    )


@recipe
def _filling_in() -> Algorithm:
    algorithm = Algorithm(
        _yates_loss,
        _fill_and_fit,
        surrogate=augment(_augmented, lambda coef, design, *_: design @ coef).surrogate,
        minimizes=True,
        symmetries=lambda _, *args: left_open(flat_directions(_observed_rows(*args)), args[3], args[0]),
        project=unconstrained,
    )
    return with_statistics(algorithm, Statistics(_yates_tally, _yates_likelihood, linear.predict_linear))


@checked
def _yates(
    checks: Checks, design: Array, y: Array, weights: Array | None, init: Array | None, options: Options
) -> RegressionFit:
    checks.finite(design, "design")
    checks.finite(init, "init")
    _, y, weights = checks.regression(design, y, weights)
    centred = centring(design)
    rows = centred.apply(checks.zeroed(design))
    balanced = regression_matrix(rows, jnp.ones_like(y))
    caution_collinear(checks, design, left_free(balanced, rows))
    args = (rows, y, weights, balanced)
    with_means = jnp.where(weights > 0, y, weights @ y / weights.sum())
    solution = run(
        checks, _filling_in(), options, balanced @ with_means if init is None else centred.to_new(init), args
    )
    own = {"coef": centred.to_old(solution.x), "fitted": rows @ solution.x}
    return assemble(RegressionFit, checks, solution, _filling_in(), args, linear.kept(centred, solution.x), **own)
