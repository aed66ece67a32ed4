"""Choosing one answer among those that fit the observed cells equally well."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import adjoint, normal_matrices, safe_divide, safe_sqrt
from jaxmm._linalg.graphs import components, sparse_components
from jaxmm._linalg.sparse import support
from jaxmm._linalg.spectral import descending_eigh, positive_signs, svd
from jaxmm._runtime import platforms, tree
from jaxmm._runtime.tracing import when
from jaxmm.models._lowrank.problem import Factors, LowRankData, is_off, transposed


class Pattern(NamedTuple):
    """The lines with fewer observed cells than unknowns, and the block that each line belongs to."""

    short_rows: Array
    short_columns: Array
    row_blocks: Array
    column_blocks: Array
    split: Array


def survey(checks: Checks, problem: LowRankData, rank: int, symmetric: bool) -> Pattern:
    """Find, and warn of, whatever leaves the fit undetermined."""
    n, m = problem.weights.shape
    by_row, by_column = problem.counts
    needed = rank + (problem.unit is not None)
    row_needed = rank + (problem.row_unit is not None)
    short_rows = by_row < row_needed
    short_columns = by_column < needed
    sides = [("rows", by_row, row_needed)]
    if not symmetric:
        sides.append(("columns", by_column, needed))
    for name, counts, unknowns in sides:
        least = jnp.where(is_off(problem.ridge), unknowns, 1)  # a ridge determines the fit of any line with a cell
        remedy = "observed cells, so their fit is not determined; it is the one of minimum norm"
        checks.caution(counts < least, f"{name} {{{name}}} have fewer than {{least}} {remedy}", least=least)

    def label(_: tuple[Array, Array]) -> tuple[Array, Array]:
        if problem.is_sparse:
            return sparse_components(jax.lax.stop_gradient(problem.weights))
        linked = problem.weights > 0
        return components(linked | jnp.eye(n, dtype=bool) if symmetric else linked)

    # Rows that each have more than half of the columns all overlap.
    joined = jnp.all((2 * by_row > m) | (by_row == 0))
    rows, columns = when(~joined, label, (jnp.zeros(n, jnp.int32), jnp.zeros(m, jnp.int32)))
    apart = (by_row > 0) & (rows != rows[jnp.argmax(by_row > 0)])
    checks.caution(
        apart,
        "the observed cells fall into disconnected blocks: rows {rows} are not linked to the first observed "
        "row, so the cells between blocks are not determined; the factors are those of minimum norm",
    )
    return Pattern(short_rows, short_columns, rows, columns, apart.any())


def pseudo_inverses(normal: Array) -> Array:
    """Invert matrices stacked along the last axis; return them stacked along the first."""
    return platforms.map_stack(
        lambda m: lapack.pinv(m, rtol=32 * tree.eps(m), hermitian=True), jnp.moveaxis(normal, -1, 0)
    )


def _trim(factor: Array, design: Array, observed: Any, short: Array, centre: bool) -> tuple[Array, Array]:
    """Drop from the short rows of ``factor`` the part that their observed cells cannot see.

    The norm is that of the fitted line. With ``centre`` a constant is free, and its change is returned too.
    """
    u, s, v = svd(design)
    normal = normal_matrices(u, observed, axis=1)
    counts = observed.sum(axis=1)
    means = safe_divide(observed @ u, counts[:, None]) * centre
    normal -= adjoint(means)[:, None] * means.T * counts
    coordinates = factor @ v.conj() * s
    seen = jnp.einsum("ist,tui,iu->is", pseudo_inverses(normal), normal, coordinates)
    seen = jnp.where((counts > centre + 0.5)[:, None], seen, 0)
    unseen = jnp.where(short[:, None], coordinates - seen, 0)
    alive = s > 32 * tree.eps(s) * s[0]
    return factor - safe_divide(unseen * alive, s) @ v.T, jnp.sum(unseen * means, axis=1)


def _balance_blocks(left: Array, right: Array, pattern: Pattern) -> tuple[Array, Array]:
    """Give each block the factors of least norm, those with A'A = B'B, keeping its product."""

    def roots(factor: Array, blocks: Array) -> tuple[Array, Array]:
        gram = jax.ops.segment_sum(factor.conj()[:, :, None] * factor[:, None], blocks, len(right))
        values, vectors = platforms.map_stack(descending_eigh, gram)
        s = safe_sqrt(jnp.where(values > 32 * tree.eps(values) * values[:, :1], values, 0))[:, None]
        return vectors * s, safe_divide(vectors, s)

    p, p_inverse = roots(left, pattern.row_blocks)
    q, q_inverse = roots(right, pattern.column_blocks)
    u, s, v = platforms.map_stack(svd, adjoint(p) @ q.conj())
    to_left = p_inverse @ u * safe_sqrt(s)[:, None]
    to_right = q_inverse @ v.conj() * safe_sqrt(s)[:, None]
    return (
        jnp.einsum("is,ist->it", left, to_left[jnp.minimum(pattern.row_blocks, len(right) - 1)]),
        jnp.einsum("js,jst->jt", right, to_right[pattern.column_blocks]),
    )


def is_open(problem: LowRankData, pattern: Pattern, real_rows: Array | None) -> Array:
    """Does the pattern leave part of the fit undetermined? A ridge makes the choice by itself."""
    gaps = pattern.split | pattern.short_rows.any(where=real_rows) | pattern.short_columns.any()
    return gaps & is_off(problem.ridge)


def _centred_by_block(fit: Factors, short: Array, blocks: Array, other_blocks: Array, count: int) -> Factors:
    """Move the mean scores of each block's determined rows into its column effects."""
    assert fit.right is not None and fit.shift is not None
    counted = jnp.column_stack([fit.left, jnp.ones_like(fit.left[:, 0])]) * ~short[:, None]
    sums = jax.ops.segment_sum(counted, blocks, count)
    centres = safe_divide(sums[:, :-1], sums[:, -1:])
    shift = fit.shift + jnp.sum(fit.right * centres[other_blocks], axis=1)
    return fit._replace(left=fit.left - centres[blocks], shift=shift)


