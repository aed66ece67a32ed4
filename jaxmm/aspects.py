"""Concave functions of a correlation matrix, for ``models.aspect`` to minimize."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.inputs import as_array, as_count
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import solve_regular
from jaxmm._linalg.spectral import descending_eigh
from jaxmm._runtime.pickling import pickled_as

__all__ = ["determinant", "eigenvalue_sum", "linear_system", "multiple_correlation"]

_Aspect = Callable[[Array], Array]


@pickled_as("eigenvalue_sum")
def _eigenvalue_sum(count: int, r: Array) -> Array:
    as_count(count, "count", 1, len(r))
    return jnp.trace(r) - descending_eigh(r)[0][:count].sum()


@functools.cache
def eigenvalue_sum(count: int = 1) -> _Aspect:
    """The sum of the eigenvalues after the ``count`` largest, which is least when those are largest."""
    return functools.partial(_eigenvalue_sum, as_count(count, "count"))


@pickled_as("log_determinant")
def _log_determinant(r: Array) -> Array:
    return 2 * jnp.log(jnp.diagonal(lapack.cholesky(r))).sum()


def determinant() -> _Aspect:
    """The logarithm of the determinant."""
    return _log_determinant


@pickled_as("linear_system")
def _linear_system(pattern: Array, r: Array) -> Array:
    if len(pattern) != len(r):
        raise ValueError(f"pattern has {len(pattern)} rows; it needs one for each of the {len(r)} variables")

    def equation(column: Array) -> Array:
        free = jnp.isnan(column)
        fixed = jnp.nan_to_num(column).astype(r.dtype)
        b = fixed - solve_regular(r * jnp.outer(free, free), free * (r @ fixed))
        return b @ r @ b

    return jax.lax.map(equation, pattern.T).sum()


@pickled_as("LinearSystem")
@dataclasses.dataclass(frozen=True)
class _System:
    """A linear system that asks ``models.aspect`` for more than the observed variables."""

    latent: int
    orthoblocks: tuple[tuple[int, ...], ...]

    def __call__(self, pattern: Array, r: Array) -> Array:
        return _linear_system(pattern, r)


def linear_system(pattern: ArrayLike, *, latent: int = 0, orthoblocks: Sequence[Sequence[int]] = ()) -> _Aspect:
    """The least ``tr B'RB`` over the B that equal ``pattern`` wherever that is not NaN (De Leeuw 2004).

    Args:
        pattern: A row for each variable and a column for each equation, as in path analysis: 1 for its outcome,
            NaN for its predictors and 0 for the rest.
        latent: The last this many rows are variables without data. ``models.aspect`` finds their scores too, and
            appends them to ``transformed``.
        orthoblocks: Lists of rows whose variables are held uncorrelated. A block is of latent variables, or of copies
            of one nominal or spline variable, which so gets several quantifications.
    """
    table = as_array(pattern, "pattern", ndim=2)
    latent = as_count(latent, "latent", 0, len(table) - 1, f" for a pattern of {len(table)} rows")
    if not all(hasattr(block, "__len__") for block in orthoblocks):
        raise ValueError(f"orthoblocks is {orthoblocks!r}; it must be a list of lists of rows, such as [[3, 4]]")
    rows = [[as_count(j, "a row in orthoblocks", 0, len(table) - 1) for j in block] for block in orthoblocks]
    members = [j for block in rows for j in block]
    if len(set(members)) < len(members):
        raise ValueError("orthoblocks names a row twice; blocks must not overlap")
    blocks = tuple(tuple(block) for block in rows if len(block) > 1)
    return jax.tree_util.Partial(_System(latent, blocks) if latent or blocks else _linear_system, table)


@pickled_as("multiple_correlation")
def _multiple_correlation(response: int, r: Array) -> Array:
    as_count(response, "response", -len(r), len(r) - 1)
    return _linear_system(jnp.full_like(r[:, :1], jnp.nan).at[response].set(1), r)


@functools.cache
def multiple_correlation(response: int = 0) -> _Aspect:
    """One minus the squared multiple correlation of the variable at position ``response`` with the others."""
    return functools.partial(_multiple_correlation, response)
