"""The likelihood of the linear mixed model and its EM step, from the cross products of each group."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmm._linalg import lapack
from jaxmm._linalg.dense import solve_any, solve_regular
from jaxmm._runtime import tree
from jaxmm._runtime.pickling import pickled_as
from jaxmm.models._variance.standard import Standard, half_log_determinant

State = tuple[Array, Array]  # L, with effects L u and u ~ N(0, I); and the logarithm of the error variance


@pickled_as("GroupedEffects")
class Grouped(NamedTuple):
    """Cross products of the random design Z with itself, the design and y, for each group."""

    zz: Array
    zx: Array
    zy: Array


class Posterior(NamedTuple):
    """What the data say of each u, for one state."""

    variance: Array
    spread: Array  # the covariance of u, given the coefficients
    lx: Array  # L'Z'X over the variance
    ly: Array
    normal: Array  # X'V⁻¹X
    coef: Array  # the best
    log_determinants: Array  # of each group's V over the variance

    def means(self, coef: Array) -> Array:
        return jnp.einsum("gab,gb->ga", self.spread, self.ly - self.lx @ coef)

    def savings(self, coef: Array) -> Array:
        """Return by how much its effects lower each group's loss."""
        return (jnp.sum((self.ly - self.lx @ coef) * self.means(coef), axis=1) - self.log_determinants) / 2


def posterior(state: State, data: Standard, groups: Grouped) -> Posterior:
    factor = state[0]
    variance = jnp.exp(state[1])
    precision = jnp.eye(len(factor), dtype=factor.dtype) + factor.T @ groups.zz @ factor / variance
    spread = lapack.inv(precision)
    lx = factor.T @ groups.zx / variance
    ly = groups.zy @ factor / variance
    normal = data.design.T @ data.design / variance - jnp.einsum("gai,gab,gbj->ij", lx, spread, lx)
    coef = solve_regular(normal, data.y @ data.design / variance - jnp.einsum("gai,gab,gb->i", lx, spread, ly))
    return Posterior(variance, spread, lx, ly, normal, coef, lapack.slogdet(precision)[1])


def row_losses(state: State, coef: Array, data: Standard) -> Array:
    """Return each row's loss without any random effect."""
    return (data.present * state[1] + (data.y - data.design @ coef) ** 2 * jnp.exp(-state[1])) / 2


def loss(state: State, data: Standard, groups: Grouped, reml: bool) -> Array:
    found = posterior(state, data, groups)
    value = data.constant + row_losses(state, found.coef, data).sum() - found.savings(found.coef).sum()
    # An error variance below the rounding of the effects' leaves only noise in that difference.
    value = jnp.where(found.variance > tree.eps(state) * jnp.sum(state[0] ** 2), value, jnp.inf)
    return value + half_log_determinant(found.normal) if reml else value


class _Expected(NamedTuple):
    """The expected |y - Xb - ZLu|² is squares - 2 l'rhs + l'(normal)l, for the entries l of L."""

    squares: Array
    rhs: Array
    normal: Array
    moments: Array  # the mean of uu'

    def residual_squares(self, factor: Array) -> Array:
        return self.squares + factor.ravel() @ (self.normal @ factor.ravel() - 2 * self.rhs)


def _expected(state: State, data: Standard, groups: Grouped, reml: bool) -> _Expected:
    """The restricted likelihood takes the coefficients b for missing data too, with a flat prior."""
    found = posterior(state, data, groups)
    means = found.means(found.coef)
    squares = jnp.sum((data.y - data.design @ found.coef) ** 2)
    rhs = (groups.zy - groups.zx @ found.coef).T @ means
    moments = found.spread + means[:, :, None] * means[:, None]
    if reml:
        doubt = solve_regular(found.normal, jnp.eye(len(found.coef), dtype=means.dtype))  # the covariance of b
        follows = found.spread @ found.lx  # u falls by this times a change of b
        squares += jnp.vdot(data.design.T @ data.design, doubt)
        rhs += jnp.sum(groups.zx @ doubt @ follows.mT, axis=0)
        moments += follows @ doubt @ follows.mT
    normal = jnp.einsum("gik,gjl->ijkl", groups.zz, moments).reshape(rhs.size, rhs.size)
    return _Expected(squares, rhs.ravel(), normal, moments.mean(axis=0))


def surrogate(state: State, old: State, data: Standard, groups: Grouped, reml: bool) -> Array:
    """Jensen's inequality, with the posterior of the u."""
    expected = _expected(old, data, groups, reml)

    def complete(at: State) -> Array:
        return (data.present.sum() * at[1] + expected.residual_squares(at[0]) * jnp.exp(-at[1])) / 2

    return loss(old, data, groups, reml) + complete(state) - complete(old)


def update(state: State, data: Standard, groups: Grouped, reml: bool) -> State:
    """Regress the residuals on the u, and let the u have a covariance too, which is then folded into L."""
    expected = _expected(state, data, groups, reml)
    factor = solve_any(expected.normal, expected.rhs).reshape(state[0].shape)
    variance = expected.residual_squares(factor) / data.present.sum()
    return factor @ lapack.cholesky(expected.moments), jnp.log(variance)
