"""Variance components and the linear mixed model, by maximum likelihood."""

import math
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import lapack, tree
from jaxmm._numerics.categories import categories, encode
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.designs import Centring, caution_collinear, centring, undetermined
from jaxmm._numerics.inputs import as_array, as_design
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import divide, root, solve_any, solve_regular
from jaxmm._numerics.origins import Intercept
from jaxmm._numerics.tracing import is_traced
from jaxmm._numerics.whitening import whitening
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.symmetries import rotating_first
from jaxmm.models._fit import RegressionFit, assemble, result


@result
class VarianceFit(RegressionFit):
    """The result of ``variance_components``. ``loss`` is minus the log-likelihood, and ``fitted`` the mean.

    Attributes:
        variances: One for each matrix, and last that of the errors.
    """

    variances: Array


@result
class MixedFit(RegressionFit):
    """The result of ``mixed_model``. ``loss`` is minus the log-likelihood; ``fitted`` includes the random effects.

    Attributes:
        covariance: That of a group's random effects.
        error_variance: That of the errors.
        effects: The predicted random effects, a row for each group in sorted order.
    """

    covariance: Array
    error_variance: Array
    effects: Array


class _Standard(NamedTuple):
    """An orthonormal design and the least squares residuals in units of their size, so that nothing cancels."""

    design: Array
    y: Array
    present: Array
    constant: Array


class _Units(NamedTuple):
    """The way back from the standard problem."""

    centred: Centring
    basis: Array
    offset: Array
    size: Array

    def _centred_coef(self, standard: Array) -> Array:
        return self.basis @ (self.offset + self.size * standard)

    def coef(self, standard: Array) -> Array:
        return self.centred.to_old(self._centred_coef(standard))

    def mean(self, design: Array, standard: Array) -> Array:
        return self.centred.apply(design) @ self._centred_coef(standard)


def _standardized(checks: Checks, design: Array, y: Array) -> tuple[_Standard, _Units]:
    design, y, present = checks.regression(design, y, None)
    centred = centring(design, present)
    rows = centred.apply(design)
    basis = whitening(rows)
    caution_collinear(checks, design, jnp.diagonal(undetermined(rows, basis)))
    offset = jax.lax.stop_gradient(y @ rows @ basis)
    residuals = y - rows @ basis @ offset
    size = jax.lax.stop_gradient(root(residuals @ residuals / present.sum()))
    checks.reject(
        size <= 64 * tree.eps(y) * jnp.abs(y).max(), "design fits y exactly, which leaves no variance to split"
    )
    constant = present.sum() * (math.log(2 * math.pi) / 2 + jnp.log(size))
    return _Standard(rows @ basis, residuals / size, present, constant), _Units(centred, basis, offset, size)


@intake(Intercept("y"), design="rows columns", y="rows", covariances="_ rows rows")
def variance_components(
    design: ArrayLike, y: ArrayLike, covariances: ArrayLike, **options: Unpack[SolveOptions]
) -> VarianceFit:
    """Fit ``y ~ N(design @ coef, Σ_s variances[s] covariances[s] + variances[-1] I)``.

    ``covariances`` stacks known positive semi-definite matrices of order ``len(y)``. Generalized least squares for
    the coefficients alternates with a majorization step for the variances, which may end at 0.
    """
    y = as_array(y, "y", ndim=1)
    stack = as_array(covariances, "covariances", ndim=3, dtype=y.dtype)
    as_array(stack, "covariances", shape=(len(stack), len(y), len(y)))
    return _components(as_design(design, "design", y), y, stack, as_options(options, accelerate="auto"))


def _generalized(deviations: Array, data: _Standard, stack: Array) -> tuple[Array, Array, Array, Array]:
    """Return the loss, the coefficients, V⁻¹ and V⁻¹ times the residuals."""
    factor = lapack.cholesky(jnp.tensordot(deviations**2, stack, 1) + jnp.diag(1 - data.present))
    inverse = lapack.cho_solve(factor, jnp.eye(len(factor), dtype=factor.dtype))
    coef = solve_regular(data.design.T @ inverse @ data.design, data.y @ inverse @ data.design)
    weighted = inverse @ (data.y - data.design @ coef)
    return (
        data.constant + jnp.log(jnp.diagonal(factor)).sum() + weighted @ (data.y - data.design @ coef) / 2,
        coef,
        inverse,
        weighted,
    )


def _components_loss(deviations: Array, data: _Standard, stack: Array) -> Array:
    return _generalized(deviations, data, stack)[0]


def _rescale(deviations: Array, data: _Standard, stack: Array) -> Array:
    """The tangent bounds log det V, and Jensen's inequality r'V⁻¹r, which separates the variances."""
    _, _, inverse, weighted = _generalized(deviations, data, stack)
    return deviations * root(root(divide(stack @ weighted @ weighted, jnp.tensordot(stack, inverse))))


_COMPONENTS = Algorithm(_components_loss, _rescale, project=unconstrained)


@checked
def _components(checks: Checks, design: Array, y: Array, stack: Array, options: Options) -> VarianceFit:
    data, units = _standardized(checks, design, y)
    stack = jnp.where(jnp.outer(data.present, data.present) > 0, stack, 0)
    stack = jnp.stack(
        [*(checks.semidefinite(v, f"covariances[{s}]") for s, v in enumerate(stack)), jnp.diag(data.present)]
    )
    sizes = jax.lax.stop_gradient(jnp.trace(stack, axis1=1, axis2=2) / data.present.sum())
    args = (data, divide(stack, sizes[:, None, None]))
    solution = run(checks, _COMPONENTS, options, jnp.full_like(sizes, len(sizes) ** -0.5), args)
    standard = _generalized(solution.x, *args)[1]
    shares = solution.x**2
    variances = units.size**2 * divide(jnp.where(shares > tree.eps(y) ** 0.75, shares, 0), sizes)
    own = {"coef": units.coef(standard), "fitted": units.mean(design, standard), "variances": variances}
    return assemble(VarianceFit, checks, solution, _COMPONENTS, args, **own)


