"""Criss-cross regression by a few steps of conjugate gradients, whose time and memory are linear in the rank."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import conjugate, lapack
from jaxmm._linalg.dense import inverse_root, safe_divide
from jaxmm._linalg.sparse import regression_pulls
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.recipes import recipe
from jaxmm.models._lowrank import lines as regressions
from jaxmm.models._lowrank.balance import balanced
from jaxmm.models._lowrank.inference import with_inference
from jaxmm.models._lowrank.lines import Lines
from jaxmm.models._lowrank.problem import Factors, LowRankData, penalty, squares_of_product, symmetries

ALS_UP_TO_RANK = 20  # up to here, exact regressions are quicker


def _typical_normal_matrices(design: Array, shares: Array, across: Array, ridges: Array) -> tuple[Array, Array]:
    """Return T and D such that T diag(1 / D[i]) T' inverts line i's matrix, for weights ``shares[i] * across``."""
    gram = (design.T * (across / len(shares))) @ design
    root = inverse_root(gram + jnp.diag(ridges))
    values, vectors = lapack.eigh(root.T @ gram @ root)
    basis = root @ vectors
    values = jnp.maximum(values, tree.eps(design) ** 0.5 * values[-1])
    return basis, len(shares) * shares[:, None] * values + ridges @ basis**2


def _improved(steps: int, lines: Lines, problem: LowRankData) -> Array:
    count = lines.width
    own = lines.own[:, :count]
    design = lines.design[:, :count]
    ridges = jnp.zeros(count, own.dtype) if lines.ridges is None else lines.ridges
    totals, across = (problem.weights.sum(axis=axis) for axis in (lines.axis, 1 - lines.axis))
    shares = safe_divide(totals, totals.sum())
    basis, scales = _typical_normal_matrices(*jax.lax.stop_gradient((design, shares, across, ridges)))
    # As in the exact regressions, damping the move keeps it finite where a line has too few cells.
    damping = jnp.where(lines.short, tree.eps(own) ** (1 / 3), 4 * tree.eps(own)).astype(own.dtype) * shares
    lift = damping[:, None] * jnp.where(ridges == 0, across @ design**2, 0) + ridges

    def normal(move: Array) -> Array:
        return lift * move - regression_pulls(move, design, lines.axis, problem.weights)

    def precondition(pull: Array) -> Array:
        return safe_divide(pull @ basis, scales) @ basis.T

    pull = regression_pulls(lines.own, lines.design, lines.axis, problem.weights, problem.weighted)
    return own + conjugate.improve(normal, precondition, pull[:, :count] - ridges * own, steps)


def _loss(factors: Factors, problem: LowRankData) -> Array:
    """The fit of the cells has the form that it has in the step, so that XLA is free to compute it once."""
    rows = regressions.of_rows(factors, problem)
    return squares_of_product(rows.own, rows.design, problem) + penalty(factors, problem)


@recipe("lowrank_cg")
def algorithm(steps: int) -> Algorithm:
    def sweep(factors: Factors, problem: LowRankData) -> Factors:
        return balanced(regressions.in_turn(functools.partial(_improved, steps), factors, problem), problem)

    return with_inference(Algorithm(_loss, sweep, symmetries=symmetries, project=unconstrained))
