"""Least squares factor analysis, of a correlation matrix or of the table behind it."""

import dataclasses
import functools
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import SQUARE, Matrix, RowWeights, Square, Start, Weights
from jaxmm._data.inputs import as_array, as_count
from jaxmm._data.origins import Shift
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.spectral import descending_eigh, positive_signs, truncate_psd
from jaxmm._runtime import control, tree
from jaxmm._runtime.tracing import is_traced, when
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.models import _linear as linear
from jaxmm.models import _uneven_factors as uneven
from jaxmm.models._factor_scores import pairwise_correlations, regression_scores, scores_of
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._rotation.fit import Components, _Rotatable
from jaxmm.models._statistics import Statistics, Tally, with_statistics
from jaxmm.models._tables import FieldAxes
from jaxmm.relaxation.augmentation import augment

HEYWOOD = "have a uniqueness of 0 (a Heywood case); consider fewer factors"
_UNEVEN = 100  # from this ratio between the weights of two variables on, Thomson's steps are slow
_MOST_FOR_NEWTON = 1500  # loadings; a Gauss-Newton step costs their cube


@result
class FactorFit(_Rotatable, Fit):
    """The result of ``factor_analysis``.

    Attributes:
        loadings: Orthogonal columns of decreasing length, each with its largest entry positive.
        uniquenesses: The part of each variance that the factors do not explain. It is never negative.
        heywood: Which uniquenesses are 0. A ``DataWarning`` names them.
    """

    loadings: Array = estimate()
    uniquenesses: Array
    heywood: Array

    _axes: ClassVar[FieldAxes] = {"loadings": "rows components", "uniquenesses": "rows", "heywood": "rows"}
    _component: ClassVar[str] = "factor"

    def _components(self) -> Components:
        common = jnp.sum(self.loadings**2)
        return Components(self.loadings, None, 1.0, common / (common + self.uniquenesses.sum()))

    def _observations(self) -> Any:
        """A matrix of correlations does not tell."""
        return None


