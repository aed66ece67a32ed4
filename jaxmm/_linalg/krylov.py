"""Matrix-free linear solves and eigenvalues, by restarted Krylov methods."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import balancing, lapack
from jaxmm._runtime import control, tree

Operator = Callable[[Array], Array]

_BASIS = 40  # vectors, for a large problem
_LARGEST_BASIS = 400  # restarts stall on slow maps, so a small system gets as many vectors as it can use,
_BASIS_CELLS = 10**6  # within this memory
_SOLVE_CYCLES = 200
_STAGNATION = 0.99  # a cycle that leaves this much of the residual is the last
_SINGULAR = 0.75  # a complete shifted solve leaves shift / (shift + eigenvalue): this much, below a third of the shift
_RESIDUAL_ULPS = 4  # the least that a residual can be driven to
_BREAKDOWN_ULPS = 16  # a new vector this short is rounding


class Arnoldi(NamedTuple):
    """Orthonormal rows of which the first ``filled`` are in use and the rest 0, and the direction to add next."""

    basis: Array
    filled: Array
    next: Array

    @classmethod
    def of(cls, direction: Array, depth: int) -> "Arnoldi":
        return cls(jnp.zeros((depth, direction.size), direction.dtype), jnp.int32(0), direction)

    def extended(self, image: Array) -> tuple["Arnoldi", Array, Array]:
        """Take in the ``image`` of the next direction. Return too its coordinates, and the length of what is new."""
        basis = jax.lax.dynamic_update_index_in_dim(self.basis, self.next, self.filled, 0, allow_negative_indices=False)
        column = basis @ image
        new = image - column @ basis
        again = basis @ new  # a second pass keeps the rows orthogonal to rounding
        new -= again @ basis
        height = tree.norm(new)
        return Arnoldi(basis, self.filled + 1, new / height), column + again, height


def arnoldi(operator: Operator, start: Array, depth: int) -> tuple[Array, Array]:
    """Return the basis Q (``depth`` rows) and the ``depth + 1`` by ``depth`` Hessenberg matrix.

    Once the basis spans an invariant subspace, the rest of both is zero.
    """

    def step(space: Arnoldi, _: Array) -> tuple[Arnoldi, Array]:
        space, column, height = space.extended(operator(space.next))
        column = jnp.pad(column, (0, 1)).at[space.filled].set(height)
        is_new = height > _BREAKDOWN_ULPS * tree.eps(start) * tree.norm(column)
        return space._replace(next=jnp.where(is_new, space.next, 0)), column

    space, columns = control.scan(step, Arnoldi.of(start / tree.norm(start), depth), jnp.arange(depth))
    return space.basis, columns.T


class _Factorization(NamedTuple):
    """An Arnoldi basis, and the QR factors of its Hessenberg matrix."""

    space: Arnoldi
    triangle: Array
    turns: Array
    going: Array


def _least_residual(operator: Operator, residual: Array, depth: int, goal: Array) -> tuple[Array, Array]:
    """Return the best correction in a Krylov space that grows until ``goal`` is met, and the residual it leaves."""
    eps = tree.eps(residual)
    length = tree.norm(residual)
    index = jnp.arange(depth + 1, dtype=jnp.int32)

    def grow(known: _Factorization) -> _Factorization:
        k = known.space.filled
        image = operator(known.space.next)
        space, column, height = known.space.extended(image)
        column = known.turns @ jnp.pad(column, (0, 1))
        pivot = jnp.hypot(column[k], height)
        regular = pivot > eps * tree.norm(image)

        # A Givens rotation keeps the triangle a triangle.
        cos = column[k] / pivot
        sin = height / pivot
        upper = known.turns[k]
        lower = (index == k + 1).astype(pivot.dtype)
        turns = known.turns.at[k].set(cos * upper + sin * lower).at[k + 1].set(cos * lower - sin * upper)
        triangle = known.triangle.at[:, k].set(column[:-1].at[k].set(pivot))
        going = regular & (length * jnp.abs(turns[k + 1, 0]) > goal) & (k + 1 < depth)
        going &= height > _BREAKDOWN_ULPS * eps * tree.norm(image)
        turns, triangle = tree.where(regular, (turns, triangle), (known.turns, known.triangle))
        return _Factorization(space._replace(filled=k + regular.astype(k.dtype)), triangle, turns, going)

    identity = jnp.eye(depth + 1, dtype=residual.dtype)
    start = _Factorization(Arnoldi.of(residual / length, depth), identity[1:, 1:], identity, jnp.asarray(True))
    found = control.while_loop(lambda known: known.going, grow, start)
    rotated = length * found.turns[:, 0]
    weights = lapack.solve_triangular(found.triangle, jnp.where(index < found.space.filled, rotated, 0)[:-1])
    return weights @ found.space.basis, jnp.abs(rotated[found.space.filled])


class Solved(NamedTuple):
    """The outcome of ``shifted_gmres``."""

    x: Array
    remainder: Array  # the length of b - operator(x)
    rounding: Array  # how much of that may be rounding
    singular: Array  # the remainder belongs to eigenvalues below the shift, and is not just where restarts stalled


class _Cycles(NamedTuple):
    x: Array
    residual: Array
    singular: Array
    going: Array
    cycle: Array


def shifted_gmres(operator: Operator, b: Array, shift: Array | float) -> Solved:
    """Solve ``operator(x) = b`` but for the eigenvalues well below ``shift``.

    Each cycle corrects x by the inverse of ``operator + shift``, which converges wherever the eigenvalue is larger.
    ``jax.scipy.sparse.linalg.gmres`` has absolute thresholds, breaks down on singular systems and needs a
    transposable operator even for a forward solve.
    """
    depth = min(b.size, max(_BASIS, min(_LARGEST_BASIS, _BASIS_CELLS // b.size)))
    unit = tree.norm(b)
    b = b / jnp.where(unit > 0, unit, 1)
    goal = jnp.asarray(_RESIDUAL_ULPS * tree.eps(b), b.dtype)

    def cycle(old: _Cycles) -> _Cycles:
        before = tree.norm(old.residual)
        correction, missed = _least_residual(lambda v: operator(v) + shift * v, old.residual, depth, goal)
        x = old.x + correction
        residual = b - operator(x)
        after = tree.norm(residual)
        singular = (after > _SINGULAR * before) & (missed < (1 - _SINGULAR) * before)
        going = ~singular & (after < _STAGNATION * before) & (after > goal * (1 + tree.norm(x)))
        x, residual = tree.where(after < before, (x, residual), (old.x, old.residual))
        return _Cycles(x, residual, singular, going & (old.cycle < _SOLVE_CYCLES), old.cycle + 1)

    start = _Cycles(jnp.zeros_like(b), b, jnp.asarray(False), unit > 0, jnp.int32(1))
    last = control.while_loop(lambda state: state.going, cycle, start)
    rounding = _BREAKDOWN_ULPS * tree.eps(b) * tree.norm(last.x)
    return Solved(unit * last.x, unit * tree.norm(last.residual), unit * rounding, last.singular)


def gmres(operator: Operator, b: Array) -> Array:
    """Solve ``operator(x) = b``, which may be singular if it is consistent; NaN if that fails."""
    found = shifted_gmres(operator, b, 0.0)
    return jnp.where(found.remainder <= tree.eps(b) ** 0.3 * tree.norm(b), found.x, jnp.nan)


class Spectrum(NamedTuple):
    """Eigenvalues by falling modulus, their vectors as rows, and the residuals of those pairs."""

    values: Array
    vectors: Array
    residuals: Array


def leading_eigenpairs(operator: Operator, like: Array, count: int, tolerance: Array, cycles: Array) -> Spectrum:
    """Estimate ``count`` eigenpairs, restarting until the first has a residual within ``tolerance``."""
    depth = min(_BASIS, like.size)
    count = min(count, depth)
    units = balancing.by_similarity(operator, like)

    def cycle(carry: tuple[Array, Spectrum, Array]) -> tuple[Array, Spectrum, Array]:
        start, _, done = carry
        basis, h = arnoldi(lambda v: operator(units * v) / units, start, depth)
        values, vectors = lapack.eig(h[:-1])
        order = jnp.argsort(-jnp.abs(values))[:count]
        values = values[order]
        vectors = vectors[:, order].T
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
    found = control.while_loop(unsettled, cycle, (tree.pseudo_random(like, 0), unknown, jnp.array(0)))[1]
    vectors = found.vectors * (units / units.max()).astype(complex_dtype)[None]
    lengths = jnp.linalg.norm(vectors, axis=1, keepdims=True)
    return found._replace(vectors=vectors / jnp.where(lengths > 0, lengths, 1).astype(complex_dtype))