@intake(Intercept("y"), design="rows columns", y="rows", groups="rows", random_design="rows _")
def mixed_model(
    design: ArrayLike,
    y: ArrayLike,
    groups: Any,
    random_design: ArrayLike | None = None,
    **options: Unpack[SolveOptions],
) -> MixedFit:
    """Fit ``y = design @ coef + random_design @ effects[group] + error``, with normal effects and errors.

    ``groups`` has a label for each row, and is not traced. ``random_design`` is by default a column of ones. The
    effects are the augmenting variables; rescaling them in each step lets their covariance end singular. Time is
    linear in the rows.
    """
    y = as_array(y, "y", ndim=1)
    if is_traced(groups):
        raise ValueError("groups is traced; its labels fix the shapes, so close over it or make it static")
    labels = categories(groups, "groups")
    codes = encode(groups, labels)
    if codes.shape != y.shape or codes.min() < 0:
        raise ValueError(f"groups must have a label, none missing, for each of the {len(y)} observations")
    z = jnp.ones((len(y), 1), y.dtype) if random_design is None else as_design(random_design, "random_design", y)
    return _mixed(
        as_design(design, "design", y), y, codes, z, as_options(options, accelerate="auto"), count=len(labels)
    )


class _Grouped(NamedTuple):
    """Cross products of the random design Z with itself, the design and y, for each group."""

    zz: Array
    zx: Array
    zy: Array


def _posterior(state: tuple[Array, Array], data: _Standard, groups: _Grouped) -> tuple[Array, ...]:
    """With effects L u, u ~ N(0, I): return the loss, the best coefficients, and the mean and covariance of each u."""
    factor, variance = state[0], jnp.exp(state[1])
    precision = jnp.eye(len(factor), dtype=factor.dtype) + factor.T @ groups.zz @ factor / variance
    spread, lx, ly = lapack.inv(precision), factor.T @ groups.zx, groups.zy @ factor
    normal = data.design.T @ data.design - jnp.einsum("gai,gab,gbj->ij", lx, spread, lx) / variance
    coef = solve_regular(normal, data.y @ data.design - jnp.einsum("gai,gab,gb->i", lx, spread, ly) / variance)
    pull = (ly - lx @ coef) / variance
    means, squares = jnp.einsum("gab,gb->ga", spread, pull), jnp.sum((data.y - data.design @ coef) ** 2)
    twice = (
        data.present.sum() * state[1] + lapack.slogdet(precision)[1].sum() + squares / variance - jnp.vdot(pull, means)
    )
    return data.constant + twice / 2, coef, means, spread, squares


def _mixed_loss(state: tuple[Array, Array], data: _Standard, groups: _Grouped) -> Array:
    return _posterior(state, data, groups)[0]


def _mixed_step(state: tuple[Array, Array], data: _Standard, groups: _Grouped) -> tuple[Array, Array]:
    """Regress the residuals on the u, and let the u have a covariance too, which is then folded into L."""
    _, coef, means, spread, squares = _posterior(state, data, groups)
    moments, rhs = spread + means[:, :, None] * means[:, None], ((groups.zy - groups.zx @ coef).T @ means).ravel()
    factor = solve_any(jnp.einsum("gik,gjl->ijkl", groups.zz, moments).reshape(len(rhs), -1), rhs)
    folded = factor.reshape(state[0].shape) @ lapack.cholesky(moments.mean(axis=0))
    return folded, jnp.log((squares - factor @ rhs) / data.present.sum())


_MIXED = Algorithm(_mixed_loss, _mixed_step, symmetries=lambda x, *_: rotating_first(x), project=unconstrained)


@checked
def _mixed(checks: Checks, design: Array, y: Array, codes: Any, z: Array, options: Options, *, count: int) -> MixedFit:
    data, units = _standardized(checks, design, y)
    seen = jnp.where(data.present[:, None] > 0, z, 0)
    checks.finite(seen, "random_design")
    centred = centring(seen, data.present)
    rows = centred.apply(seen)
    basis = whitening(rows) * jnp.sqrt(data.present.sum())
    caution_collinear(checks, seen, jnp.diagonal(undetermined(rows, basis)), "random_design")
    seen = rows @ basis
    products = (seen[:, :, None] * seen[:, None], seen[:, :, None] * data.design[:, None], seen * data.y[:, None])
    args = (data, _Grouped(*(jax.ops.segment_sum(product, codes, count) for product in products)))
    solution = run(checks, _MIXED, options, (jnp.eye(z.shape[1], dtype=y.dtype) / 2, jnp.zeros((), y.dtype)), args)
    _, standard, means, *_ = _posterior(solution.x, *args)
    loadings = units.size * basis @ jnp.where(jnp.abs(solution.x[0]) > tree.eps(y) ** 0.375, solution.x[0], 0)
    factor = centred.to_old(loadings)
    own = {
        "coef": units.coef(standard),
        "fitted": units.mean(design, standard) + jnp.sum(centred.apply(z) * (means @ loadings.T)[codes], axis=1),
        "covariance": factor @ factor.T,
        "error_variance": units.size**2 * jnp.exp(solution.x[1]),
        "effects": means @ factor.T,
    }
    return assemble(MixedFit, checks, solution, _MIXED, args, **own)
