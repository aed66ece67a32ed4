"""Scaling with a weight for each pair of pairs (De Leeuw 2017, section 6.2 of the weighted least squares paper)."""

import functools
from typing import Annotated, Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data, Setting
from jaxmm._data.inputs import as_array, as_count, as_square
from jaxmm._data.intake import Reader
from jaxmm._data.triangles import upper
from jaxmm._linalg import lapack
from jaxmm._runtime import control, tree
from jaxmm._runtime.tracing import is_traced
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._full_weights.metric import DEFAULT_BOUND, Metric, bound_over, metric, weights_over
from jaxmm.models._mds import guttman, levels
from jaxmm.models._mds.geometry import classical_start, random_points
from jaxmm.models._mds.identified import caution_few_pairs, free_coordinates
from jaxmm.models._mds.pairs import (
    Configuration,
    Dissimilarities,
    check_start,
    checked_pairs,
    count_objects,
    square,
)
from jaxmm.models._mds.shepard import Shepard, of_pairs
from jaxmm.models._protocol import Fields, Prepared, model

_MOST_ROUNDING = 0.01  # the relative error that the inverse of a covariance may have


@result
class FullWeightMDSFit(Fit):
    """The result of ``full_weight_mds`` and ``replicated_mds``.

    Attributes:
        embedding: A row of coordinates for each object.
        degrees_of_freedom: The number of observed pairs, less np - p(p + 1) / 2 for n points in p dimensions.
    """

    embedding: Array = estimate()
    degrees_of_freedom: Array

    _component: ClassVar[str] = "dimension"

    @property
    def chi_square(self) -> Array:
        """The loss, which is a chi-square if the weights are the inverse covariance of the dissimilarities."""
        return self.loss

    def _shepard(self) -> Shepard:
        problem, *_ = self.args
        return of_pairs(self.embedding, square(problem.y), square(problem.observed.astype(problem.y.dtype)) > 0)

    def _observations(self) -> Any:
        problem, *_ = self.args
        return np.count_nonzero(problem.observed)


