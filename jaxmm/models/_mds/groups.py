"""Whether groups of replicated tables share one configuration."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaincc
from jax.typing import ArrayLike

from jaxmm._numerics.categories import categories, encode
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.inputs import as_array
from jaxmm._numerics.intake import intake
from jaxmm._numerics.linalg import solve_regular
from jaxmm._numerics.tracing import is_traced
from jaxmm.core.options import Options, SolveOptions, as_options
from jaxmm.core.reports import withhold
from jaxmm.core.solution import Status
from jaxmm.models._fit import assemble, result
from jaxmm.models._full_weights.metric import DEFAULT_BOUND, as_metric_inputs
from jaxmm.models._mds.full_weights import FullWeightMDSFit, fit_in_metric, mean_and_precision, require_replications
from jaxmm.models._mds.pairs import as_inputs, objects

_UNFINISHED = "the fits of groups {which} alone have not converged, so the test is not valid; raise max_steps"


@result
class GroupFit(FullWeightMDSFit):
    """The result of ``group_mds``: the fit of one configuration to the groups' pooled mean, and the test.

    Attributes:
        embeddings: The configuration of each group alone, in the order of the sorted labels.
        group_chi_squares: The loss of each of those fits.
        difference: By how much the groups' chi-squares rise when all must share ``embedding``.
        difference_degrees_of_freedom: The coordinates that this saves.
        p_value: The chance of a larger ``difference`` if the groups do share a configuration.
    """

    embeddings: Array
    group_chi_squares: Array
    difference: Array
    difference_degrees_of_freedom: Array
    p_value: Array


@intake(replications="tables rows rows | tables pairs", groups="tables", init="rows _", start="embedding")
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
        groups: A label for each; they cannot be traced.
        ndim: The dimension of the embedding.
        shrinkage: As for ``replicated_mds``.
        bound: As for ``full_weight_mds``.
        init: A configuration or a fit. Each group's own fit starts from the joint one.
        starts: Take the best of this many joint runs: from the usual start, and from random ones.
        key: The random key for ``starts``.
        **options: Keywords of ``jaxmm.solve``.

    Returns:
        A ``GroupFit``.

    References:
        De Leeuw (2017), *Some Majorization Theory for Weighted Least Squares*, section 6.2.

    Examples:
        >>> import jaxmm, numpy as np
        >>> tables = np.repeat([[1, 3, 2], [2, 3, 1]], 30, axis=0) + np.random.default_rng(0).random((60, 3))
        >>> print(jaxmm.models.group_mds(tables, np.repeat(["a", "b"], 30), ndim=1).p_value < 0.001)
        True
    """
    stack = as_array(replications, "replications", ndim=(2, 3))
    first, _, ndim, init = as_inputs(stack[0], None, ndim, init)
    if is_traced(groups) or np.shape(groups) != (len(stack),):
        raise ValueError(f"groups must hold an untraced label for each of the {len(stack)} replications")
    labels = categories(groups, "groups")
    codes = encode(groups, labels)
    if len(labels) < 2 or (codes < 0).any():
        raise ValueError("groups must have at least two labels, and none missing; for one group see replicated_mds")
    n = objects(first, "each replication")
    amount = as_array(shrinkage, "shrinkage", ndim=0, dtype=stack.dtype)
    members = [np.flatnonzero(codes == k) for k in range(len(labels))]
    require_replications(min(map(len, members)), n, amount)
    settings = as_options(options, accelerate="auto", starts=starts, key=key)
    _, limit = as_metric_inputs(jax.ShapeDtypeStruct((n * (n - 1) // 2,), stack.dtype), None, bound, settings)
    return _fit(stack, members, amount, limit, init, settings, ndim=ndim)


@checked
def _fit(
    checks: Checks, stack: Array, members: Any, shrinkage: Array, bound: Any, init: Any, options: Options, *, ndim: int
) -> GroupFit:
    means, precisions = map(jnp.stack, zip(*mean_and_precision(checks, stack, shrinkage, members), strict=True))
    weights = precisions.sum(axis=0)
    pooled = solve_regular(weights, jnp.einsum("gpq,gq->p", precisions, means))
    joint = fit_in_metric(checks, means.mean(axis=0), weights, bound, init, options, ndim=ndim, steps=1, target=pooled)
    once = dataclasses.replace(options, starts=None, key=None, history=False, progress=False)

    def alone(group: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        fit = fit_in_metric(Checks(checks.inputs), *group, bound, joint.embedding, once, ndim=ndim, steps=1)
        return fit.embedding, fit.loss, fit.converged

    embeddings, losses, converged = jax.lax.map(alone, (means, precisions))
    solution = withhold(checks, joint.solution, ~converged & joint.converged, Status.MAX_STEPS, _UNFINISHED)
    between = jnp.einsum("gp,gpq,gq->", means - pooled, precisions, means - pooled)
    difference = jnp.maximum(joint.loss + between - losses.sum(), 0)
    saved = (len(means) - 1) * (len(pooled) - joint.degrees_of_freedom)
    own = {"embedding": joint.embedding, "degrees_of_freedom": joint.degrees_of_freedom, "embeddings": embeddings}
    own |= {"group_chi_squares": losses, "difference": difference, "difference_degrees_of_freedom": saved}
    p_value = gammaincc(saved.astype(stack.dtype) / 2, difference / 2)
    return assemble(GroupFit, checks, solution, joint.algorithm, joint.args, **own, p_value=p_value)
