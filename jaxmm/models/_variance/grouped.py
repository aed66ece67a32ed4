"""The likelihood of the linear mixed model and its EM step, from the cross products of each group."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack, segments
from jaxmm._linalg.dense import solve_any, solve_regular
from jaxmm._runtime import tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm.models._variance.standard import EXACT_ULPS, Standard, half_log_determinant

State = tuple[Array, Array]  # L, with effects L u and u ~ N(0, I); and the logarithm of the error variance


@pickled_as("GroupedEffects")
class Grouped(NamedTuple):
    """In each group the design and y are Z C + E, with E about orthogonal to the random design Z.

    Where the effects are far larger than the errors, sums of squares of the data would cancel. Those of E do not.
    A fit from before that split has C = 0.
    """

    zz: Array
    zx: Array  # Z'E, for the design
    zy: Array
    between: Array | None = None  # C, with the column of y last
    within: Array | None = None  # E
    turn: Array | None = None  # the design was multiplied by this, which makes its part of E'E diagonal


def split(z: Array, data: Standard, codes: Array, count: int) -> Grouped:
    def cross_products(columns: Array) -> Array:
        return segments.sums(z[:, :, None] * columns[:, None], codes, count)

    columns = jnp.column_stack([data.design, data.y])
    zz = cross_products(z)
    between = jax.vmap(solve_regular)(*jax.lax.stop_gradient((zz, cross_products(columns))))
    within = columns - jnp.sum(z[:, :, None] * between[codes], axis=1)

    # A coordinate that predicts nothing gets the eigenvalue -1, and stays 0.
    used = data.design.any(axis=0)
    gram = jax.lax.stop_gradient(within[:, :-1].T @ within[:, :-1])
    values, vectors = lapack.eigh(jnp.nan_to_num(gram) - jnp.diag(~used))
    turn = jnp.where(used[:, None] & (values > -1 / 2), vectors, 0)
    between, within = (part.at[..., :-1].set(part[..., :-1] @ turn) for part in (between, within))
    ze = cross_products(within)
    return Grouped(zz, ze[..., :-1], ze[..., -1], between, within, turn)


class Posterior(NamedTuple):
    """What the data say of each u, for one state. The matrices have a column for each of the design's and for y."""

    variance: Array
    spread: Array  # the covariance of u, given the coefficients
    log_determinants: Array  # of each group's V over the variance
    follows: Array  # the mean of u, if that column were the residual
    left: Array  # what those effects leave of C
    pull: Array  # Z' times all that they leave
    within: Array  # E
    ze: Array
    turn: Array

    @property
    def squares(self) -> Array:
        """The cross products of what the effects leave."""
        return self.within.T @ self.within + jnp.sum(self.left.mT @ self.pull + self.ze.mT @ self.left, axis=0)

    @property
    def products(self) -> Array:
        """The cross products of the columns in the metric V⁻¹."""
        return self.squares / self.variance + jnp.sum(self.follows.mT @ self.follows, axis=0)

    @property
    def normal(self) -> Array:
        """X'V⁻¹X, for the turned design."""
        return self.products[:-1, :-1]

    @property
    def coef(self) -> Array:
        """The best."""
        return self.turn @ solve_regular(self.normal, self.products[:-1, -1])

    def residual(self, coef: Array) -> Array:
        """Return the combination of the columns that is y - X coef."""
        return jnp.append(-coef @ self.turn, 1)

    def means(self, coef: Array) -> Array:
        return self.follows @ self.residual(coef)

    def residual_squares(self, coef: Array) -> tuple[Array, Array]:
        """Return the terms of |y - X coef - Z L means|², for the rows and for the groups."""
        mix = self.residual(coef)
        return (self.within @ mix) ** 2, jnp.sum((self.left @ mix) * ((self.pull + self.ze) @ mix), axis=1)

    def losses(self, coef: Array, present: Array) -> tuple[Array, Array]:
        """Return the terms of the loss, for the rows and for the groups."""
        by_row, by_group = self.residual_squares(coef)
        penalties = jnp.sum(self.means(coef) ** 2, axis=1) + self.log_determinants
        return (present * jnp.log(self.variance) + by_row / self.variance) / 2, (
            by_group / self.variance + penalties
        ) / 2


