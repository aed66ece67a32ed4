"""Canonical correlation."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import caution_collinear, undetermined
from jaxmm._numerics.inputs import as_array, as_count, as_design
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import inverse_root, root
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.spectral import polar, positive_signs, svd
from jaxmm._numerics.whitening import whitening
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.symmetries import rotations
from jaxmm.models._fit import Fit, assemble, result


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


@intake(Shift("x"), Shift("y"), x="rows columns", y="rows _")
def canonical_correlation(
    x: ArrayLike, y: ArrayLike, *, ndim: int = 1, **options: Unpack[SolveOptions]
) -> CanonicalFit:
    """Minimize ``|XA - YB|²`` for the centred tables by alternating least squares, normalizing one side at a time.

    Collinear columns share their weight. A row with a NaN is missing.
    """
    x = as_array(x, "x", ndim=2)
    y = as_design(y, "y", x)
    ndim = as_count(ndim, "ndim", 1, min(x.shape[1], y.shape[1]))
    return _canonical(x, y, as_options(options, accelerate="auto"), ndim=ndim)


def _unexplained(b: Array, cross: Array) -> Array:
    return b.shape[1] - jnp.sum((cross @ b) ** 2)


def _there_and_back(b: Array, cross: Array) -> Array:
    # The trace of b keeps a direction without any correlation where it is.
    return polar(cross.T @ (cross @ b) + tree.eps(b) ** 0.6 * b)


_ALTERNATING = Algorithm(
    _unexplained, _there_and_back, symmetries=lambda b, _: rotations(b), project=lambda b, _: polar(b)
)


def canonical_axes(x_basis: Array, y_basis: Array, cross: Array, b: Array) -> dict[str, Array]:
    """Return the fields of a canonical analysis, from whitening bases and an optimal orthonormal ``b``."""
    a, correlations, turn = svd(cross @ b)
    signs = positive_signs(x_basis @ a)
    return {"correlations": correlations, "x_coef": x_basis @ a * signs, "y_coef": y_basis @ b @ turn * signs}


@checked
def _canonical(checks: Checks, x: Array, y: Array, options: Options, *, ndim: int) -> CanonicalFit:
    weights = checks.rows(y, checks.rows(x, None, "x")[1], "y")[1]
    share, bases, tables = weights[:, None] / weights.sum(), [], []
    for name, table in (("x", x), ("y", y)):
        table = jnp.where(share > 0, table, 0)
        centred = root(share) * (table - jnp.sum(share * table, axis=0))
        checks.varying(jnp.linalg.norm(centred, axis=0), jnp.abs(table).max(axis=0), name)
        basis = whitening(centred)
        caution_collinear(checks, table, jnp.diagonal(undetermined(centred, basis)), name)
        checks.reject(jnp.sum(basis.any(axis=0)) < ndim, f"ndim exceeds the rank of {name}")
        # The second factor is the identity in value, and carries the derivative that the constant one lacks.
        bases.append(basis @ inverse_root((centred @ basis).T @ (centred @ basis)))
        tables.append(centred @ bases[-1])
    cross = tables[0].T @ tables[1]
    solution = run(
        checks,
        _ALTERNATING,
        options,
        polar(tree.pseudo_random(cross.T[:, :ndim], 0) * bases[1].any(axis=0)[:, None]),
        (cross,),
    )
    return assemble(
        CanonicalFit, checks, solution, _ALTERNATING, (cross,), **canonical_axes(bases[0], bases[1], cross, solution.x)
    )
