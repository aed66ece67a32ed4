"""A convex quadratic plus a multiple of each |x_j|. The quadratic may be singular, and the zeros are exact.

Proximal gradient steps solve a well-conditioned problem for the price of a factorization or two. Newton's method takes
over where they do not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.shrinkage import soft_threshold
from jaxmm._runtime import control, tree
from jaxmm._runtime.tracing import precise

_MOST_GRADIENT_STEPS = 600  # about the time of the Newton steps that would replace them
_MARGIN = 1.2  # on a curvature that has been seen
_MOST_NEWTON_STEPS = 200
_FIRST_DAMPING = 1e-2  # with less, the first guesses of a singular problem take many line searches
_RELIEF = 10  # by which the damping falls after each proximal point
_LEAST_DAMPING_ULPS = 4  # times the root of the order, which covers the rounding of a factorization
_BISECTIONS = 30  # a step from a singular system can be too long by the inverse of the damping
_ROUNDING_ULPS = 2  # of a slope, for the largest move


def violations(x: Array, gradient: Array, strengths: Array) -> Array:
    """Return the steepest slope down along each coordinate. At a minimum none is positive."""
    return jnp.where(x == 0, jnp.abs(gradient) - strengths, jnp.abs(gradient + jnp.sign(x) * strengths))


class _Problem(NamedTuple):
    """Minimize g'd + d'Hd/2 + strengths'|start + d| over the move d. The diagonal of H is 1, or 0."""

    hessian: Array
    gradient: Array
    strengths: Array
    start: Array
    tolerances: Array  # for the violations

    def gradient_at(self, move: Array) -> Array:
        return self.gradient + self.hessian @ move

    def is_solved(self, move: Array, gradient: Array) -> Array:
        rounding = _ROUNDING_ULPS * tree.eps(move) * (jnp.abs(move).max() + jnp.abs(self.gradient))
        return ~jnp.any(violations(self.start + move, gradient, self.strengths) > self.tolerances + rounding)


class _Descent(NamedTuple):
    now: Array  # the move and the gradient there, in two rows
    before: Array
    curvature: Array
    run: Array  # steps since the momentum was dropped
    steps: Array


def _by_gradient_steps(problem: _Problem) -> Array:
    """FISTA (Beck and Teboulle 2009), restarted where it turns back or meets more curvature than it allowed for."""
    _, gradient, strengths, start, _ = problem

    def advance(old: _Descent) -> _Descent:
        ahead, slopes = old.now + old.run / (old.run + 3) * (old.now - old.before)
        move = soft_threshold(ahead - slopes / old.curvature, strengths / old.curvature, zero=-start)
        new = jnp.stack([move, problem.gradient_at(move)])
        step = move - ahead
        square, bend, turn = jnp.stack([step, new[1] - slopes, old.now[0] - move]) @ step
        too_long = (bend > old.curvature * square) & (old.curvature < len(start))  # no eigenvalue exceeds the trace
        return _Descent(
            now=jnp.where(too_long, old.now, new),
            before=old.now,
            curvature=jnp.where(too_long, jnp.minimum(_MARGIN * bend / square, len(start)), old.curvature),
            run=jnp.where(too_long | (turn > 0), 0, old.run + 1),
            steps=old.steps + 1,
        )

    def going(descent: _Descent) -> Array:
        return ~problem.is_solved(*descent.now) & (descent.steps < _MOST_GRADIENT_STEPS)

    here = jnp.stack([jnp.zeros_like(start), gradient])
    first = _Descent(here, here, jnp.ones((), start.dtype), jnp.zeros((), start.dtype), jnp.int32(0))
    return control.while_loop(going, advance, first).now


def _factor_on(support: Array, hessian: Array, damping: Array | float) -> Array:
    identity = jnp.eye(len(support), dtype=hessian.dtype)
    return lapack.cholesky(jnp.where(support & support[:, None], hessian + damping * identity, identity))


class _Search(NamedTuple):
    centre: Array  # the latest proximal point, as a move
    move: Array  # the dual iterate
    pulls: Array  # there; they exceed the strengths on the support that is guessed, by damping * x
    damping: Array
    solved: Array
    steps: Array


