"""The rate that exact minimization of the surrogate would have, from the Hessians of the surrogate and the objective.

The minimizer of g(·, y) moves with y by ``G⁻¹(G - F) = I - G⁻¹F``, for the Hessians G of g(·, x) and F of f at x.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.checks import Checks, checked, deferred
from jaxmm._linalg import balancing, lapack
from jaxmm._linalg.krylov import Operator
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.linearization import Flattened, Point, as_point
from jaxmm.analysis.rates import DENSE_UP_TO, RESTARTS, radius_of, spectral_options
from jaxmm.analysis.uncertainty import solve_definite
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.symmetries import deflation, unchanged_by

_VANISHING_POWER = 0.4  # of eps: a relative distance from a bound that counts as small, and a step that counts as none
_SINGULAR_ULPS = 50  # a smaller pivot of a matrix with a unit diagonal is rounding
_STATIONARY = 1e-3  # of x: a shorter Newton step on the surrogate is what a run leaves of its error
_MOST_DAMPING = 100  # nor is one suspect that is within this many steps of the map
_MOST_CG_STEPS = 1000

_SINGULAR = (
    "the surrogate's Hessian at x is singular or indefinite, so the surrogate has no isolated minimum there; declare "
    "the algorithm's space and symmetries, or use jaxmm.rate"
)
_SLOPED = (
    "the update stays at x although the surrogate's gradient is not 0 there, so x lies at a kink or on a "
    "constraint, where the "
    "Hessians do not give the rate; declare constraints with Algorithm(..., space=...), or use jaxmm.rate"
)


def surrogate_rate(
    algorithm: Algorithm,
    x: PyTree,
    *args: Any,
    method: str = "auto",
    tolerance: float | None = None,
    max_restarts: int = RESTARTS,
    aux: PyTree = None,
) -> Array:
    """Return the spectral radius of ``I - (D²g)⁻¹ D²f`` at a solution ``x``, for the surrogate g and the objective f.

    This is the rate that the algorithm would have if each step minimized the surrogate exactly. For EM it is the
    largest fraction of missing information. The update is called but not differentiated.

    The Hessians are taken along the ``space``, with its curvature, and the symmetries are left out. So are the entries
    that lie on a bound or tend to one, and those that the update holds at a kink, as it does a lasso's zeros.
    At any other kink, on an undeclared constraint, or where D²g is singular, there is a ``ValueError``; inside
    ``jax.jit`` or ``jaxmm.batch`` the result is NaN instead. For a surrogate that only claims ``"descent"``, minus its
    mixed derivative takes the place of D²g - D²f.

    Args:
        algorithm: An algorithm with a surrogate.
        x: The point, or a ``Solution``.
        *args: The algorithm's arguments. If the run had a schedule, pass those of its last step.
        method: As for ``rate``. ``"arnoldi"`` forms no matrix, and solves with D²g by conjugate gradients.
        tolerance: As for ``rate``.
        max_restarts: As for ``rate``.
        aux: As for ``rate``.

    References:
        De Leeuw (1994), *Block-relaxation algorithms in statistics*; Dempster, Laird and Rubin (1977).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(f"{jaxmm.surrogate_rate(jaxmm.majorizers.quadratic(jnp.cos, 4.0), jnp.pi):.2f}")
        0.75
    """
    at = as_point(algorithm, x, aux, args)
    if algorithm.surrogate is None:
        raise ValueError(
            "this algorithm has no surrogate; give it one with Algorithm(..., surrogate=g) or jaxmm.majorize, or take "
            "the rate of its map from jaxmm.rate"
        )
    dense, restarts = spectral_options(at, method, tolerance, max_restarts)
    return _surrogate_rate(algorithm, at, tolerance, restarts, dense=dense)


@checked
def _surrogate_rate(
    checks: Checks, algorithm: Algorithm, at: Point, tolerance: Any, restarts: Any, *, dense: bool
) -> Array:
    return radius_of(checks, _ExactStep(checks, algorithm, at, dense), tolerance, restarts, dense)


def surrogate_evidence(algorithm: Algorithm, at: Point, flats: Any) -> tuple[Array, Array]:
    """Return the rate without the rows of ``flats``, or quietly NaN; and the mask of the entries that are held."""
    evidence, _ = _surrogate_evidence(algorithm, at, flats)
    return evidence


@deferred
def _surrogate_evidence(checks: Checks, algorithm: Algorithm, at: Point, flats: Any) -> tuple[Array, Array]:
    dense = at.size <= DENSE_UP_TO
    step = _ExactStep(checks, algorithm, at, dense, flats)
    return radius_of(checks, step, None, RESTARTS, dense), step.held


class _ExactStep(Flattened):
    """The map that minimizes the surrogate exactly, to first order, on the face of the space that ``x`` lies on."""

    analysis = "jaxmm.surrogate_rate"
    nonfinite = (
        "the surrogate's rate at x is not finite: the objective or the surrogate has no Hessian there, or that of the "
        "surrogate is too near singular for conjugate gradients; try method='dense', or use jaxmm.rate"
    )

    def __init__(self, checks: Checks, algorithm: Algorithm, at: Point, dense: bool, flats: Array | None = None):
        super().__init__(checks, algorithm, at)
        self._flats = flats
        self._image, self.held = self._pinned()
        self._on_bounds = self.x
        ahead = self._ahead()
        if self.space is None:  # 0 is a bound if the surrogate ends there, as that of a multiplicative update does
            vanishes = (self.x > 0) & (ahead < 0)
            self.held |= vanishes & ~jnp.isfinite(self.surrogate(jnp.where(vanishes, ahead, self.x), self.x))
        else:
            probe = tree.pseudo_random(self.x, 0)
            is_bound = (self.space.face(ahead, probe) == 0) & (self.space.tangent(ahead, probe) != 0)
            self._on_bounds = jnp.where(is_bound, ahead, self.x)
            self.held |= is_bound
        gradient, self._hessian = self._expansion(lambda z: self.surrogate(z, self.x))
        self._scale, self._solve = self._by_cholesky() if dense else self._by_conjugate_gradients()
        expected = _STATIONARY * tree.norm(self.x) + _MOST_DAMPING * tree.norm(self._image - self.x)
        checks.reject(tree.norm(self._solve(gradient)) > expected, _SLOPED)

    def _pinned(self) -> tuple[Array, Array]:
        """Return the image of x, and the entries that stay exactly as they are when x is disturbed.

        Entries that share an equality constraint cannot be held one by one, and are left to the space.
        """
        x = self.x
        usual = jnp.where(x.any(), jnp.abs(x).mean(), 1)
        noise = jnp.stack([jnp.zeros_like(x), tree.pseudo_random(x, 0), tree.pseudo_random(x, 1)])
        images = jax.lax.map(self.update, x + tree.eps(x) ** 0.5 * jnp.where(x == 0, usual, x) * noise)
        is_separate = super().tangent(noise[1]) == noise[1]
        return jax.lax.stop_gradient(images[0]), jnp.all(images == x, axis=0) & is_separate

    def _ahead(self) -> Array:
        """Prolong the step, so that an entry crosses its bound if it is near that and still closing in on it."""
        small = tree.eps(self.x) ** _VANISHING_POWER
        reach = small * jnp.abs(self.x).max()
        here, image = jax.lax.optimization_barrier(jax.lax.stop_gradient((self.x / small, self._image / small)))
        return jax.lax.stop_gradient(self.x + jnp.clip(image - here, -reach, reach))  # the step itself may underflow

    def tangent(self, v: Array) -> Array:
        v = jnp.where(self.held, 0, v)
        return v if self.space is None else self.space.face(self._on_bounds, v)

    def directions(self) -> Array | None:
        known = [rows for rows in (super().directions(), self._flats) if rows is not None]
        return unchanged_by(self.tangent, jnp.vstack(known)) if known else None

    def _gradient(self, fn: Callable[[Array], Array]) -> Operator:
        """A held entry may have no finite derivative, which must not spread to the others."""
        return jax.grad(lambda z: fn(jnp.where(self.held, self.x, z)))

    def _expansion(self, fn: Callable[[Array], Array]) -> tuple[Array, Operator]:
        """Return the gradient, and the Hessian of the Lagrangian: that of ``fn`` plus the bend of the constraints.

        Neither is projected yet, since that would add entries of very different sizes.
        """
        gradient, product = jax.linearize(self._gradient(fn), self.x)
        if (space := self.space) is None:
            return gradient, product
        rise = jax.grad(lambda v: gradient @ space.retract(self.x, self.tangent(v)))
        _, bend = jax.linearize(rise, jnp.zeros_like(self.x))
        return gradient, lambda v: product(v) + bend(v)

    def _excess(self) -> Operator:
        """Return G - F. That is minus the mixed derivative of g, which also serves where g is not tangent to f."""
        if self.algorithm.majorizes == "descent":
            _, mixed = jax.linearize(lambda y: self._gradient(lambda z: self.surrogate(z, y))(self.x), self.x)
            return lambda v: -mixed(v)
        _, of_objective = self._expansion(self.objective)
        return lambda v: self._hessian(v) - of_objective(v)

    @functools.cached_property
    def _linearized(self) -> tuple[Array, Operator]:
        excess = self._excess()
        return self._image, lambda v: self._solve(excess(v))

    def live_jacobian(self) -> Operator:
        """Return a similar operator in the units of G, where rounding cannot disturb the eigenvalues."""
        deflate = deflation(None if self.symmetries is None else self.symmetries / self._scale)
        jacobian = self.jacobian()
        return lambda w: deflate(jacobian(self._scale * w) / self._scale)

    def _level(self, hessian: Operator, scale: Array) -> Array:
        """Return the symmetries that the surrogate has too, in units of ``scale``. Along those G has no inverse."""
        if (directions := self.directions()) is None or len(directions) == 0:
            return jnp.zeros((0, self.x.size), self.x.dtype)
        level = unchanged_by(lambda w: w - scale * self.tangent(hessian(scale * w)), directions / scale)
        assert level is not None
        return level

    def _by_cholesky(self) -> tuple[Array, Operator]:
        """Return the units that give G a unit diagonal, and the inverse of G along the face."""
        matrix = self.matrix(self._hessian)
        scale = balancing.unit_scale(jnp.abs(jnp.diagonal(jax.lax.stop_gradient(matrix))))
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        normals = identity - self.matrix(self.tangent)
        normals *= jnp.sum(normals**2, axis=1, keepdims=True) > tree.eps(matrix)  # shorter ones are rounding
        kept = self.matrix(deflation(jnp.vstack([normals * scale, self._level(lambda v: matrix @ v, scale)])))
        root = lapack.cholesky(kept @ (scale[:, None] * matrix * scale) @ kept + identity - kept)
        is_regular = jnp.all(jnp.diagonal(root) ** 2 > _SINGULAR_ULPS * tree.eps(matrix))
        self.is_explained = jnp.isfinite(matrix).all() & ~is_regular
        self._checks.reject(self.is_explained, _SINGULAR)
        factor = lapack.solve_triangular(root, kept, lower=True) * scale
        return scale, lambda b: factor @ b @ factor

    def _by_conjugate_gradients(self) -> tuple[Array, Operator]:
        """Return units that balance G, and its inverse along the face, which is NaN where it is not found."""
        scale = jax.lax.stop_gradient(balancing.by_congruence(self._hessian, self.x))
        deflate = deflation(self._level(self._hessian, scale))

        def expand(w: Array) -> Array:
            return self.tangent(scale * deflate(w))

        def reduce(v: Array) -> Array:
            return deflate(scale * self.tangent(v))

        def solve(b: Array) -> Array:
            side = reduce(b)
            found, solved = solve_definite(lambda w: reduce(self._hessian(expand(w))), side, _MOST_CG_STEPS)
            return jnp.where(solved & (found @ side >= 0), expand(found), jnp.nan)

        return scale, solve