def full_weight_mds(
    dissimilarities: ArrayLike,
    weights: ArrayLike,
    *,
    ndim: int = 2,
    bound: str | ArrayLike = DEFAULT_BOUND,
    init: Any = None,
    inner_steps: int = 1,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> FullWeightMDSFit:
    """Minimize ``(δ - d)'W(δ - d)``, with W a matrix over the pairs.

    Each step bounds W by a diagonal, as ``weighted_least_squares`` does, and takes SMACOF steps towards the adjusted
    target.

    Args:
        dissimilarities: Square, or condensed as by ``scipy.spatial.distance.pdist``. NaN marks a missing pair.
        weights: W, with the pairs in condensed order.
        ndim: The number of dimensions.
        bound: The diagonal bound on W, as for ``weighted_least_squares``.
        init: A configuration or a fit; by default the classical solution.
        inner_steps: The SMACOF steps towards each adjusted target.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``FullWeightMDSFit``, with the ``embedding`` and the ``degrees_of_freedom`` of its loss.

    References:
        De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*, section 6.2.

    Examples:
        >>> import jaxmm, numpy as np
        >>> print(f"{jaxmm.models.full_weight_mds([1, 3, 1], np.eye(3), ndim=1).loss:.3f}")
        0.333
    """
    steps = as_count(inner_steps, "inner_steps")
    return _given(
        dissimilarities, weights, bound, init, ndim=ndim, steps=steps, starts=starts, key=key, options=options
    )


def replicated_mds(
    replications: ArrayLike,
    *,
    ndim: int = 2,
    shrinkage: ArrayLike = 0.0,
    bound: str | ArrayLike = DEFAULT_BOUND,
    init: Any = None,
    inner_steps: int = 1,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> FullWeightMDSFit:
    """Minimize ``(δ - d)'W(δ - d)`` for the mean δ of replicated tables, with W the inverse covariance of that mean.

    Args:
        replications: A stack of complete tables, square or condensed.
        ndim: The number of dimensions.
        shrinkage: From 0 to 1: how far to move their covariance towards its mean variance times the identity. The
            chi-square is then only a guide.
        bound: The diagonal bound on W, as for ``weighted_least_squares``.
        init: A configuration or a fit; by default the classical solution.
        inner_steps: The SMACOF steps towards each adjusted target.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``FullWeightMDSFit``, with the ``embedding`` and the ``degrees_of_freedom`` of its loss.

    References:
        De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*, section 6.2.

    Examples:
        >>> import jaxmm, numpy as np
        >>> tables = [1, 3, 2] + np.random.default_rng(0).uniform(-0.1, 0.1, (50, 3))
        >>> fit = jaxmm.models.replicated_mds(tables, ndim=1)
        >>> print(fit.degrees_of_freedom, np.ptp(fit.embedding).round(1))
        1 3.0
    """
    steps = as_count(inner_steps, "inner_steps")
    return _estimated(
        replications, shrinkage, bound, init, ndim=ndim, steps=steps, starts=starts, key=key, options=options
    )


def _as_replications(reader: Reader, value: Any, name: str) -> Array:
    stack = as_array(value, name, ndim=(2, 3), dtype=reader.dtype)
    count_objects(reader, as_square(stack[0], "each replication") if stack.ndim == 3 else stack[0], "each replication")
    reader.lengths["tables"] = len(stack)
    return stack


def _as_shrinkage(reader: Reader, value: Any, name: str) -> Array:
    """The smallest group of replications, ``tables``, must suffice to invert a covariance."""
    shrinkage = reader.array(value, name, "")
    replications = reader.lengths["tables"]
    count = reader.lengths["pairs"]
    if replications < 2 or (replications <= count and not is_traced(shrinkage) and shrinkage == 0):
        raise ValueError(
            f"{replications} replications are too few to invert the covariance of {count} pairs; give more than "
            f"{count}, or at least 2 and a shrinkage such as 0.1"
        )
    return shrinkage


Replications = Annotated[Array, Data("tables rows rows | tables pairs", _as_replications)]
Shrinkage = Annotated[Array, Setting("", _as_shrinkage)]


def _loss(x: Array, problem: Metric, where: guttman.Frame, pairs: guttman.PairList) -> Array:
    return problem.loss(pairs.distances(x))


def _update(x: Array, problem: Metric, where: guttman.Frame, pairs: guttman.PairList, *, steps: int) -> Array:
    target = problem.target(pairs.distances(x))
    return control.fori_loop(0, steps, lambda _, z: guttman.transform_towards(z, target, pairs, where, True), x)


def _surrogate(x: Array, y: Array, problem: Metric, where: guttman.Frame, pairs: guttman.PairList) -> Array:
    """The diagonal bound leaves a stress with adjusted targets, which is majorized in turn."""
    old = pairs.distances(y)
    target = problem.target(old)
    return problem.loss(old) + pairs.surrogate(x, y, target) - problem.bound @ (target - old) ** 2


@recipe("full_weight_mds")
def _algorithm(steps: int) -> Algorithm:
    update = functools.partial(_update, steps=steps)
    return Algorithm(
        _loss, update, surrogate=_surrogate, symmetries=levels.symmetries, project=levels.hold, space=spaces.real()
    )


def in_metric(
    checks: Checks,
    delta: Array,
    weights: Any,
    bound: Any,
    init: Any,
    *,
    ndim: int,
    steps: int,
    target: Array | None = None,
) -> Prepared[FullWeightMDSFit]:
    """A condensed ``target``, which may have negative entries, is fitted in place of ``delta``."""
    delta = square(delta)
    n = len(delta)
    first, second = upper(len(delta))
    counted = jnp.abs(weights if weights.ndim == 1 else jnp.diagonal(weights)) > 0 if hasattr(weights, "ndim") else None
    table = checked_pairs(checks, delta, None if counted is None else counted.astype(delta.dtype))
    present = table.mass[first, second] > 0
    target = jnp.where(present, table.delta[first, second], jnp.nan) if target is None else target
    problem = metric(checks, target, weights, bound, "dissimilarities")
    caution_few_pairs(checks, table.mass, ndim)
    check_start(checks, init, table.total > 0)
    pairs = guttman.PairList(first, second, problem.bound, table.blur)
    args = (problem, guttman.frame(pairs.table(problem.bound, n)), pairs)
    start = classical_start(table, ndim) if init is None else init
    freedom = jnp.maximum(present.sum() - free_coordinates(n, ndim), 0)

    def finish(solution: Solution) -> Fields:
        return {"embedding": solution.x, "degrees_of_freedom": freedom}

    return Prepared(
        FullWeightMDSFit, _algorithm(steps), start, args, finish, lambda key: random_points(key, table, ndim)
    )


@model()
def _given(
    checks: Checks,
    dissimilarities: Dissimilarities,
    weights: Annotated[Any, weights_over("pairs")],
    bound: Annotated[Any, bound_over("pairs")],
    init: Configuration,
    *,
    ndim: int,
    steps: int,
) -> Prepared[FullWeightMDSFit]:
    return in_metric(checks, dissimilarities, weights, bound, init, ndim=ndim, steps=steps)


def mean_and_precision(checks: Checks, stack: Array, shrinkage: Array, groups: Any) -> list[tuple[Array, Array]]:
    """Return the condensed mean table of each group of positions, and the inverse covariance of that mean."""
    message = "shrinkage is {value}; it must be from 0 to 1"
    checks.reject(~((shrinkage >= 0) & (shrinkage <= 1)), message, value=shrinkage)
    diagonal = jnp.eye(stack.shape[-1], dtype=bool) if stack.ndim == 3 else None
    checks.non_negative(stack, "replications", ignore=diagonal)
    if stack.ndim == 3:
        hollow = jnp.where(jnp.eye(stack.shape[1], dtype=bool), 0, stack)
        stack = checks.symmetric(hollow, "replications")[:, *upper(stack.shape[1])]
    identity = jnp.eye(stack.shape[1], dtype=stack.dtype)

    def of_group(rows: Array) -> tuple[Array, Array]:
        covariance = jnp.atleast_2d(jnp.cov(rows.T))
        covariance = (1 - shrinkage) * covariance + shrinkage * jnp.diagonal(covariance).mean() * identity
        inverse = lapack.cho_solve(lapack.cholesky(covariance), identity)
        regular = jnp.max(jnp.diagonal(inverse) * jnp.diagonal(covariance)) < _MOST_ROUNDING / tree.eps(rows)
        checks.reject(~regular, "the covariance of the replications is singular; pass a shrinkage such as 0.1")
        return rows.mean(axis=0), checks.zeroed(len(rows) * (inverse + inverse.T) / 2)

    return [of_group(stack[members]) for members in groups]


@model()
def _estimated(
    checks: Checks,
    replications: Replications,
    shrinkage: Shrinkage,
    bound: Annotated[Any, bound_over("pairs")],
    init: Configuration,
    *,
    ndim: int,
    steps: int,
) -> Prepared[FullWeightMDSFit]:
    [(mean, weights)] = mean_and_precision(checks, replications, shrinkage, [slice(None)])
    return in_metric(checks, mean, weights, bound, init, ndim=ndim, steps=steps)
