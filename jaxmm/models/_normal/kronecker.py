"""The array normal distribution."""

import math
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import ANY_AXES, Data, RowWeights, Start, axis_names
from jaxmm._data.intake import Reader
from jaxmm._linalg import lapack
from jaxmm._linalg.definiteness import check_definite
from jaxmm._linalg.dense import is_singular, safe_sqrt
from jaxmm._linalg.multilinear import along, other_axes, times, unfold
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.stopping.runaway import Runaway
from jaxmm.models._fit import Fit, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

Roots = tuple[Array, ...]  # the Cholesky factor of each mode's covariance

_SINGULAR = "the covariances {which} become singular, so the likelihood has no maximum; there are too few observations"
_TOO_FEW = (
    "the covariances are not identified: {count} observations are too few for arrays of this shape, so others have "
    "the same likelihood; give more observations, or drop some slices"
)


@result
class ArrayNormalFit(Fit):
    """The result of ``array_normal``. Its ``loss`` is minus the log-likelihood.

    Attributes:
        mean: The mean array.
        covariances: One for each axis of an observation. All but the first have a mean variance of 1.
    """

    mean: Array
    covariances: tuple[Array, ...]

    # The rows are the observations, so the axes of one are the others.
    _axes: ClassVar[FieldAxes] = {
        "mean": ANY_AXES.replace("rows", ""),
        "covariances": lambda k: axis_names([k + 1, k + 1]),
    }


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
        weights: A weight for each observation.
        init: A fit, or a covariance for each mode.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``ArrayNormalFit``, with the ``mean`` and the ``covariances`` of the modes.

    References:
        Dutilleul (1999); Hoff (2011).

    Examples:
        >>> import jaxmm, numpy as np
        >>> x = np.random.default_rng(0).standard_normal((2000, 2, 3)) * np.array([[1], [3]])
        >>> print(np.diagonal(jaxmm.models.array_normal(x).covariances[0]).round())
        [1. 9.]
    """
    return _fit(x, weights, init, center=bool(center), options=options)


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


def _covariances(roots: Roots) -> tuple[Array, ...]:
    return tuple(jnp.tril(lower) @ jnp.tril(lower).T for lower in roots)


@recipe("array_normal")
def _algorithm() -> Algorithm:
    """The roots are free: any lower triangle gives a covariance."""
    return Algorithm(_loss, _flip_flop, project=unconstrained, space=spaces.real())


def _as_covariances(reader: Reader, init: Any, name: str) -> tuple[Array, ...] | None:
    if reader.first.ndim < 3:
        raise ValueError(
            f"x has shape {reader.first.shape}; it needs an axis of observations and then two or more others"
        )
    return reader.parts(init, name, {f"covariance {k - 1}": axis_names([k, k]) for k in range(1, reader.first.ndim)})


def _is_unidentified(count: Array, shape: tuple[int, ...]) -> Array:
    """Do changes of basis in the modes leave ``count`` residual arrays as they are? They then move the maximum.

    They do if they have more entries than the arrays, apart from the scales that the modes trade. So they do for two
    square matrices, which can be made diagonal together; from order 3, some such change is no rotation.
    """
    cells = math.prod(shape)
    changes = sum(length**2 for length in shape) - (len(shape) - 1)
    *_, second, longest = sorted(shape)
    is_pair = (count * (cells // longest**2) == 2) & (second == longest > 2)
    return (count < -(-changes // cells)) | is_pair


@model()
def _fit(
    checks: Checks,
    x: Annotated[Array, Data(ANY_AXES)],
    weights: RowWeights,
    init: Annotated[Any, Start(None, _as_covariances, fields="covariances", finite=False)],
    *,
    center: bool,
) -> Prepared[ArrayNormalFit]:
    checks.observed(x, None, "x")
    rows, weights = checks.rows(x.reshape(len(x), -1), weights, "x")
    mass = weights.sum()
    mean = (weights @ rows / mass * center).reshape(x.shape[1:])
    residuals = along(safe_sqrt(weights), 0, x.ndim) * (rows.reshape(x.shape) - mean)
    scatters = [_scatter(jax.lax.stop_gradient(residuals), mode, mass) for mode in range(x.ndim - 1)]
    for mode, scatter in enumerate(scatters):
        message = f"the slices on axis {mode + 1} of x are constant or linearly dependent, so the likelihood has no "
        checks.reject(is_singular(scatter).any(), message + "maximum; drop some, or give more observations")
    if init is not None:
        scatters = [check_definite(checks, matrix, f"init[{k}]") for k, matrix in enumerate(init)]
    start = tuple(map(lapack.cholesky, scatters))

    def finish(solution: Solution) -> Fields:
        count = jnp.count_nonzero(weights)
        checks.caution(solution.converged & _is_unidentified(count - int(center), x.shape[1:]), _TOO_FEW, count=count)
        return {"mean": mean, "covariances": _covariances(solution.x), "_kept": {"observations": count}}

    def singular(roots: Roots) -> Array:
        return jnp.stack([is_singular(covariance).any() for covariance in _covariances(roots)])

    runaway = Runaway(singular, _SINGULAR, limit=0, suspect=0)
    return Prepared(ArrayNormalFit, _algorithm(), start, (residuals, mass), finish, runaway=runaway)
