"""Criss-cross regression by a few steps of conjugate gradients, whose time and memory are linear in the rank."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm import spaces
from jaxmm._linalg import conjugate, lapack
from jaxmm._linalg.dense import inverse_root, safe_divide, without_zeros
from jaxmm._linalg.sparse import Sparse, regression_pulls, regression_squares, rescaled
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.recipes import recipe
from jaxmm.models._lowrank import lines as regressions
from jaxmm.models._lowrank.balance import balanced
from jaxmm.models._lowrank.inference import with_inference
from jaxmm.models._lowrank.lines import Lines
from jaxmm.models._lowrank.problem import Factors, LowRankData, penalty, squares_of_product, symmetries

_SINGLE = np.finfo(np.float32)
_LEAST_VARIANCE = (100 * float(_SINGLE.eps)) ** 2  # of a component, given the others: float32 gets two digits of that


class _Typical(NamedTuple):
    """The normal matrices if the weights were the product of their margins, in a basis that makes them all diagonal.

    The basis is ``scales[:, None] * turn``, and there the matrix of line i is ``sizes[i] * values + ridges``.
    """

    scales: Array
    turn: Array
    values: Array
    ridges: Array
    sizes: Array  # each line's total weight, relative to the mean
    across: Array  # the mean weight of each line that crosses them


def _typical(axis: int, design: Array, ridges: Array | None, weights: Any) -> _Typical:
    totals = weights.sum(axis=axis)
    across = weights.sum(axis=1 - axis) / len(totals)
    gram = (design.T * across) @ design
    gram += jnp.diag(_LEAST_VARIANCE * jnp.diagonal(gram))
    penalized = gram if ridges is None else gram + jnp.diag(ridges)
    basis = inverse_root(penalized)
    if ridges is None:
        values = jnp.sum(basis * (gram @ basis), axis=0)
        ridges = jnp.zeros_like(values)
    else:
        values, vectors = lapack.eigh(basis.T @ gram @ basis)
        basis @= vectors
    values = jnp.maximum(values, tree.eps(design) ** 0.5 * values.max())
    lengths = jnp.sqrt(without_zeros(jnp.diagonal(penalized)))
    sizes = safe_divide(totals, totals.mean())
    return _Typical(1 / lengths, lengths[:, None] * basis, values, ridges @ basis**2, sizes, across)


def _damping(short: Array, dtype: Any, working: Any) -> Array:
    """As in the exact regressions, damping the move keeps it finite where a line has too few cells."""
    return jnp.where(short, jnp.finfo(dtype).eps ** (1 / 3), 4 * jnp.finfo(working).eps).astype(working)[:, None]


def _rough_move(
    steps: int, axis: int, typical: _Typical, design: Array, weights: Any, pull: Array, short: Array
) -> Array:
    """Take the steps in the typical basis, with the weights divided by their margins and each line by its size.

    No number then depends on the units, so float32 will do. Its error is relative to the move, and leaves the fixed
    points as exact as the ``pull``. Weighted absent cells keep the data's precision, since their part is a difference.
    """
    working = pull.dtype if isinstance(weights, Sparse) and weights.outer is not None else _SINGLE.dtype
    turn = typical.turn.astype(working)
    design = (design * typical.scales * jnp.sqrt(typical.across)[:, None]).astype(working) @ turn
    by_row, by_column = (weights.sum(axis=k) for k in (1, 0))
    root = jnp.sqrt(by_row.sum())
    weights = rescaled(weights, safe_divide(root, by_row), safe_divide(root, by_column), working)

    sizes = jnp.where(typical.sizes > 0, typical.sizes, _SINGLE.eps)  # an empty line is damped too
    largest_ridge = typical.ridges.max()
    unit = (sizes + largest_ridge)[:, None]
    share = (sizes[:, None] / unit).astype(working)
    of_data = share * typical.values.astype(working)
    of_ridge = (largest_ridge / unit).astype(working) * safe_divide(typical.ridges, largest_ridge).astype(working)
    lift = _damping(short, pull.dtype, working) * of_data + of_ridge
    inverse_diagonal = 1 / jnp.maximum(of_data + of_ridge, _SINGLE.tiny**0.5)

    def normal(move: Array) -> Array:
        return lift * move - share * regression_pulls(move, design, axis, weights)

    def curvature(move: Array) -> Array:
        return jnp.sum(lift * move**2, axis=1) + share[:, 0] * regression_squares(move, design, axis, weights)

    pull *= typical.scales
    peaks = jnp.abs(pull).max(axis=1, keepdims=True)
    rhs = (pull * safe_divide(1, peaks)).astype(working) @ turn
    move = conjugate.descend(normal, curvature, lambda residual: inverse_diagonal * residual, rhs, steps)
    return (move @ turn.T) * (peaks / unit) * typical.scales


def _improved(steps: int, lines: Lines, problem: LowRankData) -> Array:
    own = lines.own[:, : lines.width]
    design = lines.design[:, : lines.width]
    ridges = jnp.zeros(lines.width, own.dtype) if lines.ridges is None else lines.ridges
    pull = regression_pulls(lines.own, lines.design, lines.axis, problem.weights, problem.weighted)
    pull = pull[:, : lines.width] - ridges * own
    typical = _typical(lines.axis, *jax.lax.stop_gradient((design, lines.ridges, problem.weights)))
    rough = _rough_move(
        steps, lines.axis, typical, *jax.lax.stop_gradient((design, problem.weights, pull, lines.short))
    )

    # The rest is for derivatives, which are those of the exact regressions.
    sizes = typical.sizes[:, None]
    basis = typical.scales[:, None] * typical.turn
    damping = _damping(lines.short, own.dtype, own.dtype) * sizes
    lift = damping * jnp.where(ridges == 0, typical.across @ design**2, 0) + ridges

    def normal(move: Array) -> Array:
        return lift * move - regression_pulls(move, design, lines.axis, problem.weights)

    def precondition(pull: Array) -> Array:
        return safe_divide(pull @ basis, sizes * typical.values + typical.ridges) @ basis.T

    return own + conjugate.as_if_solved(normal, precondition, pull, rough)


def _loss(factors: Factors, problem: LowRankData) -> Array:
    """The fit of the cells has the form that it has in the step, so that XLA is free to compute it once."""
    rows = regressions.of_rows(factors, problem)
    return squares_of_product(rows.own, rows.design, problem) + penalty(factors, problem)


@recipe("lowrank_cg")
def algorithm(steps: int) -> Algorithm:
    def sweep(factors: Factors, problem: LowRankData) -> Factors:
        return balanced(regressions.in_turn(functools.partial(_improved, steps), factors, problem), problem)

    return with_inference(Algorithm(_loss, sweep, symmetries=symmetries, project=unconstrained, space=spaces.real()))
