"""What the models with a design share: the way back to their coefficients, predictions and least squares errors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._numerics.alignment import align
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import Centring, completed, null_coordinates
from jaxmm._numerics.frames import Labels
from jaxmm._numerics.inputs import as_array, as_values
from jaxmm._numerics.labels import Axes
from jaxmm._numerics.tracing import is_traced
from jaxmm._numerics.tree import PyTree
from jaxmm._numerics.whitening import whitening
from jaxmm.analysis.uncertainty import Likelihood


def kept(centred: Centring, coef: Array, basis: Array | None = None) -> dict[str, Array]:
    """Return what a fit keeps, given the ``coef`` of the centred design and the ``basis`` that its iterate is in."""
    basis = jnp.eye(len(coef), dtype=coef.dtype) if basis is None else basis
    return {"unit": centred.unit, "origin": centred.origin, "centred coef": coef, "basis": centred.to_old(basis)}


def new_rows(given: dict[str, Any], declared: dict[str, str], columns: Labels, width: int) -> None:
    """Align new data in place. The first argument is one row or several, with the fit's ``width`` and ``columns``."""
    axes = Axes()
    axes.order("columns", columns, "the fit")
    name = next(iter(given))
    align(given, {name: "rows columns | columns"} | declared, axes)
    given[name] = rows = as_values(given[name], name, complex_too=True)
    if rows.ndim not in (1, 2) or rows.shape[-1] != width:
        raise ValueError(f"{name} has shape {rows.shape}; it must have rows with the fit's {width} columns")


def linear_predictor(fit: Any, design: Any) -> Array:
    """``design`` has passed through ``new_rows``. Coefficients that were restored on the host are applied there."""
    if isinstance(fit.coef, np.ndarray) and not is_traced(design):
        return design @ fit.coef
    return _product(as_array(design, "new"), fit._kept)


@checked
def _product(checks: Checks, design: Array, known: dict[str, Array]) -> Array:
    checks.observed(design, None, "new")
    rows = Centring(known["unit"], known["origin"]).apply(jnp.atleast_2d(design))
    return checks.blank(rows @ known["centred coef"]).reshape(design.shape[:-1])


def predict_linear(fit: Any, new: Any) -> Array:
    given = {"new": new}
    new_rows(given, {}, fit.column_labels, len(fit.coef))
    return linear_predictor(fit, given["new"])


def coef_of(fit: Any) -> Callable[[Array], dict[str, Array]]:
    return lambda x: {"coef": fit._kept["basis"] @ x}


def rank_of(rows: Array) -> Array:
    return whitening(rows).any(axis=0).sum()


def least_squares(
    estimate: PyTree, residuals: Callable[[PyTree], Array], count: Array, fields: Callable[[PyTree], dict[str, PyTree]]
) -> Likelihood:
    """Linearize ``count`` residuals that are independent and of one variance, in a basis that makes them well posed."""
    z, unravel = ravel_pytree(estimate)
    errors = residuals(estimate)
    slopes = jax.jacfwd(lambda u: residuals(unravel(u)))(z)
    basis = whitening(slopes)
    whitened = slopes @ basis
    everywhere = completed(slopes, basis)
    return Likelihood(
        estimate=jnp.zeros_like(z),
        terms=lambda u: (errors + whitened @ u) ** 2 / 2,
        fields=lambda u: fields(unravel(z + everywhere @ u)),
        symmetries=null_coordinates(basis),
        dispersion=errors @ errors / jnp.maximum(count - basis.any(axis=0).sum(), 0),
    )
