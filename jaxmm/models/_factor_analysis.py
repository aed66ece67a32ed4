"""Least squares factor analysis, of a correlation matrix and of a data matrix."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import control, lapack, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array, as_count, as_parts, as_square, as_weights
from jaxmm._numerics.intake import SQUARE, intake
from jaxmm._numerics.linalg import divide, root
from jaxmm._numerics.origins import Shift
from jaxmm._numerics.spectral import descending_eigh, polar, positive_signs, svd, truncate_psd
from jaxmm._numerics.tracing import when
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.starts import run_from_starts
from jaxmm.core.symmetries import rotating_first
from jaxmm.models._fit import Fit, assemble, result
from jaxmm.models._statistics import Statistics, Tally, with_statistics
from jaxmm.relaxation.augmentation import augment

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


@intake(correlations=SQUARE, weights=SQUARE, init="rows _", start="loadings")
def factor_analysis(
    correlations: ArrayLike,
    *,
    factors: int,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> FactorFit:
    """Minimize ``Σ weights * (correlations - A A')²`` over the cells off the diagonal, by Thomson's augmentation.

    The diagonal is filled in with the communalities. Where one would exceed its variance, a Heywood case, the step is
    instead a sweep over the rows of A that keeps each within it.

    Args:
        correlations: Correlations or covariances; NaN marks a missing cell.
        factors: The number of common factors.
        weights: A symmetric table, with one for each cell.
        init: A fit, or its loadings.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``FactorFit``.

    References:
        Thomson (1934); Harman and Jones (1966).

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.factor_analysis([[1, 0.72, 0.63], [0.72, 1, 0.56], [0.63, 0.56, 1]], factors=1)
        >>> print(fit.loadings.round(3).ravel())
        [0.9 0.8 0.7]
    """
    r = as_square(correlations, "correlations")
    factors = as_count(factors, "factors", 1, len(r) - 1, f" for {len(r)} variables")
    start = None if init is None else as_array(init, "init", shape=(len(r), factors), dtype=r.dtype)
    return _thomson(
        r,
        as_weights(weights, r),
        start,
        as_options(options, accelerate="auto", starts=starts, key=key),
        factors=factors,
    )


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


def _augmented(common: Array, fills: Array, r: Array, weights: Array) -> Array:
    """Each cell is filled up to the largest weight, and the diagonal wholly, with a free value."""
    observed = weights * ~jnp.eye(len(r), dtype=bool)
    return jnp.sum(observed * (r - common) ** 2 + (weights.max() - observed) * (fills - common) ** 2)


def _thomson_tally(fit: FactorFit) -> Tally:
    m, factors = fit.loadings.shape
    return Tally(jnp.count_nonzero(jnp.triu(fit.args[1], 1)), jnp.asarray(m * factors - factors * (factors - 1) // 2))


@recipe
def _filling_in(factors: int) -> Algorithm:
    algorithm = Algorithm(
        _thomson_loss,
        functools.partial(_proper_step, factors=factors),
        surrogate=augment(_augmented, lambda common, *_: common).surrogate,
    )
    return with_statistics(algorithm, Statistics(_thomson_tally, estimates=("loadings", "uniquenesses")))


@checked
def _thomson(
    checks: Checks, r: Array, weights: Array | None, init: Array | None, options: Options, *, factors: int
) -> FactorFit:
    variances = jnp.diagonal(r)
    identity = jnp.eye(len(r), dtype=bool)
    r, weights = checks.observed_symmetric(
        r, None if weights is None else jnp.where(identity, 1, weights), "correlations"
    )
    message = (
        "correlations has {value} on its diagonal, at {at}; it needs the variances there, which are 1 for correlations"
    )
    checks.reject(~((variances > 0) & (variances < jnp.inf)), message, value=variances)
    weights *= ~identity
    checks.reject(~weights.any(axis=1), "variables {which} have no observed correlation with another")
    weights += weights.max() * identity
    largest = jnp.max(jnp.abs(r * ~identity) / jnp.sqrt(jnp.outer(variances, variances)), axis=1)
    checks.finite(init, "init")

    def proper(loadings: Array) -> Array:
        inside = _within(loadings, variances)
        return inside @ inside.T

    def draw(key: Array) -> Array:
        communalities = jax.random.uniform(key, variances.shape, r.dtype) * variances
        return proper(_principal(jnp.where(identity, communalities, r), factors))

    start = _principal(jnp.where(identity, largest * variances, r), factors) if init is None else init
    algorithm = _filling_in(factors)
    solution = run_from_starts(checks, algorithm, options, proper(start), (r, weights), draw)
    left = variances - jnp.diagonal(solution.x)
    heywood = left <= tree.eps(r) ** 0.5 * variances
    checks.caution(heywood, _HEYWOOD)
    own = {"loadings": _principal(solution.x, factors), "uniquenesses": jnp.maximum(left, 0), "heywood": heywood}
    return assemble(FactorFit, checks, solution, algorithm, (r, weights), **own)


@intake(Shift("y"), y="rows columns", weights="rows", start=("loadings", "uniquenesses"))
def data_factor_analysis(
    y: ArrayLike,
    *,
    factors: int,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> FactorScoresFit:
    """Minimize ``|Y - U A' - E D|²`` over orthonormal scores ``[U E]``, loadings A and a diagonal D.

    The uniquenesses are D².

    Args:
        y: A complete table. Y has its columns centred and scaled to length 1.
        factors: The number of common factors.
        weights: One for each row, in all sums over them. A row of weight 0 has scores of 0.
        init: A fit, or ``(loadings, uniquenesses)``.
        starts: Return the best of this many runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``FactorScoresFit``.

    References:
        De Leeuw (2004), *Least squares optimal scaling of partially observed linear systems*.

    Examples:
        >>> import jaxmm, numpy as np
        >>> rng = np.random.default_rng(0)
        >>> y = rng.standard_normal((2000, 1)) + rng.standard_normal((2000, 4))
        >>> print(jaxmm.models.data_factor_analysis(y, factors=1).uniquenesses.round(1))
        [0.5 0.5 0.5 0.5]
    """
    y = as_array(y, "y", ndim=2)
    n, m = y.shape
    factors = as_count(factors, "factors", 1, min(m - 1, n - m - 1), f" for {n} rows and {m} variables")
    start = as_parts(init, "init", {"loadings": (m, factors), "uniquenesses": (m,)}, y.dtype)
    return _scored(
        y,
        as_weights(weights, y[:, 0]),
        start,
        as_options(options, accelerate="auto", starts=starts, key=key),
        factors=factors,
    )


def _best_scores(pattern: tuple[Array, Array], y: Array) -> Array:
    """Return the part of [U E] that lies in the column space of the data, in the coordinates of ``y``."""
    return polar((y @ jnp.hstack([pattern[0], jnp.diag(pattern[1])])).T).T


def _scored_loss(pattern: tuple[Array, Array], y: Array) -> Array:
    return _with_scores(pattern, _best_scores(pattern, y), y)


def _scored_step(pattern: tuple[Array, Array], y: Array) -> tuple[Array, Array]:
    common, unique = jnp.split(y.T @ _best_scores(pattern, y), [pattern[0].shape[1]], axis=1)
    return common, jnp.diagonal(unique)


def _with_scores(pattern: tuple[Array, Array], scores: Array, y: Array) -> Array:
    """Return |Y - [U E] P'|² for the pattern P, from the part of the orthonormal scores in the data's space."""
    joined = jnp.hstack([pattern[0], jnp.diag(pattern[1])])
    return jnp.sum((y.T @ scores - joined) ** 2)


@recipe
def _scores_and_pattern() -> Algorithm:
    algorithm = Algorithm(
        _scored_loss,
        _scored_step,
        surrogate=augment(_with_scores, _best_scores).surrogate,
        minimizes=True,
        symmetries=lambda x, y: rotating_first(x),
        project=unconstrained,
    )
    return with_statistics(algorithm, Statistics(estimates=("loadings", "uniquenesses")))


@checked
def _scored(
    checks: Checks, y: Array, weights: Array | None, init: Any, options: Options, *, factors: int
) -> FactorScoresFit:
    weights = jnp.ones_like(y[:, 0]) if weights is None else weights
    checks.weights(weights)
    y = jnp.where(weights[:, None] > 0, y, 0)
    checks.finite(y, "y")
    checks.finite(init, "init")
    m = y.shape[1]
    checks.reject(jnp.count_nonzero(weights) <= m + factors, "too few rows have weight for this many factors")
    scale = root(weights)[:, None]
    centred = scale * (y - weights @ y / weights.sum())
    lengths = root(jnp.sum(centred**2, axis=0))
    checks.varying(lengths, jnp.abs(y).max(axis=0) * root(weights.sum()), "y")

    # The basis spans the constant, the data, and as many further directions as there are factors.
    standard = checks.zeroed(centred / lengths)
    basis = lapack.qr(jnp.hstack([scale, standard, scale * tree.pseudo_random(y[:, :factors], 0)]))[0][:, 1:]
    small = basis[:, :m].T @ standard
    if init is None:
        start = (_principal(small.T @ small, factors), jnp.full_like(lengths, 0.5))
    else:
        start = (init[0], root(init[1]))
    algorithm = _scores_and_pattern()
    solution = run_from_starts(checks, algorithm, options, start, (small,))

    turned = solution.x[0] @ svd(solution.x[0])[2]
    loadings = turned * positive_signs(turned)
    deviations = jnp.abs(solution.x[1])
    inside = _best_scores((loadings, deviations), small)
    outside = descending_eigh(inside.T @ inside)[1][:, m:].T
    scores = divide(basis @ jnp.vstack([inside, outside]), scale)
    heywood = deviations**2 <= tree.eps(y) ** 0.5
    checks.caution(heywood, _HEYWOOD)
    own = {"loadings": loadings, "uniquenesses": deviations**2, "heywood": heywood}
    own |= {"scores": scores[:, :factors], "unique_scores": scores[:, factors:]}
    return assemble(FactorScoresFit, checks, solution, algorithm, (small,), **own)
