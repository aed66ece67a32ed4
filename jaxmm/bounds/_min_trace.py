"""The diagonal bound of least trace (De Leeuw 2017, *Some Majorization Theory for Weighted Least Squares*).

The dual of this semidefinite program maximizes tr RW over correlation matrices R = UU'. With the other rows
fixed, the best row of U is the corresponding row of (W - diag W) U, normalized.
"""

import dataclasses
import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import control, lapack, platforms, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_count, as_square
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide, root
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import rotations

_FULL_RANK_UP_TO = 24
_BLOCK = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MinTrace:
    """The result of ``min_trace``.

    Attributes:
        diagonal: The bound; ``diag(diagonal) - w`` is positive semi-definite however early the run stopped.
        factor: U, with unit rows; ``U @ U.T`` is the dual's correlation matrix.
        gap: The trace of the bound less the dual's value. No bound has a trace that is lower by more.
        solution: The ``Solution`` of the run. Its objective is minus the dual's value, and a step is a sweep.
    """

    diagonal: Array
    factor: Array
    gap: Array
    solution: Solution


def _unit_rows(rows: Array, otherwise: Array) -> Array:
    lengths = root(jnp.sum(rows**2, axis=-1, keepdims=True))
    return jnp.where(lengths > 0, divide(rows, lengths), otherwise)


def _row_by_row(u: Array, links: Array) -> Array:
    """The paper's sweep. Rows go in blocks only so that most of the arithmetic is one matrix product."""
    n = len(u)
    size = min(_BLOCK, n)

    def block(k: Array, u: Array) -> Array:
        first = jnp.minimum(k * size, n - size)
        rows, old = (jax.lax.dynamic_slice_in_dim(a, first, size) for a in (links, u))
        inner = jax.lax.dynamic_slice_in_dim(rows, first, size, axis=1)
        outer = rows @ u - inner @ old

        def row(i: Array, part: Array) -> Array:
            new = _unit_rows(outer[i] + jnp.sum(inner[i][:, None] * part, axis=0), part[i])
            return part.at[i].set(jnp.where(first + i >= k * size, new, part[i]))

        return jax.lax.dynamic_update_slice_in_dim(u, control.fori_loop(0, size, row, old), first, axis=0)

    return control.fori_loop(0, -(-n // size), block, u)


def _all_at_once(u: Array, links: Array) -> Array:
    """Adding the absolute row sums makes tr U'WU convex, so its tangent minorizes it and all rows move together."""
    return _unit_rows(links @ u + jnp.abs(links).sum(axis=1, keepdims=True) * u, u)


def _negative_dual(u: Array, links: Array, trace: Array, unit: Array) -> Array:
    return -trace - unit * jnp.sum(u * (links @ u))


def _sweep(u: Array, links: Array, trace: Array, unit: Array) -> Array:
    return platforms.by_platform(u, links, serial=_row_by_row, parallel=_all_at_once)


_DUAL = Algorithm(
    _negative_dual, _sweep, symmetries=lambda u, *_: rotations(u), project=lambda u, *_: _unit_rows(u, u * jnp.nan)
)


def min_trace_bound(checks: Checks, w: Array, options: Options, rank: int | None = None, warn: bool = True) -> MinTrace:
    """Solve for a matrix that is known to be symmetric."""
    n = len(w)
    eps = tree.eps(w)
    rank = rank or (n if n <= _FULL_RANK_UP_TO else math.isqrt(2 * n) + 2)
    start = jnp.eye(n, dtype=w.dtype) if rank == n else _unit_rows(tree.pseudo_random(w[:, :rank], 0), w[:, :rank])
    links = w - jnp.diag(jnp.diagonal(w))
    unit = jax.lax.stop_gradient(jnp.where(links.any(), jnp.abs(links).max(), 1))
    links /= unit
    solution = run(checks, _DUAL, options, start, (links, jnp.trace(w), unit), warn)

    # At the optimum D - diag W holds the lengths of the rows of (W - diag W) U. Short of it they are stretched
    # until D - W is positive semi-definite, which unlike adding a constant leaves small and zero rows in peace.
    lengths = jnp.maximum(root(jnp.sum((links @ solution.x) ** 2, axis=1)), eps**0.5 * jnp.abs(links).sum(axis=1))
    scale = divide(1, root(lengths))
    stretch = lapack.eigvalsh(jax.lax.stop_gradient(links * jnp.outer(scale, scale)))
    excess = unit * lengths * (stretch[-1] + 8 * eps * jnp.abs(stretch).max())
    bound = jnp.diagonal(w) + excess + 2 * eps * jnp.abs(jnp.diagonal(w)) * (excess > 0)
    return MinTrace(*checks.blank((bound, solution.x, bound.sum() + solution.value)), solution)


@intake(w="rows rows")
def min_trace(w: ArrayLike, *, rank: int | None = None, **options: Unpack[SolveOptions]) -> MinTrace:
    """Return the diagonal bound of least trace, with the dual solution that certifies it.

    Args:
        w: A symmetric matrix.
        rank: The columns of the dual's factor. By default n up to order 24, starting from the identity as the
            paper does, and about √(2n) beyond, which is enough for an optimum.
        **options: Keywords of ``jaxmm.solve``, with ``accelerate="auto"``.

    >>> import jaxmm
    >>> print(jaxmm.bounds.min_trace([[2, -1], [-1, 3]]).diagonal.round(4))
    [3. 4.]
    """
    matrix = as_square(w, "w")
    width = None if rank is None else as_count(rank, "rank", 1, len(matrix))
    return _min_trace(matrix, as_options(options, accelerate="auto"), rank=width)


@checked
def _min_trace(checks: Checks, w: Array, options: Options, *, rank: Any) -> MinTrace:
    checks.finite(w, "w")
    return min_trace_bound(checks, checks.zeroed(checks.symmetric(w, "w")), options, rank)
