"""Canonical correlation."""

import dataclasses
from typing import Annotated, Any, ClassVar, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data, Matrix, RowWeights, Start
from jaxmm._data.inputs import as_count
from jaxmm._data.origins import Shift
from jaxmm._linalg.dense import inverse_root, safe_sqrt
from jaxmm._linalg.designs import caution_collinear, undetermined
from jaxmm._linalg.spectral import polar, positive_signs, svd
from jaxmm._linalg.whitening import whitening
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import rotations
from jaxmm.majorizers import tangential
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

_TRACE_POWER = 0.6  # of eps: above the rounding of the step, and too small to slow it


@result
class CanonicalFit(Fit):
    """The result of ``canonical_correlation``. ``loss`` is the sum of one minus the squared correlations.

    Attributes:
        correlations: The canonical correlations, largest first.
        x_coef: The coefficients that turn the centred ``x`` into its canonical variables, which have variance 1.
        y_coef: The same coefficients for ``y``.
    """

    correlations: Array = estimate()
    x_coef: Array
    y_coef: Array

    _axes: ClassVar[FieldAxes] = {
        "correlations": "components",
        "x_coef": "columns components",
        "y_coef": "responses components",
    }
    _component: ClassVar[str] = "dimension"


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
        y: A second table, with the same rows.
        ndim: The number of pairs of canonical variables.
        weights: A weight for each row.
        init: A fit, or its ``y_coef``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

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
    return _fit(x, y, weights, init, ndim=ndim, options=options)


def _unexplained(b: Array, cross: Array) -> Array:
    return b.shape[1] - jnp.sum((cross @ b) ** 2)


def _there_and_back(b: Array, cross: Array) -> Array:
    # The trace of b keeps a direction without any correlation where it is.
    return polar(cross.T @ (cross @ b) + tree.eps(b) ** _TRACE_POWER * b)


@recipe("canonical_correlation")
def _alternating() -> Algorithm:
    algorithm = tangential(_unexplained, _there_and_back)
    return dataclasses.replace(
        algorithm, symmetries=lambda b, _: rotations(b), space=spaces.orthonormal(), project=unconstrained
    )


def canonical_axes(x_basis: Array, y_basis: Array, cross: Array, b: Array) -> dict[str, Array]:
    """Return the fields of a canonical analysis, from whitening bases and an optimal orthonormal ``b``."""
    a, correlations, turn = svd(cross @ b)
    signs = positive_signs(x_basis @ a)
    return {"correlations": correlations, "x_coef": x_basis @ a * signs, "y_coef": y_basis @ b @ turn * signs}


def _orthonormal(checks: Checks, table: Array, shares: Array, ndim: int, name: str, listed: str) -> tuple[Array, Array]:
    """Return the centred and weighted table, and the basis that makes it orthonormal."""
    table = jnp.where(shares > 0, table, 0)
    centred = safe_sqrt(shares) * (table - jnp.sum(shares * table, axis=0))
    checks.varying(jnp.linalg.norm(centred, axis=0), jnp.abs(table).max(axis=0), name, listed)
    basis = whitening(centred)
    caution_collinear(checks, table, undetermined(centred, basis).shares, name, listed)
    checks.reject(jnp.sum(basis.any(axis=0)) < ndim, f"ndim exceeds the rank of {name}")
    # The second factor is the identity in value, and carries the derivative that the constant one lacks.
    return centred, basis @ inverse_root((centred @ basis).T @ (centred @ basis))


@model(Shift("x"), Shift("y"))
def _fit(
    checks: Checks,
    x: Matrix,
    y: Annotated[Array, Data("rows responses")],
    weights: RowWeights,
    init: Annotated[Any, Start("responses ndim", fields="y_coef")],
    *,
    ndim: int,
) -> Prepared[CanonicalFit]:
    ndim = as_count(ndim, "ndim", 1, min(x.shape[1], y.shape[1]))
    weights = checks.rows(y, checks.rows(x, weights, "x")[1], "y")[1]
    shares = weights[:, None] / weights.sum()
    x, x_basis = _orthonormal(checks, x, shares, ndim, "x", "{columns}")
    y, y_basis = _orthonormal(checks, y, shares, ndim, "y", "{which}")
    cross = (x @ x_basis).T @ (y @ y_basis)
    if init is None:
        start = tree.pseudo_random(cross.T[:, :ndim], 0) * y_basis.any(axis=0)[:, None]
    else:
        start = (y @ y_basis).T @ (y @ checks.zeroed(init))

    def finish(solution: Solution) -> Fields:
        return canonical_axes(x_basis, y_basis, cross, solution.x) | {
            "_kept": {"observations": jnp.count_nonzero(weights)}
        }

    return Prepared(CanonicalFit, _alternating(), polar(start), (cross,), finish)
