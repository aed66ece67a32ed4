"""The result of a generalized low-rank fit."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data import frames
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._generalized.families import FAMILIES
from jaxmm.models._generalized.scoring import score_rows
from jaxmm.models._generalized.table import at_cells
from jaxmm.models._lowrank.cells import as_lines, fitted_cells
from jaxmm.models._lowrank.fit import as_pair
from jaxmm.models._rotation.fit import Components, _Rotatable
from jaxmm.models._tables import FieldAxes


@result
class GeneralizedLowRankFit(_Rotatable, Fit):
    """The result of ``generalized_lowrank``.

    Its linear predictor is ``scores @ loadings.T + mean``, plus any row effects and offset.

    Attributes:
        fitted: The expected counts, probabilities or values, missing cells included. For sparse input it is a vector:
            the fit of each stored cell, in the order of the input's ``data``.
        scores: Orthogonal columns, whose lengths are the ``singular_values``, largest first.
        loadings: Orthonormal columns, each with its largest entry positive.
        mean: The column effects, on the scale of the predictor; 0 without centring.
        row_effects: The constant of each row, or ``None``. With centring they add up to 0.
        deviance: The loss without its penalty; for ``"logistic"`` and ``"huber"`` twice that.
        degrees_of_freedom: The number of observed cells minus the number of free parameters.
        dispersion: The dispersion of the ``"negative_binomial"`` loss, as given or estimated; otherwise ``None``.
        threshold: The threshold of the ``"huber"`` loss, as given or estimated; otherwise ``None``.
        loss_name: The ``loss`` that was asked for.
    """

    fitted: Array
    scores: Array
    loadings: Array = estimate()
    mean: Array
    row_effects: Array | None
    deviance: Array
    degrees_of_freedom: Array
    dispersion: Array | None
    threshold: Array | None
    loss_name: str = dataclasses.field(metadata={"static": True})

    _axes: ClassVar[FieldAxes] = {"fitted": "cells | rows columns", "dispersion": "columns", "threshold": "columns"}

    @property
    def singular_values(self) -> Array:
        """The singular values of ``scores @ loadings.T``."""
        return jnp.linalg.norm(self.scores, axis=-2)

    def _components(self) -> Components:
        """Scores get a variance of 1. The variance that they share out is that of ``scores @ loadings.T``."""
        sizes = self.singular_values / max(len(self.scores) - 1, 1) ** 0.5
        return Components(self.loadings, self.scores, sizes, jnp.ones((), sizes.dtype))

    def transform(self, x: Any, weights: Any = None, *, offset: Any = None, absent_weight: Any = None) -> Array:
        """Return the scores of new rows, which may be incomplete or sparse, under the fit's loss and ridge.

        If the fit had an offset by row or by cell, pass the ``offset`` of the new rows. Otherwise the fit's offset is
        used. Sparse rows get the ``absent_weight`` of a sparse fit by default.
        """
        if self.status.ndim:
            raise ValueError("this is a batch of fits; call transform inside the function that you pass to jaxmm.batch")
        if offset is None:
            offset = self._kept["offset"]
            if len(offset) > 1:
                raise ValueError("the fit has an offset that differs by row; pass the offset of the new rows")
        if absent_weight is None and frames.is_sparse(x):
            absent_weight = self._kept["absent_weight"]
        return score_rows(self, x, weights, offset, absent_weight)

    def predict(self, rows: Any, columns: Any, *, by: str | None = None) -> Array:
        """Return the fit of the cells ``[rows, columns]``, on the scale of the data, as ``LowRankFit.predict`` does."""
        i, _ = as_lines(rows, self.row_labels, self.scores.shape[-2], by, "rows")
        j, _ = as_lines(columns, self.column_labels, self.loadings.shape[-2], by, "columns")
        if self.status.ndim:
            return jax.vmap(lambda member: member.predict(i, j))(self)
        product = fitted_cells(*as_pair(self.scores, self.loadings, self.mean, self.row_effects), i, j)
        return FAMILIES[self.loss_name].mean(product + at_cells(jnp.asarray(self._kept["offset"]), i, j))

    def _observations(self) -> Any:
        (data,) = self.args
        return np.sum(np.asarray(data.layout.counts[0]), dtype=np.int64)
