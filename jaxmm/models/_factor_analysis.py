"""Least squares factor analysis, of a correlation matrix and of a data matrix."""

import functools
from typing import Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import control, lapack, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_count, as_square, as_weights
from jaxmm._numerics.intake import SQUARE, intake
from jaxmm._numerics.linalg import divide, root
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.spectral import descending_eigh, polar, positive_signs, svd, truncate_psd
from jaxmm._numerics.tracing import when
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.driver import run
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.symmetries import rotating_first
from jaxmm.models._fit import Fit, assemble, result

_HEYWOOD = "variables {which} have a uniqueness of 0 (a Heywood case); consider fewer factors"


@result
class FactorFit(Fit):
    """The result of ``factor_analysis``.

    Attributes:
        loadings: Orthogonal columns of falling length, each with its largest entry positive.
        uniquenesses: The variances that the factors leave, never negative.
        heywood: Which uniquenesses are 0. A ``DataWarning`` names them.
    """

    loadings: Array
    uniquenesses: Array
    heywood: Array


@result
class FactorScoresFit(FactorFit):
    """The result of ``data_factor_analysis``. Of the many sets of scores that fit equally well, this has one.

    Attributes:
        scores: The common factor scores.
        unique_scores: A column for each variable. All columns of both are centred and orthonormal.
    """

    scores: Array
    unique_scores: Array


@intake(correlations=SQUARE, weights=SQUARE)
def factor_analysis(
    correlations: ArrayLike, *, factors: int, weights: ArrayLike | None = None, **options: Unpack[SolveOptions]
) -> FactorFit:
    """Minimize ``Σ weights * (correlations - A A')²`` over the cells off the diagonal, by Thomson's augmentation.

    The diagonal is filled in with the communalities. Where one would exceed its variance, a Heywood case, the step is
    instead a sweep over the rows of A that keeps each within it. Covariances will do as well; NaN marks a missing cell.

    >>> import jaxmm
    >>> fit = jaxmm.models.factor_analysis([[1, 0.72, 0.63], [0.72, 1, 0.56], [0.63, 0.56, 1]], factors=1)
    >>> print(fit.loadings.round(3).ravel())
    [0.9 0.8 0.7]
    """
    r = as_square(correlations, "correlations")
    factors = as_count(factors, "factors", 1, len(r) - 1, f" for {len(r)} variables")
    return _thomson(r, as_weights(weights, r), as_options(options, accelerate="auto"), factors=factors)


def _residuals(common: Array, r: Array) -> Array:
    return jnp.where(jnp.eye(len(r), dtype=bool), jnp.minimum(r - common, 0), r - common)


def _thomson_loss(common: Array, r: Array, weights: Array) -> Array:
    return jnp.sum(weights * _residuals(common, r) ** 2)


def _thomson_step(common: Array, r: Array, weights: Array, *, factors: int) -> Array:
    target = common + weights / jax.lax.stop_gradient(weights.max()) * _residuals(common, r)
    return truncate_psd(target, factors, jnp.zeros((), r.dtype))


def _principal(common: Array, factors: int) -> Array:
    values, vectors = descending_eigh(common)
    return vectors[:, :factors] * positive_signs(vectors[:, :factors]) * root(values[:factors])


def _within(loadings: Array, variances: Array) -> Array:
    """Shorten the rows whose communality exceeds their variance."""
    communalities = jnp.sum(loadings**2, axis=-1, keepdims=True)
    return loadings * jnp.sqrt(variances[..., None] / jnp.maximum(communalities, variances[..., None]))


def _row_sweep(common: Array, r: Array, weights: Array, factors: int) -> Array:
    """The loss is quadratic in one row. The norm of its curvature bounds it, which leaves a projection on a ball."""
    variances = jnp.diagonal(r)
    others = weights * ~jnp.eye(len(r), dtype=bool)

    def improve(i: Array, loadings: Array) -> Array:
        bound = root(jnp.sum(((loadings.T * others[i]) @ loadings) ** 2))
        pull = (others[i] * (r[i] - loadings @ loadings[i])) @ loadings
        return loadings.at[i].set(_within(loadings[i] + divide(pull, bound), variances[i]))

    loadings = control.fori_loop(0, len(r), improve, _within(_principal(common, factors), variances))
    return loadings @ loadings.T


def _proper_step(common: Array, r: Array, weights: Array, *, factors: int) -> Array:
    new = _thomson_step(common, r, weights, factors=factors)
    improper = jnp.any(jnp.diagonal(new) > jnp.diagonal(r))
    return when(improper, lambda _: _row_sweep(common, r, weights, factors), new)


