"""Least squares factor analysis of a complete data matrix, with its scores among the variables."""

from typing import Annotated, Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Matrix, RowWeights, Start
from jaxmm._data.inputs import as_count
from jaxmm._data.origins import Shift
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.spectral import descending_eigh, polar, positive_signs, svd
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import rotating_first
from jaxmm.models._factor_analysis import HEYWOOD, FactorFit, caution_if_unidentified, principal
from jaxmm.models._fit import estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._rotation.fit import Components
from jaxmm.models._statistics import Statistics, with_statistics
from jaxmm.models._tables import FieldAxes
from jaxmm.relaxation.augmentation import augment


@result
class FactorScoresFit(FactorFit):
    """The result of ``data_factor_analysis``. Of the many sets of scores that fit equally well, this has one.

    Attributes:
        scores: The common factor scores.
        unique_scores: A column for each variable. All columns of both are centred and orthonormal.
    """

    loadings: Array = estimate()
    uniquenesses: Array
    scores: Array
    unique_scores: Array

    _axes: ClassVar[FieldAxes] = {
        "loadings": "columns components",
        "uniquenesses": "columns",
        "heywood": "columns",
        "unique_scores": "rows columns",
    }

    def _components(self) -> Components:
        return super()._components()._replace(scores=self.scores)

    def _observations(self) -> Any:
        return np.count_nonzero(np.any(self.unique_scores, axis=1))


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
        y: A complete table; ``factor_analysis`` takes one with gaps. Y has its columns centred and scaled to length 1.
        factors: The number of common factors.
        weights: One for each row, in all sums over them. A row of weight 0 has scores of 0.
        init: A fit, or ``(loadings, uniquenesses)``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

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
    return _scored(y, weights, init, factors=factors, starts=starts, key=key, options=options)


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


@recipe("data_factor_analysis")
def _scores_and_pattern() -> Algorithm:
    algorithm = Algorithm(
        _scored_loss,
        _scored_step,
        surrogate=augment(_with_scores, _best_scores).surrogate,
        minimizes=True,
        symmetries=lambda x, y: rotating_first(x),
        project=unconstrained,
        space=spaces.real(),
    )
    return with_statistics(algorithm, Statistics(estimates=("loadings", "uniquenesses")))


@model(Shift("y"))
def _scored(
    checks: Checks,
    y: Matrix,
    weights: RowWeights,
    init: Annotated[Any, Start(fields={"loadings": "columns factors", "uniquenesses": "columns"})],
    *,
    factors: int,
) -> Prepared[FactorScoresFit]:
    n, m = y.shape
    factors = as_count(factors, "factors", 1, min(m - 1, n - m - 1), f" for {n} rows and {m} variables")
    weights = jnp.ones_like(y[:, 0]) if weights is None else weights
    checks.weights(weights)
    y = jnp.where(weights[:, None] > 0, y, 0)
    checks.reject(jnp.isnan(y), "y{at} is nan; y must be finite. For a table with gaps, use factor_analysis")
    checks.finite(y, "y")
    caution_if_unidentified(checks, jnp.asarray(m * (m - 1) // 2), m, factors)
    checks.reject(jnp.count_nonzero(weights) <= m + factors, "too few rows have weight for this many factors")
    scale = safe_sqrt(weights)[:, None]
    centred = scale * (y - weights @ y / weights.sum())
    lengths = safe_sqrt(jnp.sum(centred**2, axis=0))
    checks.varying(lengths, jnp.abs(y).max(axis=0) * safe_sqrt(weights.sum()), "y")

    # The basis spans the constant, the data, and as many further directions as there are factors.
    standard = checks.zeroed(centred / lengths)
    basis = lapack.qr(jnp.hstack([scale, standard, scale * tree.pseudo_random(y[:, :factors], 0)]))[0][:, 1:]
    small = basis[:, :m].T @ standard
    if init is None:
        start = (principal(small.T @ small, factors), jnp.full_like(lengths, 0.5))
    else:
        start = (init[0], safe_sqrt(init[1]))

    def finish(solution: Solution) -> Fields:
        turned = solution.x[0] @ svd(solution.x[0])[2]
        loadings = turned * positive_signs(turned)
        deviations = jnp.abs(solution.x[1])
        inside = _best_scores((loadings, deviations), small)
        outside = descending_eigh(inside.T @ inside)[1][:, m:].T
        scores = safe_divide(basis @ jnp.vstack([inside, outside]), scale)
        heywood = deviations**2 <= tree.eps(y) ** 0.5
        checks.caution(heywood, "variables {columns} " + HEYWOOD)
        own = {"loadings": loadings, "uniquenesses": deviations**2, "heywood": heywood}
        return own | {"scores": scores[:, :factors], "unique_scores": scores[:, factors:]}

    return Prepared(FactorScoresFit, _scores_and_pattern(), start, (small,), finish)
