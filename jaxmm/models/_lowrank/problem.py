"""The data of a low-rank problem, its loss, and the symmetries of a factorization."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._numerics.linalg import adjoint, divide, squared


class Problem(NamedTuple):
    """The weights and the weighted data ``weights * x``, both 0 in missing cells, and what derives from them.

    With centring, column means have been taken off ``x``, and ``unit`` is the typical size of a factor's entry.
    """

    weights: Array
    weighted: Array
    total: Array  # the loss of a fit of zeros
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


def weighted_residuals(fit: Array, problem: Problem) -> Array:
    return problem.weighted - problem.weights * fit


def squares(fit: Array, problem: Problem) -> Array:
    error = weighted_residuals(fit, problem)
    return jnp.sum((error.conj() * divide(error, problem.weights)).real)


def slack(fit: Array, old: Array, problem: Problem) -> Array:
    """Return by how much the majorizer at ``old`` exceeds the loss: Σ (uv' - w) (fit - old)²."""
    assert problem.bound is not None
    return jnp.sum((jnp.outer(*problem.bound) - problem.weights) * squared(fit - old))


def product(factors: Factors, problem: Problem) -> Array:
    left, right = augmented(factors, problem)
    return left @ right.T


def penalty(factors: Factors, problem: Problem) -> Array | float:
    if problem.ridge is None:
        return 0.0
    right = factors.left if factors.right is None else factors.right
    return problem.ridge * (jnp.sum(squared(factors.left)) + jnp.sum(squared(right)))


def loss(factors: Factors, problem: Problem) -> Array:
    return squares(product(factors, problem), problem) + penalty(factors, problem)


def symmetries(factors: Factors, problem: Problem) -> Factors:
    """AB' = (AS)(BS^-T)' for any regular S. A ridge, or B = A, leaves only the rotations."""
    left, right, shift = factors
    rank = left.shape[1]
    generators = jnp.eye(rank * rank, dtype=left.dtype).reshape(-1, rank, rank)
    columns = jnp.eye(rank, dtype=left.dtype)
    if jnp.iscomplexobj(left):
        generators = jnp.concatenate([generators, 1j * generators])
        columns = jnp.concatenate([columns, 1j * columns])
    skew = generators - adjoint(generators)
    if right is None:
        return Factors(left @ skew, None, None)
    free = jnp.asarray(problem.ridge is None or problem.ridge == 0)
    generators = jnp.where(free, generators, skew)
    moves = Factors(left @ generators, -right @ generators.mT, None)
    if shift is None or problem.unit is None:
        return moves
    # A constant added to a column of scores comes out of the column means.
    constants = free * problem.unit * jnp.broadcast_to(columns[:, None], (len(columns), *left.shape))
    return Factors(
        jnp.concatenate([moves.left, constants]),
        jnp.concatenate([-right @ generators.mT, jnp.zeros((len(columns), *right.shape), left.dtype)]),
        jnp.concatenate([jnp.zeros((len(generators), len(right)), left.dtype), free * -(columns @ right.T)]),
    )
