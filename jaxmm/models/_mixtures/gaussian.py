"""Mixtures of normal distributions."""

import dataclasses
import math
from typing import Annotated, Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data, RowWeights, Setting, Start
from jaxmm._data.inputs import as_count, one_of
from jaxmm._data.intake import Reader
from jaxmm._data.origins import Shift
from jaxmm._data.padding import Padding
from jaxmm._linalg.dense import safe_sqrt
from jaxmm._runtime import tree
from jaxmm.core.options import SolveOptions
from jaxmm.core.solution import Solution
from jaxmm.models._mixtures.diagonals import counts_and_means, without_gaps
from jaxmm.models._mixtures.fit import MixtureFit
from jaxmm.models._mixtures.k_means import memberships, nearest_members, within_variances
from jaxmm.models._mixtures.matrices import second_moments
from jaxmm.models._mixtures.parts import COVARIANCES, WITH_MATRICES, Mixture, Sample, structured
from jaxmm.models._mixtures.run import prepared, start_from
from jaxmm.models._protocol import Fields, Prepared, model

_USUAL_FLOOR = 1e-6
_FAR_APART = 1e-3  # of a column's variance: with less than this within groups, the floor comes close to theirs
_LEAST_WITHIN = 1e-2  # the columns are then scaled up until their variances within groups are this large
_ROUNDING_ULPS = 100  # a smaller standard deviation within groups is that of equal values