@result
class FactorTableFit(FactorFit):
    """The result of ``factor_analysis`` for a table of observations.

    Attributes:
        scores: For each row, the regression of the factors on its observed cells; 0 if it has none, or weight 0.
            Like all regression predictions, they vary less than the factors themselves.
        correlations: The correlations that were fitted; NaN for a pair of variables that has none.
        mean: The mean of each column's observed cells.
        scale: Their standard deviation, with their number as the divisor.
    """

    scores: Array
    correlations: Array
    mean: Array
    scale: Array

    _axes: ClassVar[FieldAxes] = {
        "loadings": "columns components",
        "uniquenesses": "columns",
        "heywood": "columns",
        "correlations": "columns columns",
    }

    def _components(self) -> Components:
        return super()._components()._replace(scores=self.scores)

    def transform(self, new: Any) -> Array:
        """Return the ``scores`` of ``new`` rows, in which NaN marks a missing cell."""
        if self.status.ndim:
            return jax.vmap(lambda member: member.transform(new))(self)
        given = {"new": new}
        linear.new_rows(given, {}, self.column_labels, len(self.mean))
        mean = self.mean if is_traced(self.mean) else np.asarray(self.mean)  # taken off before any cast
        return scores_of(as_array(given["new"] - mean, "new"), self.scale, self.loadings, self.uniquenesses)

    def _observations(self) -> Any:
        return np.count_nonzero(np.any(self.scores, axis=1))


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
    instead a sweep over the rows of A that keeps each within it. Where the variables differ much in variance or in
    weight, it consists of Gauss-Newton steps, for up to 1,500 loadings.

    A table with more rows than columns holds observations. Each correlation is then taken over the rows that have both
    cells, which is right if those are missing completely at random, and its weight is the share of such rows.

    Args:
        correlations: Correlations or covariances, or a table of observations; NaN marks a missing cell.
        factors: The number of common factors. A ``DataWarning`` says if they are too many to be identified.
        weights: For correlations, a symmetric table with a weight for each cell. For observations, the frequency of
            each row.
        init: A fit, or its loadings.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``FactorFit``; for observations a ``FactorTableFit``, which has scores.

    References:
        Thomson (1934); Harman and Jones (1966).

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.factor_analysis([[1, 0.72, 0.63], [0.72, 1, 0.56], [0.63, 0.56, 1]], factors=1)
        >>> print(fit.loadings.round(3).ravel())
        [0.9 0.8 0.7]
    """
    fit = _of_table if _is_tall(correlations) else _thomson
    return fit(correlations, weights, init, factors=factors, starts=starts, key=key, options=options)


def _is_tall(table: Any) -> bool:
    if isinstance(table, list | tuple):
        return bool(table) and hasattr(table[0], "__len__") and len(table) > len(table[0]) == len(table[-1])
    shape: tuple[int, ...] = getattr(table, "shape", ())
    return len(shape) == 2 and shape[0] > shape[1]


def _residuals(common: Array, r: Array) -> Array:
    return jnp.where(jnp.eye(len(r), dtype=bool), jnp.minimum(r - common, 0), r - common)


def _thomson_loss(common: Array, r: Array, weights: Array) -> Array:
    return jnp.sum(weights * _residuals(common, r) ** 2)


def _thomson_step(common: Array, r: Array, weights: Array, *, factors: int) -> Array:
    target = common + weights / jax.lax.stop_gradient(weights.max()) * _residuals(common, r)
    return truncate_psd(target, factors, jnp.zeros((), r.dtype))


def principal(common: Array, factors: int) -> Array:
    values, vectors = descending_eigh(common)
    return vectors[:, :factors] * positive_signs(vectors[:, :factors]) * safe_sqrt(values[:factors])


def _loadings(common: Array, variances: Array, factors: int) -> Array:
    """Like ``principal``, with each row as accurate as its own variance allows."""
    spreads = jnp.sqrt(variances)[:, None]
    loadings = spreads * principal(common / (spreads * spreads.T), factors)
    loadings @= descending_eigh(loadings.T @ loadings)[1]
    return loadings * positive_signs(loadings)


def _within(loadings: Array, variances: Array) -> Array:
    """Shorten the rows whose communality exceeds their variance."""
    communalities = jnp.sum(loadings**2, axis=-1, keepdims=True)
    return loadings * jnp.sqrt(variances[..., None] / jnp.maximum(communalities, variances[..., None]))


def _row_sweep(common: Array, r: Array, weights: Array, factors: int) -> Array:
    """The loss is quadratic in one row. The norm of its curvature bounds it, which leaves a projection on a ball."""
    variances = jnp.diagonal(r)
    others = weights * ~jnp.eye(len(r), dtype=bool)

    def improve(i: Array, loadings: Array) -> Array:
        bound = safe_sqrt(jnp.sum(((loadings.T * others[i]) @ loadings) ** 2))
        pull = (others[i] * (r[i] - loadings @ loadings[i])) @ loadings
        return loadings.at[i].set(_within(loadings[i] + safe_divide(pull, bound), variances[i]))

    loadings = control.fori_loop(0, len(r), improve, _within(principal(common, factors), variances))
    return loadings @ loadings.T


def _proper_step(common: Array, r: Array, weights: Array, *, factors: int) -> Array:
    new = _thomson_step(common, r, weights, factors=factors)
    improper = jnp.any(jnp.diagonal(new) > jnp.diagonal(r))
    return when(improper, lambda _: _row_sweep(common, r, weights, factors), new)


def _step_in_any_units(common: Array, r: Array, weights: Array, *, factors: int) -> Array:
    new = _proper_step(common, r, weights, factors=factors)
    if len(r) * factors > _MOST_FOR_NEWTON:
        return new
    spreads = jnp.sqrt(jnp.diagonal(r))
    units = jnp.outer(spreads, spreads)
    standard_weights = weights * ~jnp.eye(len(r), dtype=bool) * (units / jax.lax.stop_gradient(units.max())) ** 2

    def by_newton(_: Array) -> Array:
        start = _within(principal(common / units, factors), jnp.ones_like(spreads))
        loadings = uneven.improve(start, r / units, standard_weights)
        return units * (loadings @ loadings.T)

    totals = standard_weights.sum(axis=1)
    return when(totals.max() > _UNEVEN * totals.min(), by_newton, new)


def _augmented(common: Array, fills: Array, r: Array, weights: Array) -> Array:
    """Each cell is filled up to the largest weight, and the diagonal wholly, with a free value."""
    observed = weights * ~jnp.eye(len(r), dtype=bool)
    return jnp.sum(observed * (r - common) ** 2 + (weights.max() - observed) * (fills - common) ** 2)


def _free_loadings(variables: int, factors: int) -> int:
    """Count the loadings, less those that a rotation can fix."""
    return variables * factors - factors * (factors - 1) // 2


def caution_if_unidentified(checks: Checks, pairs: Array, variables: int, factors: int) -> None:
    """Each uniqueness takes up a variance, so the loadings rest on the observed ``pairs`` (Ledermann 1937)."""
    free = _free_loadings(variables, factors)
    message = (
        f"the model is not identified: with factors={factors} it has {free} free loadings for {{pairs}} correlations, "
        "which leaves {left} degrees of freedom. Other loadings fit as well; take fewer factors or more variables"
    )
    checks.caution(pairs < free, message, pairs=pairs, left=pairs - free)


def _thomson_tally(fit: FactorFit, r: Array, weights: Array) -> Tally:
    return Tally(jnp.count_nonzero(jnp.triu(weights, 1)), jnp.asarray(_free_loadings(*fit.loadings.shape)))


@recipe("factor_analysis")
def _filling_in(factors: int) -> Algorithm:
    algorithm = Algorithm(
        _thomson_loss,
        functools.partial(_step_in_any_units, factors=factors),
        surrogate=augment(_augmented, lambda common, *_: common).surrogate,
        space=spaces.symmetric(),
    )
    return with_statistics(algorithm, Statistics(_thomson_tally, estimates=("loadings", "uniquenesses")))


@model()
def _thomson(
    checks: Checks,
    correlations: Square,
    weights: Annotated[Any, Weights(f"{SQUARE} | rows")],
    init: Annotated[Any, Start("rows factors", fields="loadings")],
    *,
    factors: int,
) -> Prepared[FactorFit]:
    return _prepared(checks, correlations, weights, init, factors, "{rows}")


def _prepared(checks: Checks, r: Array, weights: Any, init: Any, factors: int, listed: str) -> Prepared[FactorFit]:
    """Messages name the variables by the placeholder ``listed``."""
    factors = as_count(factors, "factors", 1, len(r) - 1, f" for {len(r)} variables")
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
    checks.reject(~weights.any(axis=1), f"variables {listed} have no observed correlation with another")
    caution_if_unidentified(checks, jnp.count_nonzero(weights) // 2, len(r), factors)
    weights += weights.max() * identity
    largest = jnp.max(jnp.abs(r * ~identity) / jnp.sqrt(jnp.outer(variances, variances)), axis=1)

    def proper(loadings: Array) -> Array:
        inside = _within(loadings, variances)
        return inside @ inside.T

    def draw(key: Array) -> Array:
        communalities = jax.random.uniform(key, variances.shape, r.dtype) * variances
        return proper(principal(jnp.where(identity, communalities, r), factors))

    def finish(solution: Solution) -> Fields:
        left = variances - jnp.diagonal(solution.x)
        heywood = left <= tree.eps(r) ** 0.5 * variances
        checks.caution(heywood, f"variables {listed} {HEYWOOD}")
        loadings = _loadings(solution.x, variances, factors)
        return {"loadings": loadings, "uniquenesses": jnp.maximum(left, 0), "heywood": heywood}

    start = principal(jnp.where(identity, largest * variances, r), factors) if init is None else init
    return Prepared(FactorFit, _filling_in(factors), proper(start), (r, weights), finish, draw)


def _is_cut_from_correlations(table: Array) -> Array:
    top = table[: table.shape[1]]
    is_diagonal = jnp.eye(len(top), dtype=bool)
    return jnp.where(is_diagonal, top == 1, (top != 0) & (jnp.abs(top) < 1)).all()


@model(Shift("table", ("mean",)))
def _of_table(
    checks: Checks,
    table: Matrix,
    weights: RowWeights,
    init: Annotated[Any, Start("columns factors", fields="loadings")],
    *,
    factors: int,
) -> Prepared[FactorFit]:
    message = "the table begins like a correlation matrix, but has more rows than columns; correlations must be square"
    checks.reject(_is_cut_from_correlations(table), message)
    weights = jnp.ones_like(table[:, 0]) if weights is None else weights
    checks.weights(weights)
    values, cells = checks.observed(jnp.where(weights[:, None] > 0, table, jnp.nan), None, "table")
    weighted = weights[:, None] * cells
    masses = weighted.sum(axis=0)
    checks.reject(masses == 0, "columns {columns} of the table have no observed cell; drop them")
    mean = jnp.sum(weighted * values, axis=0) / masses
    scale = safe_sqrt(jnp.sum(weighted * (values - mean) ** 2, axis=0) / masses)
    checks.varying(scale, jnp.abs(mean), "the table")
    standard = checks.zeroed(cells * (values - mean) / scale)
    r, shared = pairwise_correlations(standard, weighted)
    prepared = _prepared(checks, r, shared / weights.sum(), init, factors, "{columns}")

    def finish(solution: Solution) -> Fields:
        own = prepared.finish(solution)
        scores = regression_scores(standard, cells, own["loadings"], own["uniquenesses"])
        return own | {"scores": scores, "correlations": jnp.where(shared > 0, r, jnp.nan), "mean": mean, "scale": scale}

    return dataclasses.replace(prepared, result=FactorTableFit, finish=finish)
