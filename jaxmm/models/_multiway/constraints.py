"""The sets that a factor may be held in: how to improve it within one, and which moves would leave it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm import projections, spaces
from jaxmm._data.inputs import one_of
from jaxmm._linalg.dense import improve_rows, safe_divide, without_zeros
from jaxmm._linalg.spectral import polar
from jaxmm._runtime import control, tree
from jaxmm._solvers.minimize import convex_argmin
from jaxmm.core.algorithm import shaped_like
from jaxmm.core.space import Space
from jaxmm.projections._ties import fit_ranked
from jaxmm.projections._unimodal import split_fit, unimodal_fit

Constraint = str | Callable[[Array, Array], Array] | None

_BY_COLUMN = ("non_negative", "increasing", "decreasing", "unimodal")
NAMES = (*_BY_COLUMN, "orthonormal", "closure", "unimodal_closure")
_SAME_AS = {projections.non_negative: "non_negative", projections.orthonormal: "orthonormal"}
# The smallest space that holds each set. Zeros are legitimate in a factor, so they are a box and not ``positive``.
_SPACES: dict[Constraint, Space] = {
    "non_negative": spaces.box(0, jnp.inf),
    "unimodal": spaces.box(0, jnp.inf),
    "orthonormal": spaces.orthonormal(),
    "closure": spaces.simplex(),
    "unimodal_closure": spaces.simplex(),
}
_TIE_POWER = 0.6  # of eps: entries that differ by less, for the largest, are equal but for rounding


class Equations(NamedTuple):
    """The loss in row i of a factor is ``a'N a - 2 a'b`` plus a constant. All rows may share one N."""

    normal: Array  # rank × rank × rows, or × 1
    sides: Array  # rank × rows

    def pull(self, factor: Array) -> Array:
        """Return -½ the gradient, a column for each row."""
        if self.normal.shape[2] == 1:
            return self.sides - self.normal[..., 0] @ factor.T
        return self.sides - jnp.sum(self.normal * factor.T, axis=1)

    def held_near(self, factor: Array, lift: Array) -> "Equations":
        """Add ``lift`` times the squared distance from ``factor``, which changes no fixed point."""
        identity = jnp.eye(len(self.normal), dtype=factor.dtype)[..., None]
        return Equations(self.normal + identity * lift, self.sides + lift * factor.T)


def as_constraint(item: Any, name: str) -> Constraint:
    if item is None or callable(item):
        return next((same for function, same in _SAME_AS.items() if function is item), item)
    return one_of(item, name, NAMES)


def is_cone(constraint: Constraint) -> bool:
    """Is the set known to allow any positive multiple of a column?"""
    return constraint is None or constraint in _BY_COLUMN


def _project_column(constraint: Constraint, y: Array, weights: Array) -> Array:
    if callable(constraint):
        return shaped_like(constraint(y, weights), y, "a constraint's projection")
    if constraint == "non_negative":
        return jnp.where(y > 0, y, 0)
    if constraint == "unimodal":
        return unimodal_fit(y, weights, non_negative=True)
    return fit_ranked(y, weights, None, "secondary", increasing=constraint == "increasing")


def _by_columns(constraint: Constraint, factor: Array, equations: Equations, sweeps: int) -> Array:
    """With the other columns fixed, the best one is a projection in a diagonal metric (HALS)."""
    rank = factor.shape[1]

    def improve(k: Array, columns: Array) -> Array:
        r = k % rank
        products = equations.normal[r]
        explained = products[:, 0] @ columns if products.shape[1] == 1 else jnp.sum(products * columns, axis=0)
        weights = jnp.broadcast_to(products[r], explained.shape)
        target = columns[r] + safe_divide(equations.sides[r] - explained, weights)
        # A component that has vanished in another mode keeps this column, so that it can come back.
        return columns.at[r].set(_project_column(constraint, target, jnp.where(weights.any(), weights, 1)))

    return control.fori_loop(0, sweeps * rank, improve, factor.T).T


def _on_simplex(rows: Array) -> Array:
    return jax.vmap(optax.projections.projection_simplex)(rows)


def _on_unimodal_simplex(old: Array, target: Array, weights: Array) -> Array:
    """Project on the unimodal columns with rows that add up to 1, through the multipliers of those sums.

    The set is convex once each column is split into a rising and a falling part. It is split beside a peak of
    ``old``, which so stays feasible, on the side to which the target leans.
    """
    peaks = old >= (1 - tree.eps(old) ** _TIE_POWER) * old.max(axis=0)
    allowed = peaks[:-1] | peaks[1:]
    splits = 1 + jnp.argmax(jnp.where(allowed, target[:-1] + target[1:], -jnp.inf), axis=0)
    weights /= jax.lax.stop_gradient(weights.mean())

    def columns(shifts: Array) -> Array:
        return jax.lax.map(lambda own: split_fit(own[0] + shifts, weights, own[1], True), (target.T, splits)).T

    def negative_dual(shifts: Array) -> Array:
        return weights @ (jnp.sum(columns(shifts) ** 2, axis=1) / 2 - shifts)

    def slope(shifts: Array) -> Array:
        return weights * (columns(shifts).sum(axis=1) - 1)

    # The shifts of the simplex alone are a good start. Adding 1 gives the minimizer a size to measure its steps by.
    start = (_on_simplex(target) - target).min(axis=1)
    return columns(convex_argmin(lambda z: negative_dual(z - 1), lambda z: slope(z - 1), start + 1) - 1)


def _closed(constraint: Constraint, factor: Array, equations: Equations) -> Array:
    """Moves keep the row sums, so only the centred normal matrices need a bound: their Frobenius norms."""
    normal = equations.normal - equations.normal.mean(axis=0)
    normal -= normal.mean(axis=1, keepdims=True)
    bound = jax.lax.stop_gradient(jnp.sqrt(jnp.sum(normal**2, axis=(0, 1))))
    bound = jnp.broadcast_to(without_zeros(bound), len(factor))
    pull = equations.pull(factor)
    target = factor + ((pull - pull.mean(axis=0)) / bound).T
    return _on_simplex(target) if constraint == "closure" else _on_unimodal_simplex(factor, target, bound)


def _orthonormal(factor: Array, equations: Equations) -> Array:
    """One N for all rows makes the quadratic term constant. Otherwise a multiple of the identity bounds them all."""
    if equations.normal.shape[2] == 1:
        return polar(equations.sides.T)
    bound = jax.lax.stop_gradient(jnp.abs(equations.normal).sum(axis=0).max())
    return polar(bound * factor + equations.pull(factor).T)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mode:
    """The set of one mode's factor."""

    constraint: Constraint

    @property
    def space(self) -> Space:
        return spaces.real() if callable(self.constraint) else _SPACES.get(self.constraint, spaces.real())

    @property
    def needs_projection(self) -> bool:
        """Does the set differ from its space? So does closure, whose zeros a simplex would measure on a log scale."""
        return self.constraint not in (None, "non_negative", "orthonormal")

    def improve(self, factor: Array, equations: Equations, short: Array, sweeps: int) -> Array:
        """Return a feasible factor with no higher loss. The ``short`` rows have fewer cells than unknowns."""
        if self.constraint is None:
            return improve_rows(factor, equations.normal, equations.pull(factor), None, short)
        if self.constraint == "orthonormal":
            return _orthonormal(factor, equations)
        if self.constraint in ("closure", "unimodal_closure"):
            return _closed(self.constraint, factor, equations)
        return _by_columns(self.constraint, factor, equations, sweeps)

    def project(self, factor: Array) -> Array:
        ones = jnp.ones_like(factor[:, 0])
        if self.constraint is None:
            return factor
        if self.constraint in ("orthonormal", "closure"):
            return polar(factor) if self.constraint == "orthonormal" else _on_simplex(factor)
        if self.constraint == "unimodal_closure":
            return _on_unimodal_simplex(factor, factor, ones)
        if self.constraint == "non_negative":
            return _project_column(self.constraint, factor, ones)
        return jax.lax.map(lambda column: _project_column(self.constraint, column, ones), factor.T).T

    def resistance(self, factor: Array, move: Array) -> Array:
        """Return a vector that is linear in the move, and 0 if the set allows the move both forwards and back."""
        if self.constraint not in ("non_negative", "unimodal", "closure", "unimodal_closure"):
            return (move - jax.jvp(self.project, (factor,), (move,))[1]).ravel()
        rounding = tree.eps(factor) ** _TIE_POWER * factor.max(axis=0)
        parts = [jnp.where(factor <= rounding, move, 0)]
        if "unimodal" in self.constraint:
            parts.append(jnp.where(jnp.abs(jnp.diff(factor, axis=0)) <= rounding, jnp.diff(move, axis=0), 0))
        if "closure" in self.constraint:
            parts.append(move.sum(axis=1))
        return jnp.concatenate([part.ravel() for part in parts])
