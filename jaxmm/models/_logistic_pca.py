"""Principal components of binary data."""

import dataclasses
from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._generalized import sweep
from jaxmm.models._generalized.fit import GeneralizedLowRankFit
from jaxmm.models._generalized.model import generalized_lowrank
from jaxmm.models._generalized.table import GeneralizedData
from jaxmm.models._lowrank.problem import LowRankData


@result
class LogisticPCAFit(Fit):
    """The result of ``logistic_pca``.

    Attributes:
        scores: Centred, orthogonal columns of decreasing length.
        loadings: Orthonormal columns, each with its largest entry positive.
        mean: The log odds of each column at the mean score.
        fitted: The probabilities, whose log odds are ``scores @ loadings.T + mean``; missing cells included.
    """

    scores: Array
    loadings: Array = estimate()
    mean: Array
    fitted: Array

    def _observations(self) -> Any:
        """A fit of an earlier release has its weights as the second argument."""
        return np.count_nonzero(self.args[0].weights if len(self.args) == 1 else self.args[1])


def logistic_pca(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    rank: int,
    ridge: ArrayLike = 0.5,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> LogisticPCAFit:
    """Minimize ``Σ weights * (log(1 + exp θ) - x θ) + ridge * (|A|² + |B|²)`` for the log odds ``θ = A B' + mean``.

    This is ``generalized_lowrank`` with ``loss="logistic"`` and ``center=True``, which also takes offsets and new rows.

    Args:
        x: A table of zeros and ones. NaN or a mask marks a missing cell.
        weights: Non-negative weights of the terms, by cell, row or column; 0 marks a missing cell.
        rank: The number of components.
        ridge: The default amounts to standard normal priors. Without a ridge the components nearly always separate
            some row's zeros from its ones, and the run ends as ``NO_MINIMUM``.
        init: A fit, or a pair ``(scores, loadings)``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``LogisticPCAFit``.

    References:
        De Leeuw (2006), *Principal component analysis of binary data by iterated singular value decomposition*.

    Examples:
        >>> import jaxmm
        >>> votes = [[1, 1, 0, 0]] * 5 + [[0, 0, 1, 1]] * 5
        >>> print(jaxmm.models.logistic_pca(votes, rank=1).fitted[0].round(2))
        [0.84 0.84 0.16 0.16]
    """
    model: dict[str, Any] = {"rank": rank, "loss": "logistic", "center": True, "ridge": ridge}
    return _as_logistic(generalized_lowrank(x, weights, **model, init=init, starts=starts, key=key, **options))


def _as_logistic(general: GeneralizedLowRankFit) -> LogisticPCAFit:
    fit = LogisticPCAFit(**{field.name: getattr(general, field.name) for field in dataclasses.fields(LogisticPCAFit)})
    vars(fit).update(_labels=general._labels, _other_labels=general._other_labels)
    if general._float64 is not None:
        vars(fit).update(_float64=_as_logistic(general._float64))
    return fit


def _from_signs(signs: Array, weights: Array, ridge: Array) -> GeneralizedData:
    counts = (jnp.count_nonzero(weights, axis=1), jnp.count_nonzero(weights, axis=0))
    one = jnp.ones((), weights.dtype)
    zero = jnp.zeros((1, 1), weights.dtype)
    layout = LowRankData(None, None, one, counts, ridge, one)
    return GeneralizedData((signs + 1) / 2, weights, None, None, zero, zero, zero, layout)


@recipe("logistic_pca")
def _algorithm() -> Algorithm:
    """The algorithm of the fits that earlier releases stored, whose arguments are signs, weights and the ridge."""
    general = sweep.algorithm("logistic")

    def adapted(fn: Any) -> Callable[..., Any]:
        return lambda *args: fn(*args[:-3], _from_signs(*args[-3:]))

    objective, update, surrogate, symmetries = map(
        adapted, (general.objective, general.update, general.surrogate, general.symmetries)
    )
    return Algorithm(
        objective, update, surrogate=surrogate, symmetries=symmetries, project=unconstrained, space=spaces.real()
    )