def _by_newton_steps(problem: _Problem, rough: Array, gradient: Array) -> Array:
    """The proximal point method, with a semismooth Newton method on each point's dual (Li, Sun and Toh 2018).

    A Newton step guesses the signs, and solves for them. The damping keeps its system regular, and a line search on the
    dual keeps the guesses from cycling. Each proximal point is lower than the one before.
    """
    hessian, _, strengths, start, tolerances = problem
    least_damping = _LEAST_DAMPING_ULPS * tree.eps(start) * len(start) ** 0.5

    def centred_on(move: Array, gradient: Array, damping: Array) -> _Search:
        pulls = damping * (start + move) - gradient
        return _Search(move, move, pulls, damping, problem.is_solved(move, gradient), jnp.int32(0))

    def step_length(old: _Search, direction: Array, pulls: Array) -> Array:
        """The dual is convex, and its gradient is H times the iterate's excess over the x that the pulls imply."""
        bent = hessian @ direction

        def halve(k: Array, high: Array) -> Array:
            middle = high - 0.5 ** (k + 1).astype(high.dtype)
            implied = soft_threshold(old.pulls + middle * (pulls - old.pulls), strengths) / old.damping
            return jnp.where(bent @ (start + old.move + middle * direction - implied) > 0, middle, high)

        return control.fori_loop(0, _BISECTIONS, halve, jnp.ones((), start.dtype))

    def advance(old: _Search) -> _Search:
        signs = jnp.sign(old.pulls)
        support = jnp.abs(old.pulls) >= strengths
        base = jnp.where(support, old.centre, -start)
        slopes = jnp.where(support, problem.gradient_at(base) + signs * strengths, 0)
        move = base - lapack.cho_solve(_factor_on(support, hessian, old.damping), slopes)
        x = start + move
        gradient = problem.gradient_at(move)
        pulls = jnp.where(support, old.damping * x + signs * strengths, old.damping * (start + old.centre) - gradient)
        agrees = jnp.where(support, signs * x * strengths >= 0, jnp.abs(pulls) <= strengths + tolerances).all()

        direction = move - old.move
        length = step_length(old, direction, pulls)
        searching = old._replace(move=old.move + length * direction, pulls=old.pulls + length * (pulls - old.pulls))
        found = centred_on(move, gradient, jnp.maximum(old.damping / _RELIEF, least_damping))
        return tree.where(agrees & jnp.isfinite(x).all(), found, searching)._replace(steps=old.steps + 1)

    first = centred_on(rough, gradient, jnp.asarray(_FIRST_DAMPING, start.dtype))
    return control.while_loop(lambda s: ~s.solved & (s.steps < _MOST_NEWTON_STEPS), advance, first).centre


def _units(hessian: Array) -> Array:
    diagonal = jnp.diagonal(hessian)
    return jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))


@jax.custom_jvp
def minimize_with_l1(hessian: Array, gradient: Array, strengths: Array, start: Array, tolerance: Array) -> Array:
    """Lower g'd + d'Hd/2 + strengths'|x| over x = start + d, until no violation exceeds ``tolerance`` or rounding.

    The derivative is that of the minimum.
    """
    units = _units(hessian)
    problem = _Problem(
        hessian * units * units[:, None], gradient * units, strengths * units, start / units, tolerance * units
    )
    move = _by_newton_steps(problem, *_by_gradient_steps(problem))
    return jnp.where(problem.start + move == 0, 0, start + units * move)


@minimize_with_l1.defjvp
@precise
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Any]:
    """The slopes on the support stay 0. Where that leaves x open, as between equal columns, it follows the start."""
    x = minimize_with_l1(*primals)
    hessian, _, strengths, start, _ = primals
    d_hessian, d_gradient, d_strengths, d_start, _ = tangents
    support = (x != 0) | (strengths == 0)
    carried = jnp.where(support, d_start, 0)
    d_slopes = d_gradient + d_hessian @ (x - start) + hessian @ (carried - d_start) + jnp.sign(x) * d_strengths
    units = jax.lax.stop_gradient(_units(hessian))
    lower = _factor_on(support, hessian * units * units[:, None], tree.eps(x) ** 0.5)
    inverse = lapack.cho_solve(lower, jnp.diag(support * units))  # a guarded solve of the tangent has no transpose
    return x, carried - units * (inverse @ d_slopes)
