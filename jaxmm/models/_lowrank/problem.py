"""The data of a low-rank problem, its loss, and the symmetries of a factorization."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Problem(NamedTuple):
    """Data and weights, both 0 in missing cells, with the optional parts of the problem.

    With centring, column means have been taken off ``x``, and ``unit`` is the typical size of a factor's entry.
    """

    x: Array
    weights: Array
    counts: tuple[Array, Array]  # of observed cells, by row and by column
    ridge: Array | None
    unit: Array | None
    bound: tuple[Array, Array] | None = None


class Factors(NamedTuple):
    """The fit ``left @ right.T + unit * shift``. A symmetric fit has no ``right``, an uncentred one no ``shift``."""

    left: Array
    right: Array | None
    shift: Array | None


def augmented(factors: Factors, problem: Problem) -> tuple[Array, Array]:
    """Return two factors whose product is the fit: centring is one more component, with a constant score."""
    left, right, shift = factors
    right = left if right is None else right
    if shift is None or problem.unit is None:
        return left, right
    return jnp.column_stack([left, jnp.full(len(left), problem.unit)]), jnp.column_stack([right, shift])


def residuals(left: Array, right: Array, problem: Problem) -> Array:
    return problem.x - left @ right.T


def loss(factors: Factors, problem: Problem) -> Array:
    error = residuals(*augmented(factors, problem), problem)
    squares = jnp.sum(problem.weights * error * error)
    if problem.ridge is None:
        return squares
    right = factors.left if factors.right is None else factors.right
    return squares + problem.ridge * (jnp.sum(factors.left**2) + jnp.sum(right**2))


def symmetries(factors: Factors, problem: Problem) -> Factors:
    """AB' = (AS)(BS^-T)' for any regular S. A ridge, or B = A, leaves only the rotations."""
    left, right, shift = factors
    rank = left.shape[1]
    generators = jnp.eye(rank * rank, dtype=left.dtype).reshape(-1, rank, rank)
    skew = generators - generators.mT
    if right is None:
        return Factors(left @ skew, None, None)
    free = jnp.asarray(problem.ridge is None or problem.ridge == 0)
    generators = jnp.where(free, generators, skew)
    moves = Factors(left @ generators, -right @ generators.mT, None)
    if shift is None or problem.unit is None:
        return moves
    # A constant added to a column of scores comes out of the column means.
    constants = free * problem.unit * jnp.broadcast_to(jnp.eye(rank, dtype=left.dtype)[:, None], (rank, *left.shape))
    return Factors(
        jnp.concatenate([moves.left, constants]),
        jnp.concatenate([-right @ generators.mT, jnp.zeros((rank, *right.shape), left.dtype)]),
        jnp.concatenate([jnp.zeros((rank * rank, len(right)), left.dtype), free * -right.T]),
    )
