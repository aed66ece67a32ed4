"""The fixed part of a model, in units in which nothing cancels."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import regular_factor, safe_sqrt
from jaxmm._linalg.designs import Centring, caution_collinear, centring, completed, undetermined
from jaxmm._linalg.whitening import whitening
from jaxmm._runtime import tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm.models import _linear as linear
from jaxmm.models._statistics import Tally

EXACT_ULPS = 64  # residuals this small are the rounding of the data


@pickled_as("StandardDesign")
class Standard(NamedTuple):
    """An orthonormal design and the least squares residuals in units of their size, both times the weights' roots."""

    design: Array
    y: Array
    present: Array
    constant: Array  # the part of the loss that no parameter affects


class Units(NamedTuple):
    """The way back from the standard problem."""

    centred: Centring
    basis: Array
    everywhere: Array  # the basis, with directions that predict nothing where it has none
    offset: Array
    size: Array
    roots: Array  # of the weights

    def _centred_coef(self, standard: Array) -> Array:
        return self.basis @ (self.offset + self.size * standard)

    def coef(self, standard: Array) -> Array:
        return self.centred.to_old(self._centred_coef(standard))

    def mean(self, design: Array, standard: Array) -> Array:
        return self.centred.apply(design) @ self._centred_coef(standard)

    def kept(self, standard: Array) -> dict[str, Any]:
        return linear.kept(self.centred, self._centred_coef(standard), self.size * self.everywhere) | {
            "size": self.size
        }


def standardized(checks: Checks, design: Array, y: Array, weights: Array | None, reml: bool) -> tuple[Standard, Units]:
    design, y, weights = checks.regression(design, y, weights)
    roots = safe_sqrt(weights)
    present = (weights > 0).astype(y.dtype)
    centred = centring(design, weights)
    rows = roots[:, None] * centred.apply(design)
    y = roots * y
    basis = whitening(rows)
    caution_collinear(checks, design, undetermined(rows, basis).shares)
    offset = jax.lax.stop_gradient(y @ rows @ basis)
    residuals = y - rows @ basis @ offset
    size = jax.lax.stop_gradient(safe_sqrt(residuals @ residuals / present.sum()))
    exact = size <= EXACT_ULPS * tree.eps(y) * jnp.abs(y).max()
    checks.reject(exact, "design fits y exactly, which leaves no variance to split")

    used = basis.any(axis=0)
    everywhere = completed(rows, basis)
    count = present.sum() - reml * used.sum()
    constant = count * (math.log(2 * math.pi) / 2 + jnp.log(size)) - jnp.log(jnp.where(weights > 0, roots, 1)).sum()
    if reml:  # the restricted likelihood has the determinant of the design as it was given
        triangle = lapack.qr(jnp.where(used, basis, everywhere))[1]
        constant -= jnp.sum(jnp.log(jnp.abs(jnp.diagonal(triangle))), where=used)
    standard = Standard(rows @ basis, residuals / size, present, constant)
    return standard, Units(centred, basis, everywhere, offset, size, roots)


def half_log_determinant(normal: Array) -> Array:
    """A coordinate that predicts nothing does not count."""
    return jnp.log(jnp.diagonal(regular_factor(normal))).sum()


def tally(fit: Any, data: Standard, variances: int) -> Tally:
    return Tally(data.present.sum(), data.design.any(axis=0).sum() + variances, -fit.loss)