def posterior(state: State, data: Standard, groups: Grouped) -> Posterior:
    factor = state[0]
    variance = jnp.exp(state[1])
    ze = jnp.concatenate([groups.zx, groups.zy[..., None]], axis=2)
    between, within, turn = groups[3:]
    if between is None or within is None or turn is None:
        between = jnp.zeros_like(ze)
        within = jnp.column_stack([data.design, data.y])
        turn = jnp.eye(data.design.shape[1], dtype=ze.dtype)
    precision = jnp.eye(len(factor), dtype=factor.dtype) + factor.T @ groups.zz @ factor / variance
    spread = lapack.inv(precision)
    follows = spread @ factor.T @ (groups.zz @ between + ze) / variance
    left = between - factor @ follows
    pull = groups.zz @ left + ze
    return Posterior(variance, spread, lapack.slogdet(precision)[1], follows, left, pull, within, ze, turn)


def loss(state: State, data: Standard, groups: Grouped, reml: bool) -> Array:
    found = posterior(state, data, groups)
    by_row, by_group = found.losses(found.coef, data.present)
    value = data.constant + by_row.sum() + by_group.sum()
    # Errors below the rounding of the effects are noise.
    value = jnp.where(found.variance > (EXACT_ULPS * tree.eps(state)) ** 2 * jnp.sum(state[0] ** 2), value, jnp.inf)
    return value + half_log_determinant(found.normal) if reml else value


class _Expected(NamedTuple):
    """The expected |y - Xb - ZLu|² is squares - 2 d'pull + d'(normal)d, for a move d from the old entries of L."""

    old: Array
    squares: Array
    pull: Array
    normal: Array
    moments: Array  # the mean of uu'

    def residual_squares(self, factor: Array) -> Array:
        move = factor.ravel() - self.old
        return self.squares + move @ (self.normal @ move - 2 * self.pull)


def _expected(state: State, data: Standard, groups: Grouped, reml: bool) -> _Expected:
    """The restricted likelihood takes the coefficients b for missing data too, with a flat prior."""
    found = posterior(state, data, groups)
    coef = found.coef
    means = found.means(coef)
    doubted = jnp.sum(groups.zz @ state[0] @ found.spread, axis=0)
    squares = sum(part.sum() for part in found.residual_squares(coef)) + jnp.vdot(state[0], doubted)
    pull = (found.pull @ found.residual(coef)).T @ means - doubted
    moments = found.spread + means[:, :, None] * means[:, None]
    if reml:
        doubt = solve_regular(found.normal, jnp.eye(len(coef), dtype=means.dtype))  # the covariance of b
        follows = found.follows[..., :-1]
        squares += jnp.vdot(found.squares[:-1, :-1], doubt)
        pull += jnp.sum(found.pull[..., :-1] @ doubt @ follows.mT, axis=0)
        moments += follows @ doubt @ follows.mT
    normal = jnp.einsum("gik,gjl->ijkl", groups.zz, moments).reshape(pull.size, pull.size)
    return _Expected(state[0].ravel(), squares, pull.ravel(), normal, moments.mean(axis=0))


def surrogate(state: State, old: State, data: Standard, groups: Grouped, reml: bool) -> Array:
    """Jensen's inequality, with the posterior of the u."""
    expected = _expected(old, data, groups, reml)

    def complete(at: State) -> Array:
        return (data.present.sum() * at[1] + expected.residual_squares(at[0]) * jnp.exp(-at[1])) / 2

    return loss(old, data, groups, reml) + complete(state) - complete(old)


def update(state: State, data: Standard, groups: Grouped, reml: bool) -> State:
    """Regress the residuals on the u, and let the u have a covariance too, which is then folded into L."""
    expected = _expected(state, data, groups, reml)
    factor = solve_any(expected.normal, expected.normal @ expected.old + expected.pull).reshape(state[0].shape)
    variance = expected.residual_squares(factor) / data.present.sum()
    return factor @ lapack.cholesky(expected.moments), jnp.log(variance)
