"""The methods that update one factor at a time: criss-cross regression, and majorization by inner sweeps."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.linalg import solve_positive
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.models._lowrank.problem import Factors, Problem, augmented, loss, residuals, symmetries


def normal_matrices(design: Array, weights: Array, axis: int) -> Array:
    """Return D' diag(w) D, stacked along the last axis, for each line w of ``weights`` that runs along ``axis``.

    One matrix product gives the upper triangles of them all.
    """
    first, second = np.triu_indices(design.shape[1])
    position = np.zeros((design.shape[1],) * 2, dtype=np.int32)
    position[first, second] = position[second, first] = np.arange(len(first))
    products = design.T[first] * design.T[second]
    return (products @ weights if axis == 0 else (weights @ products.T).T)[position]


def _improve(factor: Array, normal: Array, pull: Array, rank: int, ridge: Array | None, short: Array) -> Array:
    """Move each row of ``factor`` to the minimum of its regression, given the normal matrices and -½ gradients.

    Damping the move, not the row, keeps both descent and the fixed points exact where a normal matrix is
    singular, as it is for the ``short`` rows that have fewer cells than unknowns.
    """
    eps, size = tree.eps(factor), factor.shape[1]
    trace = jnp.trace(normal)
    lift = jnp.where(trace > 0, jnp.where(short, eps ** (1 / 3), 4 * eps).astype(trace.dtype) * trace, 1)[None]
    if ridge is not None:
        penalty = ridge * (jnp.arange(size) < rank)[:, None]
        lift, pull = lift + penalty, pull - penalty * factor.T
    return factor + solve_positive(normal + jnp.eye(size, dtype=factor.dtype)[:, :, None] * lift, pull).T


def _split(left: Array, right: Array, factors: Factors) -> Factors:
    rank = factors.left.shape[1]
    return Factors(left[:, :rank], right[:, :rank], None if factors.shift is None else right[:, rank])


def criss_cross(factors: Factors, problem: Problem) -> Factors:
    """Regress each row on the loadings, then each column on the new scores (Gabriel and Zamir)."""
    weights, ridge, rank = problem.weights, problem.ridge, factors.left.shape[1]
    left, right = augmented(factors, problem)
    pull = (weights * residuals(left, right, problem)) @ right[:, :rank]
    normal = normal_matrices(right[:, :rank], weights, axis=1)
    left = left.at[:, :rank].set(_improve(factors.left, normal, pull.T, rank, ridge, problem.counts[0] < rank))
    pull = left.T @ (weights * residuals(left, right, problem))
    normal = normal_matrices(left, weights, axis=0)
    return _split(left, _improve(right, normal, pull, rank, ridge, problem.counts[1] < right.shape[1]), factors)


def inner_sweeps(factors: Factors, problem: Problem, *, sweeps: int) -> Factors:
    """Majorize by Σ u_i v_j (h_ij - a_i'b_j)², and lower that by alternating least squares.

    The target H = AB' + W (X - AB') / uv' is never formed, and all rows share one normal matrix.
    """
    assert problem.bound is not None
    (u, v), rank = problem.bound, factors.left.shape[1]
    left0, right0 = left, right = augmented(factors, problem)
    error = problem.weights * residuals(left, right, problem)

    def improve(factor: Array, normal: Array, pull: Array, scale: Array) -> Array:
        never = jnp.asarray(False)
        if problem.ridge is None:
            return _improve(factor, normal[:, :, None], pull / scale, rank, None, never)
        return _improve(factor, normal[:, :, None] * scale, pull, rank, problem.ridge, never)

    for _ in range(sweeps):
        design = right[:, :rank].T * v
        pull = (error @ right[:, :rank]).T + ((design @ right0) @ left0.T - (design @ right) @ left.T) * u
        left = left.at[:, :rank].set(improve(left[:, :rank], design @ right[:, :rank], pull, u))
        design = left.T * u
        pull = left.T @ error + ((design @ left0) @ right0.T - (design @ left) @ right.T) * v
        right = improve(right, design @ left, pull, v)
    return _split(left, right, factors)


ALS = Algorithm(loss, criss_cross, symmetries=symmetries, project=unconstrained)


@functools.cache
def subspace(sweeps: int) -> Algorithm:
    update = functools.partial(inner_sweeps, sweeps=sweeps)
    return Algorithm(loss, update, symmetries=symmetries, project=unconstrained)
