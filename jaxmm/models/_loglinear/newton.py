"""Log-linear models with any design."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import lapack, tree
from jaxmm._numerics.checks import Checks, DataWarning, checked
from jaxmm._numerics.designs import caution_collinear, centring, completed, null_coordinates, undetermined
from jaxmm._numerics.inputs import as_array, as_design, as_like, as_weights
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import solve_regular
from jaxmm._numerics.minimize import step_length
from jaxmm._numerics.origins import Intercept
from jaxmm._numerics.tracing import when
from jaxmm._numerics.whitening import whitening
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Status
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit, assemble
from jaxmm.models._loglinear.deviance import deviance, saturated
from jaxmm.models._statistics import Statistics, Tally, with_statistics

_LEAST_COUNT = 0.5  # added to the counts for a start, so that a zero has a logarithm


@intake(
    Intercept(None), design="rows columns", counts="rows", offset="rows", weights="rows", init="columns", start="coef"
)
def loglinear(
    design: ArrayLike,
    counts: ArrayLike,
    *,
    offset: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize the deviance of ``counts ~ Poisson(exp(design @ coef + offset))``, by safeguarded Newton steps.

    If sampling zeros send coefficients to infinity, a ``DataWarning`` names the cells whose fit tends to 0, and the
    status is ``NO_MINIMUM``.

    Args:
        design: A row for each cell.
        counts: NaN marks a structural zero, whose fit is 0.
        offset: A known part of the logarithm of the mean, such as that of an exposure.
        weights: One for each cell, on its term of the deviance.
        init: A fit, or the first coefficients.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``RegressionFit``.

    References:
        Nelder and Wedderburn (1972).

    Examples:
        >>> import jaxmm, numpy as np
        >>> print(np.exp(jaxmm.models.loglinear([[1, 0], [1, 0], [1, 1]], [1, 3, 6]).coef).round(3))
        [2. 3.]
    """
    counts = as_array(counts, "counts", ndim=1)
    design = as_design(design, "design", counts)
    given = (as_weights(weights, counts), as_like(offset, "offset", counts), as_like(init, "init", design[0]))
    return _fit(design, counts, *given, as_options(options, accelerate="auto"))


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


def _symmetries(coef: Array, design: Array, *rest: Array) -> Array:
    return undetermined(design, rest[-1]).directions


def _tally(fit: RegressionFit) -> Tally:
    _, counts, weights, _, basis = fit.args
    return Tally(jnp.count_nonzero(weights), basis.any(axis=0).sum(), saturated(counts, weights) - fit.loss / 2)


def _likelihood(checks: Checks, fit: RegressionFit, sandwich: bool) -> Likelihood:
    design, *_, basis = fit.args
    coef = fit.solution.x
    everywhere = completed(design, basis)
    return Likelihood(
        estimate=jnp.zeros_like(coef),
        terms=lambda u: _terms(coef + basis @ u, *fit.args) / 2,
        fields=lambda u: linear.coef_of(fit)(coef + everywhere @ u),
        symmetries=null_coordinates(basis),
    )


def _predict(fit: RegressionFit, new: Any, offset: Any = None) -> Array:
    if offset is None and "offset" in fit._kept:
        raise ValueError("the fit has an offset, so give that of the new rows; offset=0 predicts rates")
    given = {"new": new, "offset": offset}
    linear.new_rows(given, {"offset": "rows"}, fit.column_labels, len(fit.coef))
    logs = linear.linear_predictor(fit, given["new"])
    if offset is not None:
        logs = logs + as_array(given["offset"], "offset", shape=logs.shape if np.ndim(offset) else ())
    return jnp.exp(logs)


@recipe
def _newton() -> Algorithm:
    algorithm = Algorithm(_loss, _update, symmetries=_symmetries, project=unconstrained)
    return with_statistics(algorithm, Statistics(_tally, _likelihood, _predict))


def _decide_a_direction(cells: Array, orthonormal: Array) -> Array:
    """Can the coefficients move so that only these cells change? If not, their fit is small but has a limit."""
    rows = jax.lax.stop_gradient(orthonormal) * cells[:, None]
    return lapack.eigvalsh(rows.T @ rows)[-1] > 1 - tree.eps(rows) ** 0.5


@checked
def _fit(
    checks: Checks,
    design: Array,
    counts: Array,
    weights: Array | None,
    offset: Array | None,
    init: Array | None,
    options: Options,
) -> RegressionFit:
    design, counts, weights = checks.regression(design, counts, weights, "counts")
    present = weights > 0
    known = jnp.where(present, 0 if offset is None else offset, 0).astype(counts.dtype)
    checks.non_negative(counts, "counts")
    checks.finite(known, "offset")
    checks.finite(init, "init")
    centred = centring(design, weights)
    rows = centred.apply(design)
    basis = whitening(rows)
    caution_collinear(checks, design, undetermined(rows, basis).shares)

    logs = jnp.log(checks.zeroed(counts) + _LEAST_COUNT) - known
    start = basis @ (logs @ (rows @ basis)) if init is None else centred.to_new(init)
    args = (rows, counts, weights, known, basis)
    solution = run(checks, _newton(), options, start, args)

    fitted = present * jnp.exp(rows @ solution.x + known)
    vanishing = present & (counts == 0) & (fitted < tree.eps(counts) ** 0.5 * counts.mean()) & checks.valid
    vanishing = when(vanishing.any(), lambda cells: cells & _decide_a_direction(cells, rows @ basis), vanishing)
    message = "the fit of cells {which} tends to 0, so some coefficients have no finite estimate"
    solution = withhold(checks, solution, vanishing, Status.NO_MINIMUM, message, DataWarning)
    kept = linear.kept(centred, solution.x) | ({} if offset is None else {"offset": None})
    return assemble(
        RegressionFit, checks, solution, _newton(), args, kept, coef=centred.to_old(solution.x), fitted=fitted
    )
