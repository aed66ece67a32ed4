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

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Square
from jaxmm._data.inputs import as_count
from jaxmm._data.intake import intake
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._runtime import control, platforms, tree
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


def long_enough(rows: Array, otherwise: Array, caps: Any = None) -> Array:
    """Divide the rows by their lengths, or by ``caps`` where those are less, which leaves a length above 1."""
    lengths = safe_sqrt(jnp.sum(rows**2, axis=-1, keepdims=True))
    lengths = lengths if caps is None else jnp.minimum(lengths, jnp.asarray(caps, rows.dtype)[..., None])
    return jnp.where(lengths > 0, safe_divide(rows, lengths), otherwise)


def _row_by_row(u: Array, links: Array, caps: Array | None) -> Array:
    """The paper's sweep. Rows go in blocks only so that most of the arithmetic is one matrix product."""
    n = len(u)
    size = min(_BLOCK, n)

    def block(k: Array, u: Array) -> Array:
        first = jnp.minimum(k * size, n - size)
        rows, old = (jax.lax.dynamic_slice_in_dim(a, first, size) for a in (links, u))
        inner = jax.lax.dynamic_slice_in_dim(rows, first, size, axis=1)
        outer = rows @ u - inner @ old

        def row(i: Array, part: Array) -> Array:
            pull = outer[i] + jnp.sum(inner[i][:, None] * part, axis=0)
            new = long_enough(pull, part[i], None if caps is None else caps[first + i])
            return part.at[i].set(jnp.where(first + i >= k * size, new, part[i]))

        return jax.lax.dynamic_update_slice_in_dim(u, control.fori_loop(0, size, row, old), first, axis=0)

    return control.fori_loop(0, -(-n // size), block, u)


def _all_at_once(u: Array, links: Array, caps: Array | None) -> Array:
    """Adding the absolute row sums makes tr U'WU convex, so its tangent minorizes it and all rows move together."""
    sums = jnp.abs(links).sum(axis=1)
    return long_enough(links @ u + sums[:, None] * u, u, None if caps is None else caps + sums)


def dual_sweep(u: Array, links: Array, caps: Array | None = None) -> Array:
    """Raise tr U'LU over unit rows; or, less Σ caps |u|², over rows of length 1 or more."""
    return platforms.by_platform(u, links, caps, serial=_row_by_row, parallel=_all_at_once)


def dual_rank(n: int) -> int:
    return n if n <= _FULL_RANK_UP_TO else math.isqrt(2 * n) + 2


def dual_start(w: Array, rank: int | None = None) -> Array:
    n = len(w)
    rank = rank or dual_rank(n)
    return jnp.eye(n, dtype=w.dtype) if rank == n else long_enough(tree.pseudo_random(w[:, :rank], 0), w[:, :rank])


def _negative_dual(u: Array, links: Array, trace: Array, unit: Array) -> Array:
    return -trace - unit * jnp.sum(u * (links @ u))


def _sweep(u: Array, links: Array, trace: Array, unit: Array) -> Array:
    return dual_sweep(u, links)


_DUAL = Algorithm(
    _negative_dual, _sweep, symmetries=lambda u, *_: rotations(u), project=lambda u, *_: long_enough(u, u * jnp.nan)
)


def min_trace_bound(checks: Checks, w: Array, options: Options, rank: int | None = None, warn: bool = True) -> MinTrace:
    """Solve for a matrix that is known to be symmetric."""
    eps = tree.eps(w)
    links = w - jnp.diag(jnp.diagonal(w))
    unit = jax.lax.stop_gradient(jnp.where(links.any(), jnp.abs(links).max(), 1))
    links /= unit
    solution = run(checks, _DUAL, options, dual_start(w, rank), (links, jnp.trace(w), unit), warn)

    # At the optimum D - diag W holds the lengths of the rows of (W - diag W) U. Short of it they are stretched
    # until D - W is positive semi-definite, which unlike adding a constant leaves small and zero rows in peace.
    lengths = jnp.maximum(safe_sqrt(jnp.sum((links @ solution.x) ** 2, axis=1)), eps**0.5 * jnp.abs(links).sum(axis=1))
    scale = safe_divide(1, safe_sqrt(lengths))
    stretch = lapack.eigvalsh(jax.lax.stop_gradient(links * jnp.outer(scale, scale)))
    excess = unit * lengths * (stretch[-1] + 8 * eps * jnp.abs(stretch).max())
    bound = jnp.diagonal(w) + excess + 2 * eps * jnp.abs(jnp.diagonal(w)) * (excess > 0)
    return MinTrace(*checks.blank((bound, solution.x, bound.sum() + solution.value)), solution)


def min_trace(w: ArrayLike, *, rank: int | None = None, **options: Unpack[SolveOptions]) -> MinTrace:
    """Return the diagonal bound of least trace, with the dual solution that certifies it.

    Args:
        w: A symmetric matrix.
        rank: The number of columns of the dual's factor. For a matrix of order n up to 24 the default is n, with the
            identity as the start, as in De Leeuw's paper. For a larger one it is about √(2n), which is enough for an
            optimum.
        **options: Keywords of ``jaxmm.solve``, with ``accelerate="auto"``.

    Examples:
        >>> import jaxmm
        >>> print(jaxmm.bounds.min_trace([[2, -1], [-1, 3]]).diagonal.round(4))
        [3. 4.]
    """
    return _min_trace(w, as_options(options, accelerate="auto"), rank=rank)


@intake()
def _min_trace(checks: Checks, w: Square, options: Options, *, rank: Any) -> MinTrace:
    rank = None if rank is None else as_count(rank, "rank", 1, len(w))
    checks.finite(w, "w")
    return min_trace_bound(checks, checks.zeroed(checks.symmetric(w, "w")), options, rank)