def gaussian_mixture(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    components: int,
    covariance: str = "full",
    init: Any = None,
    min_variance: ArrayLike = _USUAL_FLOOR,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> MixtureFit:
    """Minimize ``-Σ weights * log Σ_k proportions[k] N(x; means[k], covariances[k])`` by EM.

    A row with gaps contributes the marginal density of its observed cells. That is valid if the others are missing at
    random.

    Args:
        x: A row for each observation. NaN marks a missing cell.
        weights: The frequency of each row.
        components: The number of components.
        covariance: ``"full"``: a matrix for each component. ``"tied"``: one for all. ``"diagonal"``: no
            correlations within a component. ``"spherical"``: one variance for each, in the units of ``x``.
        init: A fit or ``(proportions, means, covariances)``; by default those of a deterministic k-means partition.
        min_variance: The least variance in any direction, with the columns of ``x`` scaled to variance 1 (if
            spherical, on average). Without such a floor the likelihood is unbounded. If the initial groups lie far
            apart, and this value is not above its default, the columns are instead scaled by 10 times their standard
            deviation within the groups.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``MixtureFit``.

    References:
        Dempster, Laird and Rubin (1977); Ghahramani and Jordan (1994).

    Examples:
        >>> import jaxmm, numpy as np
        >>> print(np.sort(jaxmm.models.gaussian_mixture([0, 1, 2, 20, 21, 22], components=2).means.round(3).ravel()))
        [ 1. 21.]
    """
    one_of(covariance, "covariance", COVARIANCES)
    return _gaussian(
        x,
        weights,
        init,
        min_variance,
        components=components,
        covariance=covariance,
        starts=starts,
        key=key,
        options=options,
    )


def _as_table(reader: Reader, x: Any, name: str) -> Array:
    """A vector is one column."""
    x = reader.usual(x, name)
    return reader.array(x.reshape(len(x), -1), name, "rows columns")


def _rows_with_gaps(checks: Checks, x: Array, weights: Array | None) -> tuple[Array, Array, Array]:
    """Return the data with 0 for what is missing, the weights, and the gaps in the rows that count."""
    is_blank = jnp.isnan(x).all(axis=1)
    _, weights = checks.observed(jnp.where(is_blank, jnp.nan, jnp.zeros_like(x[:, 0])), weights, "x")
    checks.reject(~weights.any(), "x has no observed row: all are NaN or have weight 0")
    counts = weights[:, None] > 0
    gaps = counts & jnp.isnan(x)
    x = jnp.where(counts & ~gaps, x, 0)
    checks.finite(x, "x")
    return x, weights, gaps


def _centre_and_spread(checks: Checks, x: Array, weights: Array, observed: Array | None) -> tuple[Array, Array]:
    masses = weights.sum() if observed is None else observed @ weights
    if observed is not None:
        checks.reject(masses == 0, "columns {columns} of x have no observed cell; drop them")
    centre = x @ weights / masses
    spread = safe_sqrt(without_gaps(x - centre[:, None], observed) ** 2 @ weights / masses)
    checks.varying(spread, jnp.abs(centre), "x")
    return centre, spread


def _lie_far_apart(members: Array, x: Array, observed: Array | None, spherical: bool) -> Array:
    """Tell whether the groups' means leave next to nothing of the variance of a column, which is 1."""
    counts, means = counts_and_means(members, x, observed)
    between = jnp.sum(counts * means**2, axis=0) / counts.sum(axis=0)
    return 1 - (between.mean() if spherical else between.max()) < _FAR_APART


def _tightness(members: Array, x: Array, observed: Array | None, spherical: bool) -> Array:
    """Return what each column's unit of variance is to be multiplied by."""
    within = within_variances(members, x, observed)
    if spherical:
        within = jnp.full_like(within, within.mean())
    return jnp.where(within > (_ROUNDING_ULPS * tree.eps(x)) ** 2, jnp.minimum(within / _LEAST_WITHIN, 1), 1)


@model(Shift("x", ("means",), ("init",), part=1), padding=Padding())
def _gaussian(
    checks: Checks,
    x: Annotated[Array, Data("rows columns | rows", _as_table)],
    weights: RowWeights,
    init: Annotated[
        Any,
        Start(
            fields={
                "proportions": "components",
                "means": "components columns",
                "covariances": "components columns columns",
            }
        ),
    ],
    min_variance: Annotated[Array, Setting("", optional=False)],
    *,
    components: int,
    covariance: str,
) -> Prepared[MixtureFit]:
    k = as_count(components, "components", 1, len(x))
    spherical = covariance == "spherical"
    x, weights, gaps = _rows_with_gaps(checks, x, weights)
    checks.positive(min_variance, "min_variance")
    has_gaps = checks.seldom("gaps", gaps.any(), lambda _: True, False)  # an array if the call is traced
    observed = None if has_gaps is False else (~gaps).T.astype(x.dtype)
    if observed is not None and covariance in WITH_MATRICES:
        apart = (observed * weights) @ observed.T == 0
        message = "some pairs among columns {columns} of x share no row, so their covariances are not identified"
        checks.caution(apart.any(axis=1), message)

    still, frequencies = jax.lax.stop_gradient((x.T, weights))
    centre, spread = _centre_and_spread(checks, still, frequencies, observed)
    if spherical:
        spread = jnp.full_like(spread, jnp.sqrt(jnp.mean(spread**2)))

    def standardized(rows: Array, spread: Array) -> Array:
        return without_gaps(((rows - centre) / spread).T, observed)

    points = standardized(still.T, spread)
    if init is None:
        members = memberships(points, frequencies, k, observed)
    else:
        members = nearest_members(jax.lax.stop_gradient(init[1] - centre) / spread, points, frequencies, observed).T
    is_coarse = (min_variance <= _USUAL_FLOOR) & _lie_far_apart(members, points, observed, spherical)
    tightness = checks.seldom(
        "far apart", is_coarse, lambda _: _tightness(members, points, observed, spherical), jnp.ones_like(spread)
    )
    spread *= jnp.sqrt(tightness)

    standard = standardized(x, spread)
    logs = -jnp.log(spread) - math.log(2 * math.pi) / 2
    constant = logs.sum() if observed is None else logs @ observed
    moments = second_moments(standard) if covariance in WITH_MATRICES and has_gaps is not True else None
    sample = Sample(standard, weights, constant, min_variance, moments, observed)
    scale = jnp.outer(spread, spread)
    if init is None:
        start = start_from(members, sample, covariance, tightness.min())
    else:
        start = structured(Mixture(init[0], (init[1] - centre) / spread, init[2] / scale), covariance)
    standard_model = prepared(checks, sample, start, covariance, tightness.min())

    def finish(solution: Solution) -> Fields:
        own = {"means": centre + spread * solution.x.means, "covariances": scale * solution.x.matrices()}
        return standard_model.finish(solution) | own | {"_kept": {"spread": spread}}

    return dataclasses.replace(standard_model, finish=finish)