def minimum_norm(fit: Factors, problem: LowRankData, pattern: Pattern) -> Factors:
    """Resolve what the pattern leaves open, changing no observed cell. The effects of ``fit`` have a unit of 1."""
    count = problem.weights.shape[1] + 1
    blocks = (pattern.row_blocks, pattern.column_blocks)
    free = problem.effects_ridge is None  # else the ridge has chosen the effects
    centre = free and problem.unit is not None
    centre_rows = free and problem.row_unit is not None
    if centre:
        fit = _centred_by_block(fit, pattern.short_rows, *blocks, count)
    if centre_rows:
        fit = transposed(_centred_by_block(transposed(fit), pattern.short_columns, *blocks[::-1], count))
    assert fit.right is not None and fit.shift is not None
    has_row, has_column = (counts > 0 for counts in problem.counts)
    left = fit.left * has_row[:, None]
    right = fit.right * has_column[:, None]
    left, right = when(pattern.split, lambda pair: _balance_blocks(*pair, pattern), (left, right))
    observed = support(problem.weights)
    right, shift = _trim(right, left, observed.T, pattern.short_columns, centre)
    left, row_shift = _trim(left, right, observed, pattern.short_rows, centre_rows)
    mean = jnp.where(has_column | (not free), fit.shift + shift, 0)
    row_effects = None if fit.row_shift is None else jnp.where(has_row, fit.row_shift + row_shift, 0)
    if centre and row_effects is not None:
        sums = jax.ops.segment_sum(jnp.column_stack([row_effects, has_row]), pattern.row_blocks, count)
        levels = safe_divide(sums[:, 0], sums[:, 1])  # each block can trade a constant between its two effects
        return Factors(left, right, mean + levels[pattern.column_blocks], row_effects - levels[pattern.row_blocks])
    return Factors(left, right, mean, row_effects)


def minimum_norm_symmetric(factor: Array, problem: LowRankData, pattern: Pattern) -> Array:
    """Likewise for ``factor @ factor.T``. Short rows that share an observed cell hold each other in place."""
    observed = problem.weights > 0
    free = pattern.short_rows & ~jnp.any(observed & pattern.short_rows, axis=1)
    return _trim(factor, factor * ~free[:, None], observed.astype(factor.dtype), free, False)[0]


def principal_axes(left: Array, right: Array | None) -> tuple[Array, Array]:
    """Return orthogonal scores of decreasing length and orthonormal loadings with the same product."""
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
