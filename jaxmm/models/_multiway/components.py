"""Sums of rank-one components, fitted by least squares one mode at a time."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import from_upper, safe_divide, safe_sqrt, squares_by_difference, upper_products
from jaxmm._linalg.multilinear import contract_half, contract_rest, halves, other_axes, sum_of_products
from jaxmm._linalg.spectral import descending_eigh, positive_signs
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.recipes import recipe
from jaxmm.core.symmetries import mixings
from jaxmm.majorizers._cells import Cells
from jaxmm.models._multiway.constraints import Constraint, Equations, Mode
from jaxmm.models._multiway.tables import SparseCells, Table

Factors = tuple[Array, ...]

_FREE_POWER = 0.5  # of eps: a move that meets less resistance, squared and for its size, is free


def counts_by_slice(table: Table, axis: int) -> Array:
    if isinstance(table, SparseCells):
        return table.counts[axis]
    shape = table.values.shape
    if table.weights is None:
        return jnp.full(shape[axis], math.prod(shape) // shape[axis])
    return jnp.count_nonzero(table.weights, axis=other_axes(axis, len(shape)))


def _equations(factors: Sequence[Array], table: Cells, weighted: Array, axis: int) -> Equations:
    """The modes of one half of the array share a product with the other half, which XLA computes once."""
    split = halves(weighted.shape)
    half = slice(split) if axis < split else slice(split, None)

    def contract(x: Array, matrices: Sequence[Array]) -> Array:
        return contract_rest(contract_half(x, matrices, axis < split), matrices[half], axis - (half.start or 0))

    if table.weights is None:
        grams = [factors[k].T @ factors[k] for k in other_axes(axis, len(factors))]
        normal = functools.reduce(jnp.multiply, grams)[..., None]
    else:
        products = [upper_products(factor, axis=1) for factor in factors]
        normal = from_upper(contract(table.weights, products), factors[0].shape[1])
    return Equations(normal, contract(weighted, factors))


def arguments(table: Cells, real_rows: Array | None = None) -> tuple[Any, ...]:
    """Return the cells, their weighted values, the loss of a fit of zeros, and the counts of each mode's slices."""
    weighted = table.weighted(table.values)
    counts = tuple(counts_by_slice(table, axis) for axis in range(weighted.ndim))
    if real_rows is not None:
        counts = (counts[0], jnp.minimum(counts[1], real_rows.sum()))
    return table, weighted, jnp.sum(weighted * table.values), counts


def _loss(factors: Factors, table: Cells, weighted: Array, total: Array, counts: Any) -> Array:
    equations = _equations(factors, table, weighted, 0)
    gain = jnp.sum(factors[0].T * (equations.sides + equations.pull(factors[0])))
    return squares_by_difference(total - gain, total, lambda: table.loss(sum_of_products(factors)))


def _still_modes(factors: Factors, count: int) -> list[Array]:
    return [jnp.zeros((count, *factor.shape), factor.dtype) for factor in factors]


def free_moves(factors: Factors, modes: Sequence[Mode]) -> Factors:
    """Return the moves that keep the fit and the constraints: rescalings, and for a matrix any mixing of components."""
    rank = factors[0].shape[1]
    trades = mixings(factors[0], diagonal=len(factors) > 2)
    by_mode = []
    for axis in range(1, len(factors)):
        moves = _still_modes(factors, len(trades))
        moves[0] = factors[0] @ trades
        moves[axis] = -factors[axis] @ trades.mT
        by_mode.append(moves)
    candidates = [jnp.concatenate(parts) for parts in zip(*by_mode, strict=True)]
    resisted = jnp.hstack(
        [
            jax.vmap(functools.partial(mode.resistance, factor))(moves) * safe_divide(1, tree.norm(factor))
            for mode, factor, moves in zip(modes, jax.lax.stop_gradient(factors), candidates, strict=True)
        ]
    )
    values, vectors = descending_eigh(jax.lax.stop_gradient(resisted @ resisted.T))
    free = vectors * (values <= tree.eps(values) ** _FREE_POWER / rank)
    return tuple(jnp.tensordot(free, moves, (0, 0)) for moves in candidates)


@recipe("rank_one_components")
def alternating(sweeps: int, *constraints: Constraint) -> Algorithm:
    """A factor with a constraint on each column gets ``sweeps`` passes over its columns."""
    modes = [Mode(constraint) for constraint in constraints]

    def update(factors: Factors, table: Cells, weighted: Array, total: Array, counts: Any) -> Factors:
        new = list(factors)
        for axis, mode in enumerate(modes):
            equations = _equations(new, table, weighted, axis)
            new[axis] = mode.improve(new[axis], equations, counts[axis] < factors[0].shape[1], sweeps)
        return tuple(new)

    def project(factors: Factors, *_: Any) -> Factors:
        return tuple(mode.project(factor) for mode, factor in zip(modes, factors, strict=True))

    return Algorithm(
        _loss,
        update,
        symmetries=lambda factors, *_: free_moves(factors, modes),
        project=project if any(mode.needs_projection for mode in modes) else unconstrained,
        space=tuple(mode.space for mode in modes),
    )


def sizes(factors: Factors) -> Array:
    """Return the root of each component's sum of squares."""
    return functools.reduce(jnp.multiply, (_lengths(factor) for factor in factors))


def _lengths(factor: Array) -> Array:
    return safe_sqrt(jnp.sum(factor**2, axis=0))


def standardized(factors: Factors, constraints: Sequence[Constraint]) -> Factors:
    """Sort the components by size. Their scale goes to the first mode that can take it, and so does their sign."""
    new = list(factors)
    eps = tree.eps(factors)
    still = jax.lax.stop_gradient(factors)
    scalable = jnp.stack(
        [
            tree.norm(Mode(constraint).resistance(factor, factor)) <= eps**_FREE_POWER * tree.norm(factor)
            for constraint, factor in zip(constraints, still, strict=True)
        ]
    )
    carries = scalable & (jnp.cumsum(scalable) == 1)
    lengths = [jnp.where(scalable[k] & ~carries[k], _lengths(factor), 1) for k, factor in enumerate(factors)]
    for k, own in enumerate(lengths):
        new[k] = safe_divide(new[k], own) * jnp.where(carries[k], functools.reduce(jnp.multiply, lengths), 1)
    signed = [k for k, constraint in enumerate(constraints) if constraint in (None, "orthonormal")]
    for k in signed[1:]:
        signs = positive_signs(new[k])
        new[k] *= signs
        new[signed[0]] *= signs
    return largest_first(tuple(new), sizes(still))


def largest_first(factors: Factors, by: Array) -> Factors:
    order = jnp.argsort(-by)
    return tuple(factor[:, order] for factor in factors)
