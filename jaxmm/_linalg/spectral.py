"""Spectral functions whose derivatives stay finite at tied and zero values."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import adjoint
from jaxmm._runtime import platforms, tree
from jaxmm._runtime.tracing import precise

_BLOCK = 4096


def _finite(matrix: Array) -> tuple[Array, Array]:
    """Return a matrix that is safe to hand to LAPACK, and 1 or NaN to multiply the result by."""
    ok = jnp.isfinite(matrix).all()
    return jnp.where(ok, matrix, 0), jnp.where(ok, 1, jnp.nan).astype(jnp.finfo(matrix.dtype).dtype)


@jax.custom_jvp
def spectral_radius(matrix: Array) -> Array:
    matrix, flag = _finite(matrix)
    return flag * jnp.max(jnp.abs(lapack.eigvals(matrix)))


@spectral_radius.defjvp
@precise
def _spectral_radius_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dλ = w'dM v / w'v needs the leading pair only; the other eigenvalues may well be defective."""
    matrix, flag = _finite(primals[0])
    values, vectors = lapack.eig(matrix)
    leading = jnp.argmax(jnp.abs(values))
    value = values[leading]
    right = vectors[:, leading]
    shift = value + 64 * tree.eps(matrix) * jnp.where(value == 0, 1, value)
    left = lapack.solve(matrix.T - shift * jnp.eye(len(matrix)), right.conj())
    gradient = jnp.real(jnp.sign(value).conj() * jnp.outer(left / (left @ right), right))
    return flag * jnp.abs(value), flag * jnp.sum(jnp.where(value == 0, 0, gradient) * tangents[0])


def _over_gaps(numerator: Array, gap: Array, scale: Array) -> Array:
    """Divide by the gaps; where one closes the function has no derivative, and 0 is as good as any."""
    closed = jnp.abs(gap) <= 16 * tree.eps(gap) * scale
    return numerator * jnp.where(closed, 0, 1 / jnp.where(closed, 1, gap))


def _shrunk(values: Array, rank: int, shrink: Array) -> tuple[Array, Array]:
    """Return the first ``rank`` values less ``shrink``, cut off at 0, and which of them are alive."""
    kept = jnp.maximum(values[:rank] - shrink, 0)
    return kept, (kept > 16 * tree.eps(values) * jnp.max(jnp.abs(values))).astype(values.dtype)


def _divided_differences(values: Array, kept: Array, alive: Array) -> Array:
    """Return (g_i - g_j) / (s_i - s_j) for kept i and all j, where g is the truncation of the values s."""
    rank = len(kept)
    g = jnp.pad(kept, (0, len(values) - rank))
    live = jnp.pad(alive, (0, len(values) - rank))
    ratio = _over_gaps(kept[:, None] - g, values[:rank, None] - values, jnp.max(jnp.abs(values)))
    return jnp.where(alive[:, None] * live > 0, 1, ratio)


def truncate(matrix: Array, rank: int, shrink: Array) -> Array:
    """Keep the ``rank`` largest singular values, each lowered by ``shrink`` but not below 0."""
    if not jnp.iscomplexobj(matrix):
        return _truncate(matrix, rank, shrink)
    # The real form of a complex matrix has each of its singular values twice.
    n, m = matrix.shape
    real_form = _truncate(jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]]), 2 * rank, shrink)
    return jax.lax.complex(real_form[:n, :m], real_form[n:, :m])


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _truncate(matrix: Array, rank: int, shrink: Array) -> Array:
    matrix, flag = _finite(matrix)
    u, s, vt = lapack.svd(matrix)
    return flag * (u[:, :rank] * _shrunk(s, rank, shrink)[0]) @ vt[:rank]


