"""Emission tomography."""

import dataclasses
from typing import Annotated, Any, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks, checked
from jaxmm._data.declarations import Coefficients, Data, RowWeights, Vector
from jaxmm._data.frames import is_sparse
from jaxmm._data.sparse.long_table import SparseTable, in_columns
from jaxmm._data.sparse.stored import Stored, as_stored, read, reject_duplicates, reject_negative
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.designs import Centring, flat_directions
from jaxmm._linalg.sparse import Sparse
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.majorizers import jensen
from jaxmm.majorizers._majorize import majorize
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit
from jaxmm.models._loglinear.deviance import deviance, saturated
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, Tally, with_statistics

_BOUNDARY_POWER = 0.4  # of eps: a smaller intensity, for the largest, is on its way to 0
_LEAST_START = 1e-10  # of the usual start: a multiplicative step cannot leave 0


def tomography(
    design: Any,
    counts: ArrayLike,
    *,
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> RegressionFit:
    """Minimize the deviance of ``counts ~ Poisson(design @ coef)`` over ``coef >= 0``.

    Jensen's inequality separates the intensities, which gives the EM algorithm.

    Args:
        design: A non-negative matrix with a row for each count and a column for each intensity, such as a pixel. It
            may be a sparse matrix, whose absent cells are zeros.
        counts: The observed counts. NaN marks a missing one.
        weights: A weight for each count, which multiplies its term of the deviance.
        init: A fit, or the first intensities.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``RegressionFit``.

    References:
        Shepp and Vardi (1982).

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.models.tomography([[1, 0], [1, 1]], [2, 5]).coef.round(3))
        [2. 3.]
    """
    return _fit(design, counts, weights, init, options=options)


def _terms(means: Array, design: Any, counts: Array) -> Array:
    return deviance(counts, means, jnp.log(jnp.where(counts > 0, means, 1)))


def _emission_deviance(coef: Array, design: Any, counts: Array) -> Array:
    return _terms(design @ coef, design, counts).sum()


def _emission_step(coef: Array, design: Any, counts: Array) -> Array:
    return coef * safe_divide(safe_divide(counts, design @ coef) @ design, design.sum(axis=0))


def _symmetries(coef: Array, design: Array, counts: Array) -> Array:
    """Intensities that are not on the boundary can trade what no ray tells apart."""
    totals = coef * design.sum(axis=0)
    inside = totals > tree.eps(coef) ** _BOUNDARY_POWER * totals.max()
    return flat_directions(design * inside) * inside


def _tally(fit: RegressionFit, design: Array, counts: Array) -> Tally:
    return Tally(fit._kept["cells"], linear.rank_of(design), fit._kept["saturated"] - fit.loss / 2)


def _on_orthant(algorithm: Algorithm) -> Algorithm:
    """Many intensities end at 0, so they are not measured on a log scale."""
    return dataclasses.replace(algorithm, space=spaces.box(0, float("inf")), project=unconstrained)


@recipe("tomography")
def _em() -> Algorithm:
    separated = jensen(_terms, lambda design, _: design, _emission_step, positive=True)
    algorithm = _on_orthant(dataclasses.replace(separated, symmetries=_symmetries))
    return with_statistics(algorithm, Statistics(_tally, predict=_predict))


def _sparse_surrogate(coef: Array, old: Array, design: Sparse, counts: Array) -> Array:
    """Jensen's inequality bounds -log Σ a x by -Σ π log(a x / π), with π = a y / Σ a y. The π are not formed."""
    logs = jnp.log(jnp.where(old > 0, safe_divide(coef, old), 1))
    totals = design.sum(axis=0)
    return _emission_deviance(old, design, counts) + 2 * totals @ (
        coef - old - _emission_step(old, design, counts) * logs
    )


def _sparse_objective(coef: Array, design: Sparse, counts: Array) -> Array:
    return _emission_deviance(coef, design, counts) + jnp.where(jnp.any(coef < 0), jnp.inf, 0)


def _predict(fit: RegressionFit, new: Any) -> Array:
    if not is_sparse(new):
        return linear.predict_linear(fit, new)
    if isinstance(new, SparseTable):
        new = (new if fit.column_labels is None else in_columns(new, fit.column_labels, "new")).values
    rays = as_stored(read(new, "new"), "new", fit.coef.dtype)
    if rays.shape[1] != len(fit.coef):
        raise ValueError(f"new has shape {rays.shape}; it must have rows with the fit's {len(fit.coef)} columns")
    return _sparse_prediction(rays, fit.coef)


@checked
def _sparse_prediction(checks: Checks, rays: Stored, coef: Array) -> Array:
    return checks.blank(Sparse.of(rays.pattern, _entries(checks, rays, "new")) @ coef)


@recipe("sparse_tomography")
def _sparse_em() -> Algorithm:
    """Neither the design's rank nor its null space is sought, so there is no count of parameters and no symmetry."""
    algorithm = _on_orthant(majorize(_sparse_objective, _sparse_surrogate, _emission_step))
    return with_statistics(algorithm, Statistics(predict=_predict))


def _entries(checks: Checks, design: Stored, name: str) -> Array:
    reject_duplicates(checks, design, name)
    entries = jnp.where(design.pattern.is_cell, design.arranged(design.values), 0)
    reject_negative(checks, design.pattern, entries, name)
    return entries


def _checked(
    checks: Checks, design: Array | Stored, counts: Array, weights: Array | None
) -> tuple[Any, Any, Array, Array]:
    """Return the design, the same with its rows weighted, the counts and the weights."""
    if not isinstance(design, Stored):
        design, counts, weights = checks.regression(design, counts, weights, "counts")
        checks.non_negative(design, "design")
        return design, weights[:, None] * design, counts, weights
    _, counts, weights = checks.regression(jnp.zeros_like(counts)[:, None], counts, weights, "counts")
    pattern = design.pattern
    entries = _entries(checks, design, "design")
    return Sparse.of(pattern, entries), Sparse.of(pattern, entries * pattern.at_rows(weights)), counts, weights


@model()
def _fit(
    checks: Checks,
    design: Annotated[Array | Stored, Data("rows columns", sparse=True)],
    counts: Vector,
    weights: RowWeights,
    init: Coefficients,
) -> Prepared[RegressionFit]:
    rays, weighted, counts, weights = _checked(checks, design, counts, weights)
    checks.non_negative(counts, "counts")
    checks.reject((counts > 0) & (rays.sum(axis=1) == 0), "counts{at} is positive but its row of design is 0")
    totals = weights * counts  # a term of the deviance scales with its count and mean
    start = safe_divide(totals.sum() / rays.shape[1], weighted.sum(axis=0))  # each column explains an equal share
    if init is not None:
        checks.non_negative(init, "init")
        start = jnp.maximum(init, _LEAST_START * start)

    def finish(solution: Solution) -> Fields:
        kept = linear.kept(Centring(0 * start, 0 * start), solution.x)
        del kept["basis"]
        kept |= {"saturated": saturated(counts, weights), "cells": jnp.count_nonzero(weights)}
        return {"coef": solution.x, "fitted": rays @ solution.x, "_kept": kept}

    algorithm = _sparse_em() if isinstance(design, Stored) else _em()
    return Prepared(RegressionFit, algorithm, start, (weighted, totals), finish)
