"""Mixtures of Poisson distributions."""

from typing import Annotated, Any, Unpack

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxmm._data.checks import Checks
from jaxmm._data.declarations import RowWeights, Start, Vector
from jaxmm._data.inputs import as_count
from jaxmm.core.options import SolveOptions
from jaxmm.models._loglinear.deviance import perfect_fits
from jaxmm.models._mixtures.fit import MixtureFit
from jaxmm.models._mixtures.k_means import memberships
from jaxmm.models._mixtures.parts import Mixture, Sample
from jaxmm.models._mixtures.run import prepared, start_from
from jaxmm.models._protocol import Prepared, model


def poisson_mixture(
    counts: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    components: int,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> MixtureFit:
    """Minimize ``-Σ weights * log Σ_k proportions[k] Poisson(counts; means[k])`` by EM.

    Args:
        counts: The observations; NaN marks a missing one.
        weights: Their frequencies.
        components: The number of components.
        init: A fit, or ``(proportions, means)``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``MixtureFit``.

    References:
        Hasselblad (1969); Dempster, Laird and Rubin (1977).

    Examples:
        >>> import jaxmm, numpy as np
        >>> days = [162, 267, 271, 185, 111, 61, 27, 8, 3, 1]  # with 0 to 9 deaths
        >>> print(np.sort(jaxmm.models.poisson_mixture(np.arange(10), days, components=2).means).round(3))
        [1.256 2.663]
    """
    return _poisson(counts, weights, init, components=components, starts=starts, key=key, options=options)


@model()
def _poisson(
    checks: Checks,
    counts: Vector,
    weights: RowWeights,
    init: Annotated[Any, Start(fields={"proportions": "components", "means": "components"})],
    *,
    components: int,
) -> Prepared[MixtureFit]:
    counts, weights = checks.observed(counts, weights, "counts")
    checks.non_negative(counts, "counts")
    checks.reject(~weights.any(), "counts has no observed entry")
    k = as_count(components, "components", 1, len(counts))
    sample = Sample(counts, weights, perfect_fits(counts), None)
    if init is None:
        members = memberships(*jax.lax.stop_gradient((counts[None], weights)), k)
        return prepared(checks, sample, start_from(members, sample))
    checks.positive(init[1], "init's means")
    return prepared(checks, sample, Mixture(init[0], init[1], None))
