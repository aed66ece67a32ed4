"""What the models with a design share: the way back to their coefficients, predictions and least squares errors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._data.alignment import align
from jaxmm._data.checks import Checks, checked
from jaxmm._data.declarations import Arguments, Data, Declared
from jaxmm._data.frames import Labels
from jaxmm._data.inputs import as_array, as_values
from jaxmm._data.labels import Axes
from jaxmm._data.origins import Restore, intercept_shift, is_wide, origins, plus
from jaxmm._linalg.designs import Centring, completed, null_coordinates
from jaxmm._linalg.whitening import whitening
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.solution import Solution


def kept(centred: Centring, coef: Array, basis: Array | None = None) -> dict[str, Array]:
    """Return what a fit keeps, given the ``coef`` of the centred design and the ``basis`` that its iterate is in."""
    basis = jnp.eye(len(coef), dtype=coef.dtype) if basis is None else basis
    return {"unit": centred.unit, "origin": centred.origin, "centred coef": coef, "basis": centred.to_old(basis)}


def finish(centred: Centring, rows: Array, **also_kept: Array) -> Callable[[Solution], dict[str, Any]]:
    """Return the ``finish`` of a model whose iterate is the coefficients of the centred ``rows``."""
    return lambda s: {"coef": centred.to_old(s.x), "fitted": rows @ s.x, "_kept": kept(centred, s.x) | also_kept}


@dataclasses.dataclass(frozen=True)
class Intercept:
    """The centring of a linear model on the host. A constant column of ``design`` takes up the shifts of the others."""

    response: str | None  # the argument that the predictions are on the scale of, if any
    only_if: Callable[[Arguments, int], bool] = lambda *_: True  # given the constant column

    def __call__(self, given: Arguments) -> Restore | None:
        y: Any = None if self.response is None else given.get(self.response)
        level = origins(y) if is_wide(y) and y.ndim == 1 and y.size else 0
        shift = intercept_shift(given["design"], always=bool(level))
        if shift is None or not self.only_if(given, shift.constant):
            return None
        origin, unit, _ = shift
        given["design"] = given["design"] - origin
        if level:
            given[self.response or ""] = y - level
        if given["init"] is not None and not is_traced(given["init"]) and np.shape(given["init"]) == origin.shape:
            start = np.asarray(given["init"], float)
            given["init"] = start + unit * (origin @ start - level)
        return functools.partial(_restored, origin, unit, level)


def _restored(origin: np.ndarray, unit: np.ndarray, level: Any, fit: Any) -> Any:
    coef = plus(fit.coef, unit * level)
    coef = coef - unit.astype(coef.dtype) * (coef @ origin.astype(coef.dtype))
    origin, unit = (part.astype(np.float32) for part in (origin, unit))
    known = fit._kept | {
        "origin": fit._kept["origin"] + origin,
        "centred coef": fit._kept["centred coef"] + unit * np.float32(level),
        "basis": fit._kept["basis"] - unit[:, None] * (origin @ fit._kept["basis"]),
    }
    return dataclasses.replace(fit, coef=coef, fitted=plus(fit.fitted, level) if level else fit.fitted, _kept=known)


def new_rows(given: dict[str, Any], others: Declared, columns: Labels, width: int) -> None:
    """Align new data in place. The first argument is one row or several, with the fit's ``width`` and ``columns``."""
    axes = Axes()
    axes.order("columns", columns, "the fit")
    name = next(iter(given))
    align(given, {name: Data("rows columns | columns"), **others}, axes)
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