@_truncate.defjvp
@precise
def _truncate_jvp(rank: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """In the singular bases, the symmetric part of dM scales by (g_i - g_j) / (s_i - s_j) and the skew part by
    (g_i + g_j) / (s_i + s_j). Only pairs with a kept value count, so a product costs O(nm rank).
    """
    matrix, shrink = primals
    change, shrink_change = tangents
    matrix, flag = _finite(matrix)
    u, s, vt = lapack.svd(matrix)
    kept, alive = _shrunk(s, rank, shrink)
    u1 = u[:, :rank]
    v1 = vt[:rank].T
    minus = _divided_differences(s, kept, alive)
    plus = _over_gaps(kept[:, None] + jnp.pad(kept, (0, len(s) - rank)), s[:rank, None] + s, s[0])
    outside = _over_gaps(kept, s[:rank], s[0])[:, None]

    top = u1.T @ change
    side = (change @ v1).T
    rows, columns = top @ vt.T, side @ u  # entry (i, j) and entry (j, i) of U' dM V, for kept i
    even = minus * (rows + columns) / 2
    odd = plus * (rows - columns) / 2
    dropped = jnp.arange(len(s)) >= rank
    right = (even + odd) @ vt + outside * (top - rows @ vt) - (alive * shrink_change)[:, None] * v1.T
    left = ((even - odd) * dropped) @ u.T + outside * (side - columns @ u.T)
    return flag * (u1 * kept) @ v1.T, u1 @ right + left.T @ v1.T


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def truncate_psd(matrix: Array, rank: int, shrink: Array) -> Array:
    """Keep the ``rank`` largest eigenvalues of the symmetric part, lowered by ``shrink`` but not below 0."""
    values, vectors = descending_eigh(matrix)
    return (vectors[:, :rank] * _shrunk(values, rank, shrink)[0]) @ vectors[:, :rank].T


@truncate_psd.defjvp
@precise
def _truncate_psd_jvp(rank: int, primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    matrix, shrink = primals
    change, shrink_change = tangents
    values, vectors = descending_eigh(matrix)
    kept, alive = _shrunk(values, rank, shrink)
    lead = vectors[:, :rank]
    rows = _divided_differences(values, kept, alive) * (lead.T @ ((change + change.T) / 2) @ vectors)
    rows -= shrink_change * alive[:, None] * jnp.eye(rank, len(values), dtype=rows.dtype)
    half = lead @ (jnp.where(jnp.arange(len(values)) < rank, rows / 2, rows) @ vectors.T)
    return (lead * kept) @ lead.T, half + half.T


@jax.custom_jvp
def descending_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return eigenvalues, largest first, and vectors. Tied vectors are differentiated as if held still."""
    matrix, flag = _finite(matrix)
    values, vectors = lapack.eigh(matrix)
    return flag * values[::-1], flag * vectors[:, ::-1]


@descending_eigh.defjvp
@precise
def _descending_eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    values, vectors = descending_eigh(primals[0])
    return (values, vectors), _eigh_tangents(values, vectors, tangents[0])


def _eigh_tangents(values: Array, vectors: Array, tangent: Array) -> tuple[Array, Array]:
    change = adjoint(vectors) @ ((tangent + adjoint(tangent)) / 2) @ vectors
    turn = _over_gaps(change, values - values[:, None], jnp.max(jnp.abs(values)))
    return jnp.diagonal(change).real, vectors @ turn


@jax.custom_jvp
def as_eigh(matrix: Array, values: Array, vectors: Array) -> tuple[Array, Array]:
    """Return a decomposition that was found in another way, with the derivatives of that of ``matrix``."""
    return values, vectors


@as_eigh.defjvp
@precise
def _as_eigh_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    values, vectors = as_eigh(*primals)
    return (values, vectors), _eigh_tangents(values, vectors, tangents[0])


@jax.custom_jvp
def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the thin U, s and V of a tall matrix. Tied vectors are differentiated as if held still."""
    matrix, flag = _finite(matrix)
    is_long = len(matrix) > 2 * _BLOCK // matrix.shape[1] and 2 * matrix.shape[1] ** 2 <= _BLOCK
    factors = platforms.by_platform(matrix, serial=_in_blocks, parallel=_at_once) if is_long else _at_once(matrix)
    u, s, v = (flag * factor for factor in factors)
    return u, s, v


def _at_once(matrix: Array) -> tuple[Array, Array, Array]:
    u, s, vt = lapack.svd(matrix)
    return u, s, adjoint(vt)


def _in_blocks(matrix: Array) -> tuple[Array, Array, Array]:
    """On a long matrix OpenBLAS starts threads that go on spinning against XLA's, so reduce it in blocks.

    The rows left over join the triangular factors as they are.
    """
    n, width = matrix.shape
    height = _BLOCK // width
    whole = n - n % height
    q, r = jax.lax.map(lapack.qr, matrix[:whole].reshape(-1, height, width))
    u, s, v = svd(jnp.concatenate([r.reshape(-1, width), matrix[whole:]]))
    head, tail = jnp.split(u, [len(r) * width])
    return jnp.concatenate([(q @ head.reshape(r.shape)).reshape(whole, width), tail]), s, v


@svd.defjvp
@precise
def _svd_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    u, s, v = svd(primals[0])
    side = tangents[0] @ v
    core = adjoint(u) @ side
    even = _over_gaps((core + adjoint(core)) / 2, s - s[:, None], s[0])
    odd = _over_gaps((core - adjoint(core)) / 2, s + s[:, None], s[0])
    outside = _over_gaps(side - u @ core, s, s[0])
    return (u, s, v), (u @ (even + odd) + outside, jnp.diagonal(core).real, v @ (even - odd))


def positive_signs(vectors: Array) -> Array:
    """Return the signs that make the largest entry of each column positive."""
    if jnp.iscomplexobj(vectors):
        largest = jnp.take_along_axis(vectors, jnp.argmax(jnp.abs(vectors), axis=0)[None], axis=0)[0]
        largest = jnp.where(largest == 0, 1, largest)
        return largest.conj() / jnp.abs(largest)
    return jnp.where(jnp.max(vectors, axis=0) >= -jnp.min(vectors, axis=0), 1, -1).astype(vectors.dtype)


def polar(matrix: Array) -> Array:
    """Return the nearest matrix with orthonormal columns."""
    u, _, v = svd(matrix)
    return u @ v.T
