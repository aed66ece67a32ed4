"""A convex quadratic plus a multiple of each |x_j|, by guessing which entries are 0.

This is the primal-dual active set method. It mostly ends after a few solves, but need not end at all, so its result
comes with a check.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide
from jaxmm._runtime import control, tree

_MOST_GUESSES = 10  # about half of what an interior-point method would take
_LEAST_PIVOT_POWER = 0.5  # of eps: with a smaller pivot the entries that are not 0 are all but undetermined


class _Guess(NamedTuple):
    signs: Array  # 0 for an entry that is held at 0
    settled: Array
    steps: Array


def minimize_with_l1(hessian: Array, linear: Array, strengths: Array, start: Array) -> tuple[Array, Array]:
    """Minimize x'Hx/2 - linear'x + strengths'|x|. Return x, which is differentiable, and whether it is the minimum."""
    frozen = jax.lax.stop_gradient((hessian, linear, strengths))
    diagonal = jnp.diagonal(frozen[0])

    def signs_at(x: Array) -> Array:
        pulls = diagonal * x + frozen[1] - frozen[0] @ x
        return jnp.where(frozen[2] == 0, 1, jnp.sign(pulls) * (jnp.abs(pulls) > frozen[2]))

    def advance(guess: _Guess) -> _Guess:
        x, pivots = _with_signs(*frozen, guess.signs)
        regular = jnp.all((safe_divide(pivots, diagonal) > tree.eps(x) ** _LEAST_PIVOT_POWER) | (guess.signs == 0))
        signs = signs_at(x)
        return _Guess(
            signs, regular & jnp.all(signs == guess.signs), jnp.where(regular, guess.steps + 1, _MOST_GUESSES)
        )

    first = _Guess(signs_at(jax.lax.stop_gradient(start)), jnp.asarray(False), jnp.int32(0))
    last = control.while_loop(lambda guess: ~guess.settled & (guess.steps < _MOST_GUESSES), advance, first)
    return _with_signs(hessian, linear, strengths, jnp.where(last.settled, last.signs, 0))[0], last.settled


def _with_signs(hessian: Array, linear: Array, strengths: Array, signs: Array) -> tuple[Array, Array]:
    """Return the stationary point for these signs, and the pivots of its system."""
    free = signs != 0
    lower = lapack.cholesky(jnp.where(free & free[:, None], hessian, jnp.eye(len(signs), dtype=hessian.dtype)))
    return lapack.cho_solve(lower, jnp.where(free, linear - strengths * signs, 0)), jnp.diagonal(lower) ** 2
