"""Choosing one answer among those that fit the observed cells equally well."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._numerics import lapack, platforms, tree
from jaxmm._numerics.checks import Checks
from jaxmm._numerics.graphs import components
from jaxmm._numerics.linalg import adjoint, divide, normal_matrices, root
from jaxmm._numerics.spectral import descending_eigh, positive_signs, svd
from jaxmm._numerics.tracing import when
from jaxmm.models._lowrank.problem import Problem


class Pattern(NamedTuple):
    """The lines with fewer observed cells than unknowns, and the block that each line belongs to."""

    short_rows: Array
    short_columns: Array
    row_blocks: Array
    column_blocks: Array
    split: Array


def survey(checks: Checks, problem: Problem, rank: int, symmetric: bool) -> Pattern:
    """Find, and warn of, whatever leaves the fit undetermined."""
    n, m = problem.weights.shape
    by_row, by_column = problem.counts
    needed = rank + (problem.unit is not None)
    short_rows = by_row < rank
    short_columns = by_column < needed
    remedy = "observed cells, so their fit is not determined; it is the one of minimum norm"
    checks.caution(short_rows, f"rows {{which}} have fewer than {rank} {remedy}")
    checks.caution(short_columns & (not symmetric), f"columns {{which}} have fewer than {needed} {remedy}")

    def label(_: tuple[Array, Array]) -> tuple[Array, Array]:
        linked = problem.weights > 0
        return components(linked | jnp.eye(n, dtype=bool) if symmetric else linked)

    # Rows that each have more than half of the columns all overlap.
    joined = jnp.all((2 * by_row > m) | (by_row == 0))
    rows, columns = when(~joined, label, (jnp.zeros(n, jnp.int32), jnp.zeros(m, jnp.int32)))
    apart = (by_row > 0) & (rows != rows[jnp.argmax(by_row > 0)])
    checks.caution(
        apart,
        "the observed cells fall into disconnected blocks: rows {which} are not linked to the first observed "
        "row, so the cells between blocks are not determined; the factors are those of minimum norm",
    )
    return Pattern(short_rows, short_columns, rows, columns, apart.any())


def pseudo_inverses(normal: Array) -> Array:
    """Invert matrices stacked along the last axis; return them stacked along the first."""
    return platforms.map_stack(
        lambda m: lapack.pinv(m, rtol=32 * tree.eps(m), hermitian=True), jnp.moveaxis(normal, -1, 0)
    )


def _trim(factor: Array, design: Array, observed: Array, short: Array, centre: bool) -> tuple[Array, Array]:
    """Drop from the short rows of ``factor`` the part that their observed cells cannot see.

    The norm is that of the fitted line. With ``centre`` a constant is free, and its change is returned too.
    """
    u, s, v = svd(design)
    normal = normal_matrices(u, observed, axis=1)
    means = divide(observed @ u, observed.sum(axis=1, keepdims=True)) * centre
    normal -= adjoint(means)[:, None] * means.T * observed.sum(axis=1)
    coordinates = factor @ v.conj() * s
    seen = jnp.einsum("ist,tui,iu->is", pseudo_inverses(normal), normal, coordinates)
    seen = jnp.where((observed.sum(axis=1) > centre)[:, None], seen, 0)
    unseen = jnp.where(short[:, None], coordinates - seen, 0)
    alive = s > 32 * tree.eps(s) * s[0]
    return factor - divide(unseen * alive, s) @ v.T, jnp.sum(unseen * means, axis=1)


def _balance_blocks(left: Array, right: Array, pattern: Pattern) -> tuple[Array, Array]:
    """Give each block the factors of least norm, those with A'A = B'B, keeping its product."""

    def roots(factor: Array, blocks: Array) -> tuple[Array, Array]:
        gram = jax.ops.segment_sum(factor.conj()[:, :, None] * factor[:, None], blocks, len(right))
        values, vectors = platforms.map_stack(descending_eigh, gram)
        s = root(jnp.where(values > 32 * tree.eps(values) * values[:, :1], values, 0))[:, None]
        return vectors * s, divide(vectors, s)

    p, p_inverse = roots(left, pattern.row_blocks)
    q, q_inverse = roots(right, pattern.column_blocks)
    u, s, v = platforms.map_stack(svd, adjoint(p) @ q.conj())
    to_left = p_inverse @ u * root(s)[:, None]
    to_right = q_inverse @ v.conj() * root(s)[:, None]
    return (
        jnp.einsum("is,ist->it", left, to_left[jnp.minimum(pattern.row_blocks, len(right) - 1)]),
        jnp.einsum("js,jst->jt", right, to_right[pattern.column_blocks]),
    )


def is_open(problem: Problem, pattern: Pattern) -> Array:
    """Does the pattern leave part of the fit undetermined? A ridge makes the choice by itself."""
    gaps = pattern.split | pattern.short_rows.any() | pattern.short_columns.any()
    return gaps & (problem.ridge is None or problem.ridge == 0)


def minimum_norm(
    left: Array, right: Array, mean: Array, problem: Problem, pattern: Pattern
) -> tuple[Array, Array, Array]:
    """Resolve what the pattern leaves open, changing no observed cell of ``left @ right.T + mean``."""
    centre = problem.unit is not None
    observed = (problem.weights > 0).astype(problem.weights.dtype)
    if centre:
        counted = jnp.column_stack([left, jnp.ones_like(left[:, 0])]) * ~pattern.short_rows[:, None]
        sums = jax.ops.segment_sum(counted, pattern.row_blocks, len(right) + 1)
        centres = divide(sums[:, :-1], sums[:, -1:])
        left = left - centres[pattern.row_blocks]
        mean = mean + jnp.sum(right * centres[pattern.column_blocks], axis=1)
    left = left * (problem.counts[0] > 0)[:, None]
    right = right * (problem.counts[1] > 0)[:, None]
    left, right = when(pattern.split, lambda pair: _balance_blocks(*pair, pattern), (left, right))
    right, shift = _trim(right, left, observed.T, pattern.short_columns, centre)
    left, _ = _trim(left, right, observed, pattern.short_rows, False)
    return left, right, jnp.where(problem.counts[1] > 0, mean + shift, 0)


def minimum_norm_symmetric(factor: Array, problem: Problem, pattern: Pattern) -> Array:
    """Likewise for ``factor @ factor.T``. Short rows that share an observed cell hold each other in place."""
    observed = problem.weights > 0
    free = pattern.short_rows & ~jnp.any(observed & pattern.short_rows, axis=1)
    return _trim(factor, factor * ~free[:, None], observed.astype(factor.dtype), free, False)[0]


def principal_axes(left: Array, right: Array | None) -> tuple[Array, Array]:
    """Return orthogonal scores of falling length and orthonormal loadings with the same product."""
    basis, s, turn = svd(left if right is None else right)
    if right is None:
        scores = basis * s**2
        loadings = basis
    else:
        u, s, turn = svd(left @ turn.conj() * s)
        scores = u * s
        loadings = basis @ turn.conj()
    signs = positive_signs(loadings)
    return scores * signs.conj(), loadings * signs
