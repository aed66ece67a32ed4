"""Whether groups of replicated tables share one configuration."""

import dataclasses
from typing import Annotated, Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jaxmm._data.categories import categories, encode
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Categories
from jaxmm._data.intake import Reader
from jaxmm._linalg.dense import solve_regular
from jaxmm._runtime import slices
from jaxmm._runtime.tracing import is_traced
from jaxmm.core.options import Options, SolveOptions
from jaxmm.core.reports import overrule
from jaxmm.core.solution import Solution
from jaxmm.core.status import Status
from jaxmm.models._fit import result
from jaxmm.models._full_weights.metric import DEFAULT_BOUND, bound_over
from jaxmm.models._mds.full_weights import FullWeightMDSFit, Replications, Shrinkage, in_metric, mean_and_precision
from jaxmm.models._mds.pairs import Configuration
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes

_UNFINISHED = "the fits of groups {which} alone have not converged, so the test is not valid; raise max_steps"


@result
class GroupFit(FullWeightMDSFit):
    """The result of ``group_mds``: the fit of one configuration to the groups' pooled mean, and the test.

    Attributes:
        embeddings: The configuration of each group alone, in the order of the sorted labels.
        group_chi_squares: The loss of each of those fits.
        difference: By how much the groups' chi-squares rise when all must share ``embedding``.
        difference_degrees_of_freedom: The number of parameters that sharing it saves.
        p_value: The chance of a larger ``difference`` if the groups do share a configuration.
    """

    embeddings: Array
    group_chi_squares: Array
    difference: Array
    difference_degrees_of_freedom: Array
    p_value: Array

    _axes: ClassVar[FieldAxes] = {"embeddings": "groups rows components", "group_chi_squares": "groups"}


def group_mds(
    replications: ArrayLike,
    groups: Any,
    *,
    ndim: int = 2,
    shrinkage: ArrayLike = 0.0,
    bound: str | ArrayLike = DEFAULT_BOUND,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> GroupFit:
    """Test whether groups share a configuration, by minimizing ``Σ_g (δ_g - d)'W_g(δ_g - d)`` jointly and for each.

    δ_g is a group's mean table and W_g the inverse covariance of that mean. The test is asymptotic: with R
    replications of P pairs in a group, the chi-squares are too large by a factor of up to R / (R - P).

    Args:
        replications: A stack of complete tables, square or condensed.
        groups: A label for each table. They must be fixed values, not arguments under ``jax.jit`` or ``jaxmm.batch``.
        ndim: The dimension of the embedding.
        shrinkage: As for ``replicated_mds``.
        bound: As for ``full_weight_mds``.
        init: A configuration or a fit. Each group's own fit starts from the joint one.
        starts: Take the best of this many joint runs: from the usual start, and from random ones.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``GroupFit``, with the common ``embedding``, those of the groups, and the ``p_value``.

    References:
        De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*, section 6.2.

    Examples:
        >>> import jaxmm, numpy as np
        >>> tables = np.repeat([[1, 3, 2], [2, 3, 1]], 30, axis=0) + np.random.default_rng(0).random((60, 3))
        >>> print(jaxmm.models.group_mds(tables, np.repeat(["a", "b"], 30), ndim=1).p_value < 0.001)
        True
    """
    return _fit(replications, groups, shrinkage, bound, init, ndim=ndim, starts=starts, key=key, options=options)


def _as_members(reader: Reader, groups: Any, name: str) -> list[np.ndarray]:
    """Return the positions of each group's replications."""
    if is_traced(groups) or np.shape(groups) != (len(reader.first),):
        raise ValueError(f"groups must hold an untraced label for each of the {len(reader.first)} replications")
    labels = categories(groups, name)
    codes = encode(groups, labels)
    if len(labels) < 2 or (codes < 0).any():
        raise ValueError("groups must have at least two labels, and none missing; for one group see replicated_mds")
    reader.axes.order("groups", labels, name)
    members = [np.flatnonzero(codes == k) for k in range(len(labels))]
    reader.lengths["tables"] = min(map(len, members))
    return members


@model()
def _fit(
    checks: Checks,
    replications: Replications,
    groups: Annotated[Any, Categories("tables", _as_members)],
    shrinkage: Shrinkage,
    bound: Annotated[Any, bound_over("pairs")],
    init: Configuration,
    *,
    ndim: int,
    options: Options,
) -> Prepared[GroupFit]:
    means, precisions = map(jnp.stack, zip(*mean_and_precision(checks, replications, shrinkage, groups), strict=True))
    weights = precisions.sum(axis=0)
    pooled = solve_regular(weights, jnp.einsum("gpq,gq->p", precisions, means))
    joint = in_metric(checks, means.mean(axis=0), weights, bound, init, ndim=ndim, steps=1, target=pooled)
    once = dataclasses.replace(options, starts=None, key=None, history=False, progress=False)

    def alone(start: Array, group: tuple[Array, Array]) -> tuple[Array, Solution]:
        own = Checks(checks.inputs)
        return start, in_metric(own, *group, bound, start, ndim=ndim, steps=1).solve(own, once)

    def finish(solution: Solution) -> Fields:
        shared = joint.finish(solution)
        _, apart = slices.scan(alone, checks.blank(solution.x), (means, precisions))
        between = jnp.einsum("gp,gpq,gq->", means - pooled, precisions, means - pooled)
        difference = jnp.maximum(solution.value + between - apart.value.sum(), 0)
        saved = (len(means) - 1) * (len(pooled) - shared["degrees_of_freedom"])
        return shared | {
            "solution": overrule(
                checks, solution, ~apart.converged & solution.converged, Status.MAX_STEPS, _UNFINISHED
            ),
            "embeddings": apart.x,
            "group_chi_squares": apart.value,
            "difference": difference,
            "difference_degrees_of_freedom": saved,
            "p_value": gammaincc(saved.astype(difference.dtype) / 2, difference / 2),
        }

    return Prepared(GroupFit, joint.algorithm, joint.start, joint.args, finish, joint.draw)