@checked
def _thomson(checks: Checks, r: Array, weights: Array | None, options: Options, *, factors: int) -> FactorFit:
    variances, identity = jnp.diagonal(r), jnp.eye(len(r), dtype=bool)
    r, weights = checks.observed_symmetric(
        r, None if weights is None else jnp.where(identity, 1, weights), "correlations"
    )
    checks.positive(variances, "the diagonal of correlations")
    weights *= ~identity
    checks.reject(~weights.any(axis=1), "variables {which} have no observed correlation with another")
    weights += weights.max() * identity
    largest = jnp.max(jnp.abs(r * ~identity) / jnp.sqrt(jnp.outer(variances, variances)), axis=1)
    start = _within(_principal(jnp.where(identity, largest * variances, r), factors), variances)
    algorithm = Algorithm(_thomson_loss, functools.partial(_proper_step, factors=factors))
    solution = run(checks, algorithm, options, start @ start.T, (r, weights))
    left = variances - jnp.diagonal(solution.x)
    heywood = left <= tree.eps(r) ** 0.5 * variances
    checks.caution(heywood, _HEYWOOD)
    own = {"loadings": _principal(solution.x, factors), "uniquenesses": jnp.maximum(left, 0), "heywood": heywood}
    return assemble(FactorFit, checks, solution, algorithm, (r, weights), **own)


@intake(Shift("y"), y="rows columns")
def data_factor_analysis(y: ArrayLike, *, factors: int, **options: Unpack[SolveOptions]) -> FactorScoresFit:
    """Minimize ``|Y - U A' - E D|²`` over orthonormal scores ``[U E]``, loadings A and a diagonal D.

    Y is the complete table ``y`` with its columns centred and scaled to length 1. The uniquenesses are D².
    """
    y = as_array(y, "y", ndim=2)
    n, m = y.shape
    factors = as_count(factors, "factors", 1, min(m - 1, n - m - 1), f" for {n} rows and {m} variables")
    return _scored(y, as_options(options, accelerate="auto"), factors=factors)


def _best_scores(pattern: tuple[Array, Array], y: Array) -> Array:
    """Return the part of [U E] that lies in the column space of the data, in the coordinates of ``y``."""
    return polar((y @ jnp.hstack([pattern[0], jnp.diag(pattern[1])])).T).T


def _scored_loss(pattern: tuple[Array, Array], y: Array) -> Array:
    joined = jnp.hstack([pattern[0], jnp.diag(pattern[1])])
    return jnp.sum((y.T @ _best_scores(pattern, y) - joined) ** 2)


def _scored_step(pattern: tuple[Array, Array], y: Array) -> tuple[Array, Array]:
    common, unique = jnp.split(y.T @ _best_scores(pattern, y), [pattern[0].shape[1]], axis=1)
    return common, jnp.diagonal(unique)


_SCORED = Algorithm(_scored_loss, _scored_step, symmetries=lambda x, y: rotating_first(x), project=unconstrained)


@checked
def _scored(checks: Checks, y: Array, options: Options, *, factors: int) -> FactorScoresFit:
    checks.finite(y, "y")
    (n, m), centred = y.shape, y - y.mean(axis=0)
    lengths = root(jnp.sum(centred**2, axis=0))
    checks.varying(lengths, jnp.abs(y).max(axis=0) * n**0.5, "y")
    # The basis spans the constant, the data, and as many further directions as there are factors.
    standard = checks.zeroed(centred / lengths)
    spanning = jnp.hstack([jnp.ones_like(y[:, :1]), standard, tree.pseudo_random(y[:, :factors], 0)])
    basis = lapack.qr(spanning)[0][:, 1:]
    small = basis[:, :m].T @ standard
    solution = run(
        checks, _SCORED, options, (_principal(small.T @ small, factors), jnp.full_like(lengths, 0.5)), (small,)
    )
    turn = svd(solution.x[0])[2]
    loadings, deviations = solution.x[0] @ turn * positive_signs(solution.x[0] @ turn), jnp.abs(solution.x[1])
    inside = _best_scores((loadings, deviations), small)
    outside = descending_eigh(inside.T @ inside)[1][:, m:].T
    scores, heywood = basis @ jnp.vstack([inside, outside]), deviations**2 <= tree.eps(y) ** 0.5
    checks.caution(heywood, _HEYWOOD)
    own = {"loadings": loadings, "uniquenesses": deviations**2, "heywood": heywood}
    return assemble(
        FactorScoresFit,
        checks,
        solution,
        _SCORED,
        (small,),
        **own,
        scores=scores[:, :factors],
        unique_scores=scores[:, factors:],
    )
