"""Starting values for the factorizations."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.declarations import axis_names
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import safe_divide
from jaxmm._linalg.multilinear import other_axes, sum_of_products, unfold
from jaxmm._linalg.sparse import Sparse
from jaxmm._linalg.spectral import polar, positive_signs
from jaxmm._linalg.subspace import sketched_svd, svd_by_products
from jaxmm._runtime import control, tree
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.starts import normal_like
from jaxmm.majorizers._cells import Cells
from jaxmm.models._multiway.components import Factors, arguments, sizes
from jaxmm.models._multiway.constraints import Constraint, Mode, is_cone
from jaxmm.models._multiway.tables import SparseCells, Table, largest_by_line

_FLOOR = 0.1  # of a column's mean: a start with no zeros favours no pattern of them
_TRACE = 0.01  # of the entries of the other sign, so that no line with data starts at 0
_ROTATION_STEPS = 8
_SETTLING_SWEEPS = 10


def as_factors(reader: Reader, init: Any, ranks: Sequence[int]) -> Factors | None:
    reader.lengths |= {f"rank-{k}": rank for k, rank in enumerate(ranks)}
    return reader.parts(init, "init", {f"factor {k}": f"{axis_names(k)} rank-{k}" for k in range(len(ranks))})


def filled(table: Cells) -> Array:
    """Put the weighted mean in the missing cells, except in rows that have no other."""
    if table.weights is None:
        return table.values
    mean = safe_divide(table.weighted(table.values).sum(), table.weights.sum())
    has_cells = table.weights.any(axis=other_axes(0, table.values.ndim), keepdims=True)
    return jnp.where(table.weights > 0, table.values, mean * has_cells)


def leading_vectors(x: Array, axis: int, count: int) -> Array:
    """Return about the first singular vectors of the slices, and irregular ones if there are too few."""
    matrix = unfold(x, axis)
    known = min(count, *matrix.shape)
    is_tall = matrix.shape[0] >= matrix.shape[1]
    vectors = sketched_svd(matrix, known)[0] if is_tall else sketched_svd(matrix.T, known)[2]
    return _completed(jnp.pad(vectors[:, :known], ((0, 0), (0, count - known))), axis)


def _completed(vectors: Array, axis: int) -> Array:
    vectors = jnp.where(vectors.any(axis=0), vectors, tree.pseudo_random(vectors, axis) / len(vectors) ** 0.5)
    return vectors * positive_signs(vectors)


def _sparse_vectors(table: SparseCells, rank: int) -> Factors:
    """Return parts of the first singular vectors, rotated. Absent cells that are missing are filled with the mean."""
    matrix = Sparse.of(table.pattern, table.values)
    if table.absent is None:
        assert table.weights is not None
        mean = safe_divide(table.weighted(table.values).sum(), table.weights.sum())
        means = (mean * (table.counts[0] > 0)[:, None], jnp.ones((matrix.shape[1], 1), mean.dtype))
        matrix = Sparse.of(table.pattern, jnp.where(table.weights > 0, table.values, mean), means)
    left, values, right = (part[..., :rank] for part in svd_by_products(matrix, rank))
    turn = _quartimax(left)
    return _larger_parts(_completed(left @ turn, 0), _completed(right * safe_divide(values, values[0]) @ turn, 1))


def _quartimax(vectors: Array) -> Array:
    """Return a rotation that raises the sum of fourth powers, so that each vector comes near one group of rows."""

    def step(_: Array, turn: Array) -> Array:
        return polar(vectors.T @ (vectors @ turn) ** 3)

    return control.fori_loop(0, _ROTATION_STEPS, step, jnp.eye(vectors.shape[1], dtype=vectors.dtype))


def _larger_parts(left: Array, right: Array) -> Factors:
    """Keep the positive or the negative entries of each pair, whichever make more, as NNDSVD does.

    Absolute values would merge the two groups of lines that a vector contrasts.
    """
    positive, negative = (sizes((jnp.maximum(sign * left, 0), jnp.maximum(sign * right, 0))) for sign in (1, -1))
    signs = jnp.where(positive >= negative, 1, -1).astype(left.dtype)
    return tuple(jnp.maximum(signs * vectors, -_TRACE * signs * vectors) for vectors in (left, right))


def _admissible(factor: Array, constraint: Constraint) -> Array:
    """Project each column or its negative, whichever keeps more; a non-negative one is also lifted off 0."""
    if constraint is None or constraint == "orthonormal":
        return Mode(constraint).project(factor)
    if constraint in ("non_negative", "unimodal", "closure", "unimodal_closure"):
        is_used = factor.any(axis=1, keepdims=True) | ("closure" in constraint)
        lifted = jnp.abs(factor) + _FLOOR * is_used * safe_divide(
            jnp.abs(factor).sum(axis=0), is_used.sum(dtype=factor.dtype)
        )
        return Mode(constraint).project(
            safe_divide(lifted, lifted.sum(axis=1, keepdims=True)) if "closure" in constraint else lifted
        )
    ahead, back = jax.lax.map(Mode(constraint).project, jnp.stack([factor, -factor]))
    return jnp.where(jnp.sum(ahead * factor, axis=0) >= -jnp.sum(back * factor, axis=0), ahead, back)


def size_ratio(factors: Factors, table: Table) -> Array:
    """Return the weighted norm of the data over that of the fit."""
    if isinstance(table, SparseCells):
        return jnp.sqrt(safe_divide(jnp.sum(table.weighted(table.values**2)), table.fitted_squares(*factors)))
    fitted = sum_of_products(factors)
    return jnp.sqrt(safe_divide(table.loss(0 * fitted), jnp.sum(table.weighted(fitted**2))))


def has_values(table: Table, axis: int) -> Array:
    """Mark the slices that have more than zeros and gaps."""
    if isinstance(table, SparseCells):
        return largest_by_line(table, jnp.abs(table.values), axis) > 0
    return table.values.any(axis=other_axes(axis, table.values.ndim))


def _sized(factors: Factors, table: Table, constraints: Sequence[Constraint]) -> Factors:
    """Give the fit the size of the data, in equal shares among the modes whose sets are known to be cones."""
    cones = list(map(is_cone, constraints))
    ratio = size_ratio(factors, table)
    share = jnp.where(ratio > 0, ratio, 1) ** (1 / max(sum(cones), 1))
    return tuple(factor * share if scales else factor for factor, scales in zip(factors, cones, strict=True))


def _from(raw: Factors, table: Table, constraints: Sequence[Constraint]) -> Factors:
    """A slice with only zeros and gaps starts at 0."""
    seen = [factor * has_values(table, k)[:, None] for k, factor in enumerate(raw)]
    return _sized(tuple(map(_admissible, seen, constraints)), table, constraints)


def first(table: Table, init: Factors | None, rank: int, constraints: Sequence[Constraint]) -> Factors:
    table, init = jax.lax.stop_gradient((table, init))
    if init is None:
        if isinstance(table, SparseCells):
            return _from(_sparse_vectors(table, rank), table, constraints)
        raw = tuple(leading_vectors(filled(table), axis, rank) for axis in range(table.values.ndim))
        return _from(raw, table, constraints)
    return _balanced(
        tuple(Mode(own).project(factor) for own, factor in zip(constraints, init, strict=True)), constraints
    )


def settled(factors: Factors, table: Cells, algorithm: Algorithm) -> Factors:
    """Take some sweeps on the filled array. From a rough start, exact sweeps often let the fit of the gaps run off."""
    args = arguments(Cells(filled(jax.lax.stop_gradient(table)), None, None))
    return control.fori_loop(0, _SETTLING_SWEEPS, lambda _, z: algorithm.update(z, *args), factors)


def _balanced(factors: Factors, constraints: Sequence[Constraint]) -> Factors:
    """Share each component's scale among the modes, so that the run's measure of a step sees them all."""
    cones = [k for k, own in enumerate(constraints) if own in (None, "non_negative", "unimodal")]
    if not cones:
        return factors
    length = sizes(tuple(factors[k] for k in cones)) ** (1 / len(cones))
    return tuple(
        factor * jnp.where(length > 0, safe_divide(length, sizes((factor,))), 1) if k in cones else factor
        for k, factor in enumerate(factors)
    )


def random(like: Factors, table: Table, constraints: Sequence[Constraint]) -> Any:
    """Return the function that draws a start for a key."""
    return functools.partial(_draw, like, jax.lax.stop_gradient(table), constraints)


def _draw(like: Factors, table: Table, constraints: Sequence[Constraint], key: Array) -> Factors:
    return _from(normal_like(key, like), table, constraints)
