"""Canonical correlation."""

import dataclasses
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import caution_collinear, undetermined
from jaxmm._numerics.inputs import as_array, as_count, as_design, as_weights
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import inverse_root, root
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.spectral import polar, positive_signs, svd
from jaxmm._numerics.whitening import whitening
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.symmetries import rotations
from jaxmm.majorizers import tangential
from jaxmm.models._fit import Fit, assemble, result

_TRACE_POWER = 0.6  # of eps: above the rounding of the step, and too small to slow it


@result
class CanonicalFit(Fit):
    """The result of ``canonical_correlation``. ``loss`` is the sum of one minus the squared correlations.

    Attributes:
        correlations: The canonical correlations, falling.
        x_coef: What turns the centred ``x`` into its canonical variables, which have variance 1.
        y_coef: Likewise for ``y``.
    """

    correlations: Array
    x_coef: Array
    y_coef: Array


@intake(Shift("x"), Shift("y"), x="rows columns", y="rows _", weights="rows", start="y_coef")
def canonical_correlation(
    x: ArrayLike,
    y: ArrayLike,
    *,
    ndim: int = 1,
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> CanonicalFit:
    """Minimize ``|XA - YB|²`` for the centred tables by alternating least squares, normalizing one side at a time.

    Args:
        x: A table. Collinear columns share their weight, and a row with a NaN is missing.
        y: Another, with the same rows.
        ndim: The number of pairs of canonical variables.
        weights: One for each row.
        init: A fit, or its ``y_coef``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``CanonicalFit``.

    References:
        Hotelling (1936); Van der Burg and De Leeuw (1983).

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.canonical_correlation([[1], [2], [3], [4]], [[1], [3], [2], [4]])
        >>> print(fit.correlations.round(3))
        [0.8]
    """
    x = as_array(x, "x", ndim=2)
    y = as_design(y, "y", x)
    ndim = as_count(ndim, "ndim", 1, min(x.shape[1], y.shape[1]))
    start = None if init is None else as_array(init, "init", shape=(y.shape[1], ndim), dtype=y.dtype)
    return _canonical(x, y, as_weights(weights, x[:, 0]), start, as_options(options, accelerate="auto"), ndim=ndim)


def _unexplained(b: Array, cross: Array) -> Array:
    return b.shape[1] - jnp.sum((cross @ b) ** 2)


def _there_and_back(b: Array, cross: Array) -> Array:
    # The trace of b keeps a direction without any correlation where it is.
    return polar(cross.T @ (cross @ b) + tree.eps(b) ** _TRACE_POWER * b)


@recipe
def _alternating() -> Algorithm:
    algorithm = tangential(_unexplained, _there_and_back)
    return dataclasses.replace(algorithm, symmetries=lambda b, _: rotations(b), project=lambda b, _: polar(b))


def canonical_axes(x_basis: Array, y_basis: Array, cross: Array, b: Array) -> dict[str, Array]:
    """Return the fields of a canonical analysis, from whitening bases and an optimal orthonormal ``b``."""
    a, correlations, turn = svd(cross @ b)
    signs = positive_signs(x_basis @ a)
    return {"correlations": correlations, "x_coef": x_basis @ a * signs, "y_coef": y_basis @ b @ turn * signs}


def _orthonormal(checks: Checks, table: Array, shares: Array, name: str, ndim: int) -> tuple[Array, Array]:
    """Return the centred and weighted table, and the basis that makes it orthonormal."""
    table = jnp.where(shares > 0, table, 0)
    centred = root(shares) * (table - jnp.sum(shares * table, axis=0))
    checks.varying(jnp.linalg.norm(centred, axis=0), jnp.abs(table).max(axis=0), name)
    basis = whitening(centred)
    caution_collinear(checks, table, undetermined(centred, basis).shares, name)
    checks.reject(jnp.sum(basis.any(axis=0)) < ndim, f"ndim exceeds the rank of {name}")
    # The second factor is the identity in value, and carries the derivative that the constant one lacks.
    return centred, basis @ inverse_root((centred @ basis).T @ (centred @ basis))


@checked
def _canonical(
    checks: Checks, x: Array, y: Array, weights: Array | None, init: Array | None, options: Options, *, ndim: int
) -> CanonicalFit:
    checks.finite(init, "init")
    weights = checks.rows(y, checks.rows(x, weights, "x")[1], "y")[1]
    shares = weights[:, None] / weights.sum()
    x, x_basis = _orthonormal(checks, x, shares, "x", ndim)
    y, y_basis = _orthonormal(checks, y, shares, "y", ndim)
    cross = (x @ x_basis).T @ (y @ y_basis)
    if init is None:
        start = tree.pseudo_random(cross.T[:, :ndim], 0) * y_basis.any(axis=0)[:, None]
    else:
        start = (y @ y_basis).T @ (y @ checks.zeroed(init))
    solution = run(checks, _alternating(), options, polar(start), (cross,))
    own = canonical_axes(x_basis, y_basis, cross, solution.x)
    return assemble(CanonicalFit, checks, solution, _alternating(), (cross,), **own)
