"""Log-linear models with any design."""

from typing import Annotated, Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks, DataWarning
from jaxmm._data.declarations import Coefficients, Data, Matrix, RowWeights, Vector
from jaxmm._data.inputs import as_array, one_of
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import column_peaks, solve_regular
from jaxmm._linalg.designs import caution_collinear, centring, completed, null_coordinates, undetermined
from jaxmm._linalg.whitening import whitening
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import when
from jaxmm._solvers.minimize import argmin, step_length
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.algorithm import Algorithm, Map, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution
from jaxmm.core.status import Status
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit
from jaxmm.models._linear import Intercept
from jaxmm.models._loglinear.deviance import deviance, saturated
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, Tally, with_statistics
from jaxmm.relaxation.orders import sweep

_LEAST_COUNT = 0.5  # added to the counts for a start, so that a zero has a logarithm


def loglinear(
    design: ArrayLike,
    counts: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    method: str = "newton",
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize the deviance of ``counts ~ Poisson(exp(design @ coef + offset))``, which is Poisson regression.

    If sampling zeros send coefficients to infinity, a ``DataWarning`` names the cells whose fit tends to 0, and the
    status is ``NO_MINIMUM``.

    Args:
        design: The model matrix, with a row for each count. Include a column of ones for an intercept.
        counts: The count of each cell. NaN marks a structural zero, whose fit is 0.
        offset: A known part of the logarithm of the mean, such as that of an exposure.
        weights: A weight for each cell, which multiplies its term of the deviance.
        method: ``"newton"`` takes Newton steps, halved until the deviance falls. ``"coordinates"`` gives each
            coefficient in turn its best value, which for a design of 0 and 1 is iterative proportional fitting. It
            takes many more steps if the columns are correlated.
        init: An earlier fit, or starting values of the coefficients.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``RegressionFit``.

    References:
        Nelder and Wedderburn (1972); De Leeuw, *Block Relaxation Methods in Statistics*, "Loglinear Models".

    Examples:
        >>> import jaxmm, numpy as np
        >>> print(np.exp(jaxmm.models.loglinear([[1, 0], [1, 0], [1, 1]], [1, 3, 6]).coef).round(3))
        [2. 3.]
    """
    by_coordinates = one_of(method, "method", ("newton", "coordinates")) == "coordinates"
    return _fit(design, counts, weights, offset, init, by_coordinates=by_coordinates, options=options)


def _terms(coef: Array, design: Array, counts: Array, weights: Array, offset: Array, basis: Array) -> Array:
    logs = design @ coef + offset
    return weights * deviance(counts, jnp.exp(logs), logs)


def _loss(coef: Array, *args: Array) -> Array:
    return _terms(coef, *args).sum()


def _update(coef: Array, design: Array, counts: Array, weights: Array, offset: Array, basis: Array) -> Array:
    """Solve in a basis that makes the design orthonormal, and halve the step until the deviance falls."""
    means = jnp.exp(design @ coef + offset)
    whitened = design @ basis
    move = basis @ solve_regular((whitened.T * (weights * means)) @ whitened, (weights * (counts - means)) @ whitened)
    return coef + step_length(lambda c: _loss(c, design, counts, weights, offset, basis), coef, move) * move


def _coordinate_sweep(coef: Array, design: Array, counts: Array, weights: Array, offset: Array, basis: Array) -> Array:
    """Solve each likelihood equation in turn. For a column of integers it is a polynomial with one positive root."""
    peaks = column_peaks(design)

    def move(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        coef, logs = state
        column = design[:, j] / peaks[j]
        means = jnp.exp(logs)

        def change(t: Array) -> Array:
            """In half the deviance. A column of zeros is held still."""
            along = weights @ (means * jnp.expm1(t[0] * column) - counts * t[0] * column)
            return along + jnp.where(column.any(), 0, t[0] ** 2)

        (best,) = argmin(change, jnp.zeros(1, coef.dtype))
        return coef.at[j].add(best / peaks[j]), logs + best * column

    return sweep(move, len(coef), "cyclic", None, jnp.sum, (coef, design @ coef + offset))[0]


def _symmetries(coef: Array, design: Array, counts: Array, weights: Array, offset: Array, basis: Array) -> Array:
    return undetermined(design, basis).directions


def _tally(fit: RegressionFit, design: Array, counts: Array, weights: Array, offset: Array, basis: Array) -> Tally:
    return Tally(jnp.count_nonzero(weights), basis.any(axis=0).sum(), saturated(counts, weights) - fit.loss / 2)


def _likelihood(
    checks: Checks,
    fit: RegressionFit,
    sandwich: bool,
    design: Array,
    counts: Array,
    weights: Array,
    offset: Array,
    basis: Array,
) -> Likelihood:
    coef = fit.solution.x
    everywhere = completed(design, basis)
    return Likelihood(
        estimate=jnp.zeros_like(coef),
        terms=lambda u: _terms(coef + basis @ u, design, counts, weights, offset, basis) / 2,
        fields=lambda u: linear.coef_of(fit)(coef + everywhere @ u),
        symmetries=null_coordinates(basis),
    )


def _predict(fit: RegressionFit, new: Any, offset: Any = None) -> Array:
    if offset is None and "offset" in fit._kept:
        raise ValueError("the fit has an offset, so give that of the new rows; offset=0 predicts rates")
    given = {"new": new, "offset": offset}
    linear.new_rows(given, {"offset": Data("rows")}, fit.column_labels, len(fit.coef))
    logs = linear.linear_predictor(fit, given["new"])
    if offset is not None:
        logs = logs + as_array(given["offset"], "offset", shape=logs.shape if np.ndim(offset) else ())
    return jnp.exp(logs)


def _by(update: Map) -> Algorithm:
    algorithm = Algorithm(_loss, update, symmetries=_symmetries, project=unconstrained)
    return with_statistics(algorithm, Statistics(_tally, _likelihood, _predict))


@recipe("loglinear")
def _newton() -> Algorithm:
    return _by(_update)


@recipe("loglinear_coordinates")
def _coordinates() -> Algorithm:
    return _by(_coordinate_sweep)


def _decide_a_direction(cells: Array, orthonormal: Array) -> Array:
    """Can the coefficients move so that only these cells change? If not, their fit is small but has a limit."""
    rows = jax.lax.stop_gradient(orthonormal) * cells[:, None]
    return lapack.eigvalsh(rows.T @ rows)[-1] > 1 - tree.eps(rows) ** 0.5


@model(Intercept(None))
def _fit(
    checks: Checks,
    design: Matrix,
    counts: Vector,
    weights: RowWeights,
    offset: Annotated[Any, Data("rows", optional=True)],
    init: Coefficients,
    *,
    by_coordinates: bool,
) -> Prepared[RegressionFit]:
    design, counts, weights = checks.regression(design, counts, weights, "counts")
    present = weights > 0
    known = jnp.where(present, 0 if offset is None else offset, 0).astype(counts.dtype)
    checks.non_negative(counts, "counts")
    checks.finite(known, "offset")
    centred = centring(design, weights)
    rows = centred.apply(design)
    basis = whitening(rows)
    caution_collinear(checks, design, undetermined(rows, basis).shares)

    logs = jnp.log(checks.zeroed(counts) + _LEAST_COUNT) - known
    start = basis @ (logs @ (rows @ basis)) if init is None else centred.to_new(init)

    def finish(solution: Solution) -> Fields:
        fitted = present * jnp.exp(rows @ solution.x + known)
        vanishing = present & (counts == 0) & (fitted < tree.eps(counts) ** 0.5 * counts.mean()) & checks.valid
        vanishing = when(vanishing.any(), lambda cells: cells & _decide_a_direction(cells, rows @ basis), vanishing)
        message = "the fit of cells {rows} tends to 0, so some coefficients have no finite estimate"
        solution = overrule(checks, solution, vanishing, Status.NO_MINIMUM, message, DataWarning)
        kept = linear.kept(centred, solution.x) | ({} if offset is None else {"offset": None})
        return {"solution": solution, "coef": centred.to_old(solution.x), "fitted": fitted, "_kept": kept}

    algorithm = _coordinates() if by_coordinates else _newton()
    return Prepared(RegressionFit, algorithm, start, (rows, counts, weights, known, basis), finish)
