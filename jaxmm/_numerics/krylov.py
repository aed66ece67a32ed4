"""Matrix-free linear solves and eigenvalues, by restarted Krylov methods."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from matfree import decomp

from jaxmm._numerics import tree

Operator = Callable[[Array], Array]

_BASIS = 40
_SOLVE_CYCLES = 200


def arnoldi(operator: Operator, start: Array, depth: int) -> tuple[Array, Array]:
    """Return the basis Q (``depth`` rows) and the ``depth + 1`` by ``depth`` Hessenberg matrix.

    Once the basis spans an invariant subspace, the rest of both is zero.
    """
    basis, square, residual, _ = decomp.hessenberg(depth, reortho="full", custom_vjp=False)(operator, start)
    h = jnp.vstack([square, jnp.zeros(depth, start.dtype).at[-1].set(tree.norm(residual))])
    exhausted = jnp.diagonal(h, -1) <= 16 * tree.eps(start) * jnp.linalg.norm(h, axis=0)
    live = jnp.cumsum(exhausted) - exhausted == 0
    return jnp.where(live[:, None], basis, 0), jnp.where(live[None, :], h, 0)


def _least_residual(operator: Operator, residual: Array, depth: int, goal: float) -> Array:
    """Return the best correction in a Krylov space that grows until ``goal`` is met, tracked by Givens rotations."""
    eps, length, index = tree.eps(residual), tree.norm(residual), jnp.arange(depth + 1)

    def grow(carry: Any) -> Any:
        k, vector, basis, triangle, turns, _ = carry
        basis = basis.at[k].set(vector)
        image = operator(vector)
        column = basis @ image
        vector = image - column @ basis
        again = basis @ vector
        vector -= again @ basis
        height = tree.norm(vector)
        column = turns @ jnp.append(column + again, 0)
        pivot = jnp.hypot(column[k], height)
        regular = pivot > 16 * eps * jnp.maximum(tree.norm(image), jnp.abs(triangle[0, 0]) * (k > 0))
        cos, sin = column[k] / pivot, height / pivot
        upper, lower = turns[k], (index == k + 1).astype(pivot.dtype)
        turns = turns.at[k].set(cos * upper + sin * lower).at[k + 1].set(cos * lower - sin * upper)
        triangle = triangle.at[:, k].set(jnp.where(regular, column[:-1].at[k].set(pivot), index[:-1] == k))
        going = regular & (length * jnp.abs(turns[k + 1, 0]) > goal) & (k + 1 < depth)
        return k + regular, vector / height, basis, triangle, turns, going

    basis, identity = jnp.zeros((depth, residual.size), residual.dtype), jnp.eye(depth + 1, dtype=residual.dtype)
    start = (jnp.array(0), residual / length, basis, identity[1:, 1:], identity, jnp.asarray(True))
    k, _, basis, triangle, turns, _ = jax.lax.while_loop(lambda carry: carry[-1], grow, start)
    return jax.scipy.linalg.solve_triangular(triangle, jnp.where(index < k, length * turns[:, 0], 0)[:-1]) @ basis


def gmres(operator: Operator, b: Array) -> Array:
    """Solve ``operator(x) = b``, which may be singular if it is consistent; NaN if that fails.

    ``jax.scipy.sparse.linalg.gmres`` has absolute thresholds, breaks down on singular systems and needs a
    transposable operator even for a forward solve. Restarts stall on slow maps, so small systems get none.
    """
    eps, depth, unit = tree.eps(b), min(b.size, max(_BASIS, min(400, 10**6 // b.size))), tree.norm(b)
    b = b / jnp.where(unit > 0, unit, 1)

    def cycle(carry: Any) -> Any:
        x, residual, length, _, count = carry
        new = x + _least_residual(operator, residual, depth, eps**0.75 / 2)
        left = b - operator(new)
        return *tree.where(tree.norm(left) < length, (new, left, tree.norm(left)), carry[:3]), length, count + 1

    def improving(carry: Any) -> Array:
        _, _, length, previous, count = carry
        return (length > eps**0.75) & (length < 0.99 * previous) & (count < _SOLVE_CYCLES)

    start = (jnp.zeros_like(b), b, tree.norm(b), jnp.array(jnp.inf, b.dtype), jnp.array(0))
    x, _, length, _, _ = jax.lax.while_loop(improving, cycle, start)
    return jnp.where(length <= eps**0.3, unit * x, jnp.nan)


class Spectrum(NamedTuple):
    """Eigenvalues by falling modulus, their vectors as rows, and the residuals of those pairs."""

    values: Array
    vectors: Array
    residuals: Array


def leading_eigenpairs(operator: Operator, like: Array, count: int, tolerance: Array, cycles: Array) -> Spectrum:
    """Estimate ``count`` eigenpairs, restarting until the first has a residual within ``tolerance``."""
    depth = min(_BASIS, like.size)
    count = min(count, depth)

    def cycle(carry: tuple[Array, Spectrum, Array]) -> tuple[Array, Spectrum, Array]:
        start, _, done = carry
        basis, h = arnoldi(operator, start, depth)
        values, vectors = jnp.linalg.eig(h[:-1])
        order = jnp.argsort(-jnp.abs(values))[:count]
        values, vectors = values[order], vectors[:, order].T
        ritz = jax.lax.complex(vectors.real @ basis, vectors.imag @ basis)
        residuals = jnp.abs(h[-1, -1] * vectors[:, -1])
        # The runners-up stay in the restart, faintly, in case one of them overtakes the leader.
        share = jnp.full(count, jnp.minimum(residuals[0], 0.1)).at[0].set(1)
        return share @ (ritz.real + ritz.imag), Spectrum(values, ritz, residuals), done + 1

    def unsettled(carry: tuple[Array, Spectrum, Array]) -> Array:
        return (carry[1].residuals[0] > tolerance) & (carry[2] < cycles)

    complex_dtype = jnp.promote_types(like.dtype, jnp.complex64)
    unknown = Spectrum(
        jnp.zeros(count, complex_dtype),
        jnp.zeros((count, like.size), complex_dtype),
        jnp.full(count, jnp.inf, like.dtype),
    )
    return jax.lax.while_loop(unsettled, cycle, (tree.scatter(like, 0), unknown, jnp.array(0)))[1]
