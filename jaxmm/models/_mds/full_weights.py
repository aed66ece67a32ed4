"""Scaling with a weight for each pair of pairs (De Leeuw 2017, section 6.2 of the weighted least squares paper)."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm._numerics import control, lapack, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.graphs import upper
from jaxmm._numerics.inputs import as_array, as_count
from jaxmm._numerics.intake import PAIRS, intake
from jaxmm._numerics.tracing import is_traced
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.recipes import recipe
from jaxmm.core.starts import run_from_starts
from jaxmm.models._fit import Fit, assemble, result
from jaxmm.models._full_weights.metric import DEFAULT_BOUND, Metric, as_metric_inputs, metric
from jaxmm.models._mds import guttman, levels
from jaxmm.models._mds.geometry import classical_start, random_points
from jaxmm.models._mds.pairs import as_inputs, check_start, checked_pairs, objects, square


@result
class FullWeightMDSFit(Fit):
    """The result of ``full_weight_mds`` and ``replicated_mds``.

    Attributes:
        embedding: A row of coordinates for each object.
        degrees_of_freedom: The observed pairs less the coordinates that rigid motions leave free.
    """

    embedding: Array
    degrees_of_freedom: Array

    @property
    def chi_square(self) -> Array:
        """The loss, which is a chi-square if the weights are the inverse covariance of the dissimilarities."""
        return self.loss


@intake(dissimilarities=PAIRS, weights="pairs | pairs pairs", bound="pairs", init="rows _", start="embedding")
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
    """Minimize ``(δ - d)'W(δ - d)``, with W a matrix over the pairs in condensed order.

    Each step bounds W by a diagonal, as ``weighted_least_squares`` does, and takes ``inner_steps`` SMACOF steps
    towards the adjusted target. The rest is as for ``smacof``.
    """
    delta, _, ndim, init = as_inputs(dissimilarities, None, ndim, init)
    n = objects(delta, "dissimilarities")
    settings = as_options(options, accelerate="auto", starts=starts, key=key)
    inputs = as_metric_inputs(jax.ShapeDtypeStruct((n * (n - 1) // 2,), delta.dtype), weights, bound, settings)
    return _given(delta, *inputs, init, settings, ndim=ndim, steps=as_count(inner_steps, "inner_steps"))


@intake(replications="_ rows rows | _ pairs", init="rows _", start="embedding")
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
    """Run ``full_weight_mds`` on the mean of replicated tables, weighted by the inverse covariance of that mean.

    ``replications`` stacks complete tables, square or condensed. ``shrinkage``, from 0 to 1, moves their
    covariance that far towards its mean variance times the identity; the chi-square is then only a guide.
    """
    stack = as_array(replications, "replications", ndim=(2, 3))
    first, _, ndim, init = as_inputs(stack[0], None, ndim, init)
    n = objects(first, "each replication")
    count = n * (n - 1) // 2
    amount = as_array(shrinkage, "shrinkage", ndim=0, dtype=stack.dtype)
    if len(stack) < 2 or (len(stack) <= count and not is_traced(amount) and amount == 0):
        raise ValueError(
            f"{len(stack)} replications are too few to invert the covariance of {count} pairs; give more than "
            f"{count}, or at least 2 and a shrinkage such as 0.1"
        )
    settings = as_options(options, accelerate="auto", starts=starts, key=key)
    _, limit = as_metric_inputs(jax.ShapeDtypeStruct((count,), stack.dtype), None, bound, settings)
    return _estimated(stack, amount, limit, init, settings, ndim=ndim, steps=as_count(inner_steps, "inner_steps"))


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


@recipe
def _algorithm(steps: int) -> Algorithm:
    update = functools.partial(_update, steps=steps)
    return Algorithm(_loss, update, surrogate=_surrogate, symmetries=levels.symmetries, project=levels.hold)


def _fit(
    checks: Checks,
    delta: Array,
    weights: Any,
    bound: Any,
    init: Array | None,
    options: Options,
    *,
    ndim: int,
    steps: int,
) -> FullWeightMDSFit:
    delta = square(delta)
    n = len(delta)
    first, second = upper(len(delta))
    counted = jnp.abs(weights if weights.ndim == 1 else jnp.diagonal(weights)) > 0 if hasattr(weights, "ndim") else None
    table = checked_pairs(checks, delta, None if counted is None else counted.astype(delta.dtype))
    present = table.mass[first, second] > 0
    problem = metric(checks, jnp.where(present, table.delta[first, second], jnp.nan), weights, bound, "dissimilarities")
    check_start(checks, init, table.total > 0)
    pairs = guttman.PairList(first, second, problem.bound, table.blur)
    args = (problem, guttman.frame(pairs.table(problem.bound, n)), pairs)
    algorithm = _algorithm(steps)
    start = classical_start(table, ndim) if init is None else init
    solution = run_from_starts(checks, algorithm, options, start, args, lambda key: random_points(key, table, ndim))
    freedom = jnp.maximum(present.sum() - n * ndim + ndim * (ndim + 1) // 2, 0)
    return assemble(
        FullWeightMDSFit, checks, solution, algorithm, args, embedding=solution.x, degrees_of_freedom=freedom
    )


_given = checked(_fit)


@checked
def _estimated(checks: Checks, stack: Array, shrinkage: Array, *rest: Any, ndim: int, steps: int) -> FullWeightMDSFit:
    checks.reject(
        ~((shrinkage >= 0) & (shrinkage <= 1)), "shrinkage is {value}; it must be from 0 to 1", value=shrinkage
    )
    checks.non_negative(stack, "replications", ignore=stack.ndim == 3 and jnp.eye(stack.shape[-1], dtype=bool))
    rows = stack if stack.ndim == 2 else stack[:, *upper(stack.shape[1])]
    covariance = jnp.atleast_2d(jnp.cov(rows.T))
    identity = jnp.eye(rows.shape[1], dtype=rows.dtype)
    covariance = (1 - shrinkage) * covariance + shrinkage * jnp.diagonal(covariance).mean() * identity
    inverse = lapack.cho_solve(lapack.cholesky(covariance), identity)
    regular = jnp.max(jnp.diagonal(inverse) * jnp.diagonal(covariance)) < 0.01 / tree.eps(rows)
    checks.reject(~regular, "the covariance of the replications is singular; pass a shrinkage such as 0.1")
    weights = checks.zeroed(len(rows) * (inverse + inverse.T) / 2)
    return _fit(checks, stack.mean(axis=0), weights, *rest, ndim=ndim, steps=steps)
