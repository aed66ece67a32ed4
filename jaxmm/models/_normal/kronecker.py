"""The array normal distribution."""

import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import lapack
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_parts, as_weights
from jaxmm._numerics.intake import ANY_AXES, intake
from jaxmm._numerics.linalg import is_singular, root
from jaxmm._numerics.multilinear import along, other_axes, times, unfold
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Status
from jaxmm.models._fit import Fit, assemble, result

Roots = tuple[Array, ...]  # the Cholesky factor of each mode's covariance

_SINGULAR = "the covariances {which} become singular, so the likelihood has no maximum; there are too few observations"


@result
class ArrayNormalFit(Fit):
    """The result of ``array_normal``. Its ``loss`` is minus the log-likelihood.

    Attributes:
        mean: The mean array.
        covariances: One for each axis of an observation. All but the first have a mean variance of 1.
    """

    mean: Array
    covariances: tuple[Array, ...]


@intake(x=ANY_AXES, weights="rows", start="covariances")
def array_normal(
    x: ArrayLike,
    *,
    center: bool = True,
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> ArrayNormalFit:
    """Maximize the normal likelihood of arrays whose covariance is the Kronecker product ``Σ₁ ⊗ Σ₂ ⊗ ...``.

    Given the others, the best covariance of a mode is that of the whitened data (the flip-flop algorithm).

    Args:
        x: Independent observations along the first axis, each a matrix or an array. One with a NaN is left out.
        center: Estimate a mean for each cell; otherwise the mean is 0.
        weights: One for each observation.
        init: A fit, or a covariance for each mode.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        An ``ArrayNormalFit``.

    References:
        Dutilleul (1999); Hoff (2011).

    Examples:
        >>> import jaxmm, numpy as np
        >>> x = np.random.default_rng(0).standard_normal((2000, 2, 3)) * np.array([[1], [3]])
        >>> print(np.diagonal(jaxmm.models.array_normal(x).covariances[0]).round())
        [1. 9.]
    """
    x = as_array(x, "x")
    if x.ndim < 3:
        raise ValueError(f"x has shape {x.shape}; it needs an axis of observations and then two or more others")
    shapes = {f"covariance {k}": (size, size) for k, size in enumerate(x.shape[1:])}
    first = as_parts(init, "init", shapes, x.dtype)
    settings = as_options(options, accelerate="auto")
    return _fit(x, as_weights(weights, x.reshape(len(x), -1)[:, 0]), first, settings, center=bool(center))


def _whitened(residuals: Array, roots: Roots, modes: tuple[int, ...]) -> Array:
    for mode in modes:
        identity = jnp.eye(len(roots[mode]), dtype=residuals.dtype)
        residuals = times(residuals, lapack.solve_triangular(roots[mode], identity, lower=True), mode + 1)
    return residuals


def _scatter(residuals: Array, mode: int, mass: Array) -> Array:
    fibres = unfold(residuals, mode + 1)
    return fibres @ fibres.T * (len(residuals) / fibres.shape[1] / mass)


def _loss(roots: Roots, residuals: Array, mass: Array) -> Array:
    cells = math.prod(residuals.shape[1:])
    logs = sum(jnp.log(jnp.abs(jnp.diagonal(lower))).mean() for lower in roots)
    squares = jnp.sum(_whitened(residuals, roots, tuple(range(len(roots)))) ** 2)
    return mass * cells * (logs + math.log(2 * math.pi) / 2) + squares / 2


def _flip_flop(roots: Roots, residuals: Array, mass: Array) -> Roots:
    """The first mode comes last, and so takes on the scale that the others give up."""
    new = list(roots)
    for mode in reversed(range(len(roots))):
        covariance = _scatter(_whitened(residuals, tuple(new), other_axes(mode, len(roots))), mode, mass)
        new[mode] = lapack.cholesky(covariance / jnp.diagonal(covariance).mean() if mode else covariance)
    return tuple(new)


@recipe
def _algorithm() -> Algorithm:
    return Algorithm(_loss, _flip_flop, project=unconstrained)


@checked
def _fit(
    checks: Checks, x: Array, weights: Array | None, init: Any, options: Options, *, center: bool
) -> ArrayNormalFit:
    checks.observed(x, None, "x")
    rows, weights = checks.rows(x.reshape(len(x), -1), weights, "x")
    mass = weights.sum()
    mean = (weights @ rows / mass * center).reshape(x.shape[1:])
    residuals = along(root(weights), 0, x.ndim) * (rows.reshape(x.shape) - mean)
    scatters = [_scatter(jax.lax.stop_gradient(residuals), mode, mass) for mode in range(x.ndim - 1)]
    for mode, scatter in enumerate(scatters):
        message = f"the slices on axis {mode + 1} of x are constant or linearly dependent, so the likelihood has no "
        checks.reject(is_singular(scatter).any(), message + "maximum; drop some, or give more observations")
    if init is not None:
        scatters = [checks.definite(matrix, f"init[{k}]") for k, matrix in enumerate(init)]
    start = tuple(map(lapack.cholesky, scatters))

    def singular(roots: Roots) -> Array:
        return jnp.stack([is_singular(jnp.tril(lower) @ jnp.tril(lower).T).any() for lower in roots])

    solution = run(checks, _algorithm(), options, start, (residuals, mass), runs_off=lambda z: singular(z).any())
    solution = withhold(checks, solution, singular(solution.x) & checks.valid, Status.NO_MINIMUM, _SINGULAR)
    covariances = tuple(jnp.tril(lower) @ jnp.tril(lower).T for lower in solution.x)
    return assemble(
        ArrayNormalFit, checks, solution, _algorithm(), (residuals, mass), mean=mean, covariances=covariances
    )
