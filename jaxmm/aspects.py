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
from jaxmm._linalg.dense import inverse_root, solve_regular
from jaxmm._linalg.spectral import descending_eigh
from jaxmm._runtime.pickling import pickled_as
from jaxmm._solvers.hildreth import limits_about, nearest_face, onto_face
from jaxmm.projections import polyhedron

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
def _linear_system(pattern: Array, r: Array, constraints: Array | None = None, limits: Array | None = None) -> Array:
    if len(pattern) != len(r):
        raise ValueError(f"pattern has {len(pattern)} rows; it needs one for each of the {len(r)} variables")

    def equation(column: Array) -> Array:
        free = jnp.isnan(column)
        fixed = jnp.nan_to_num(column).astype(r.dtype)
        return fixed - solve_regular(r * jnp.outer(free, free), free * (r @ fixed))

    b = jax.lax.map(equation, pattern.T)
    if constraints is not None and limits is not None:
        b += _least_change(b, jnp.isnan(pattern.T), r, constraints.mT.astype(r.dtype), limits.astype(r.dtype))
    return jnp.sum(b @ r * b)


def _least_change(b: Array, free: Array, r: Array, constraints: Array, limits: Array) -> Array:
    """Return the change in the free entries of the best ``b``, an equation to a row, that meets the inequalities.

    The loss rises by the squared length of the change in the metric R, so that is a projection.
    """
    bases = jax.lax.map(lambda own: own[:, None] * inverse_root(r * jnp.outer(own, own)), free.astype(r.dtype))
    whitened = jnp.einsum("kev,evw->kew", constraints, bases).reshape(len(constraints), -1)
    rows, origin = constraints.reshape(whitened.shape), jnp.zeros_like(whitened[0])
    face = nearest_face(origin, whitened, limits_about(b.ravel(), rows, limits))
    change = onto_face(origin, whitened, limits - rows @ b.ravel(), face)
    return jnp.einsum("evw,ew->ev", bases, change.reshape(b.shape))


@pickled_as("LinearSystem")
@dataclasses.dataclass(frozen=True)
class _System:
    """A linear system that asks ``models.aspect`` for more than the observed variables."""

    latent: int
    orthoblocks: tuple[tuple[int, ...], ...]

    def __call__(self, pattern: Array, r: Array, **inequalities: Array) -> Array:
        return _linear_system(pattern, r, **inequalities)


def _inequalities(pattern: Array, constraints: ArrayLike | None, limits: ArrayLike | None) -> dict[str, Array]:
    """Check them, and that some B of the pattern meets them all."""
    if constraints is None:
        if limits is not None:
            raise ValueError("limits is given without constraints; pass both")
        return {}
    tables = as_array(constraints, "constraints", ndim=3)
    if tables.shape[1:] != pattern.shape:
        raise ValueError(f"constraints has shape {tables.shape}; each of its matrices must have shape {pattern.shape}")
    bounds = as_array(0.0 if limits is None else limits, "limits", ndim=(0, 1))
    if bounds.shape not in ((), tables.shape[:1]):
        raise ValueError(f"limits has shape {bounds.shape}; it needs an entry for each of {len(tables)} constraints")
    room = bounds - jnp.tensordot(tables, jnp.nan_to_num(pattern))
    rows = (tables * jnp.isnan(pattern).astype(tables.dtype)[None]).reshape(len(tables), -1)
    feasible = polyhedron(jnp.zeros_like(rows[0]), constraints=rows, limits=room)
    is_on = (bounds < jnp.inf) & rows.any(axis=1)
    tables = jnp.where(jnp.isnan(feasible).any(), jnp.nan, jnp.where(is_on[:, None, None], tables, 0))
    return {"constraints": tables, "limits": jnp.where(is_on, bounds, 0)}


def linear_system(
    pattern: ArrayLike,
    *,
    latent: int = 0,
    orthoblocks: Sequence[Sequence[int]] = (),
    constraints: ArrayLike | None = None,
    limits: ArrayLike | None = None,
) -> _Aspect:
    """The least ``tr B'RB`` over the B that equal ``pattern`` wherever that is not NaN (De Leeuw 2004).

    That is the total residual variance of a system of linear equations in the standardized variables.

    Args:
        pattern: A row for each variable and a column for each equation, as in path analysis: 1 for its outcome,
            NaN for its predictors and 0 for the rest.
        latent: The last this many rows are variables without data. ``models.aspect`` finds their scores too, and
            appends them to ``transformed``.
        orthoblocks: Lists of rows whose variables are held uncorrelated. A block is of latent variables, or of copies
            of one nominal or spline variable, which then gets several quantifications.
        constraints: Linear inequalities on B. Each is a matrix C shaped like ``pattern``, and demands that
            ``(C * B).sum()`` be at most its limit. A predictor's entry in B is minus its regression coefficient, so
            a single 1 in C keeps that coefficient non-negative.
        limits: One for each inequality, or one for all; by default 0.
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
    system = _System(latent, blocks) if latent or blocks else _linear_system
    return jax.tree_util.Partial(system, table, **_inequalities(table, constraints, limits))


@pickled_as("multiple_correlation")
def _multiple_correlation(response: int, r: Array) -> Array:
    as_count(response, "response", -len(r), len(r) - 1)
    return _linear_system(jnp.full_like(r[:, :1], jnp.nan).at[response].set(1), r)


@functools.cache
def multiple_correlation(response: int = 0) -> _Aspect:
    """One minus the squared multiple correlation of the variable at position ``response`` with the others."""
    return functools.partial(_multiple_correlation, response)
