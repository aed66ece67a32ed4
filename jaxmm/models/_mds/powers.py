"""Scaling on powers and logarithms of the distances."""

import dataclasses
import functools
from typing import Any, ClassVar, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.inputs import require_positive
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import Static, is_traced
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.majorizers import local_quadratic
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._mds.geometry import centred_embedding, classical_start, random_points, rigid_motions
from jaxmm.models._mds.guttman import laplacian
from jaxmm.models._mds.identified import caution_few_pairs
from jaxmm.models._mds.pairs import (
    Configuration,
    Dissimilarities,
    PairWeights,
    check_start,
    checked_pairs,
    distances,
)
from jaxmm.models._mds.shepard import Shepard, of_pairs
from jaxmm.models._protocol import Fields, Prepared, model

_SHORTEST_POWER = 0.3  # of eps, times the mean distance: a shorter one would make the metric singular
_JITTER = 1e-3  # of the spread of a start: objects on one spot have no direction in which to part


@result
class RStressFit(Fit):
    """The result of ``rstress``.

    Attributes:
        embedding: A row of coordinates for each object.
    """

    embedding: Array = estimate()

    _component: ClassVar[str] = "dimension"

    def _shepard(self) -> Shepard:
        if self._kept is None:
            raise ValueError("this fit was stored without its power; fit it again")
        targets, weights, _ = self.args
        power = self._kept["power"].value
        return of_pairs(self.embedding, targets ** (1 / power) if power else jnp.exp(targets), weights > 0)

    def _observations(self) -> Any:
        _, weights, *_ = self.args
        return np.count_nonzero(weights) // 2


def rstress(
    dissimilarities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    power: float,
    ndim: int = 2,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> RStressFit:
    """Minimize ``Σ weights * (δ^power - d^power)²``, or for ``power=0`` its limit ``Σ weights * (log δ - log d)²``.

    Linearizing each power in its distance gives a weighted stress. Its Guttman transform is shortened until the
    quadratic majorizes the loss there; see ``majorizers.local_quadratic``. A step factors a matrix over the objects.

    Args:
        dissimilarities: A square table, or a condensed one as from ``scipy.spatial.distance.pdist``. NaN marks a
            missing pair.
        weights: A weight for each pair, square or condensed.
        power: 1 gives stress and 2 s-stress. Lower powers favour the small dissimilarities.
        ndim: The dimension of the embedding.
        init: A configuration or a fit; by default one close to the classical solution.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``RStressFit``, whose ``embedding`` has the points.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*, "Multidimensional Scaling"; Ramsay (1977).

    Examples:
        >>> import jaxmm, numpy as np
        >>> points = jaxmm.models.rstress([3, 4, 5], power=0).embedding
        >>> print(f"{np.linalg.norm(points[1] - points[2]):.3f}")
        5.000
    """
    if is_traced(power) or jnp.ndim(power):
        raise ValueError("power must be one Python number (make it a static argument)")
    require_positive(power, "power", zero=True)
    return _fit(dissimilarities, weights, init, ndim=ndim, power=float(power), starts=starts, key=key, options=options)


def _transformed(lengths: Array, power: float) -> Array:
    safe = jnp.where(lengths > 0, lengths, 1)
    return jnp.where(lengths > 0, safe**power if power else jnp.log(safe), 0)


def _loss(x: Array, targets: Array, weights: Array, blur: Array, *, power: float) -> Array:
    return jnp.sum(weights * (targets - _transformed(distances(x, x, blur), power)) ** 2) / 2


def _metric(x: Array, targets: Array, weights: Array, blur: Array, *, power: float) -> Array:
    lengths = distances(x, x, blur)
    lengths = jnp.maximum(lengths, tree.eps(x) ** _SHORTEST_POWER * lengths.mean())
    return 2 * laplacian(weights * ((power or 1) * lengths ** (power - 1)) ** 2)


@recipe("rstress")
def _algorithm(power: float) -> Algorithm:
    algorithm = local_quadratic(functools.partial(_loss, power=power), metric=functools.partial(_metric, power=power))
    return dataclasses.replace(algorithm, symmetries=lambda x, *_: rigid_motions(x), space=spaces.real())


@model()
def _fit(
    checks: Checks,
    dissimilarities: Dissimilarities,
    weights: PairWeights,
    init: Configuration,
    *,
    ndim: int,
    power: float,
) -> Prepared[RStressFit]:
    pairs = checked_pairs(checks, dissimilarities, weights)
    if power == 0:
        message = "dissimilarities{at} is 0, which has no logarithm; merge the two objects, or mark the pair as missing"
        checks.reject((pairs.delta == 0) & (pairs.mass > 0), message)
    caution_few_pairs(checks, pairs.weights, ndim)
    check_start(checks, init, pairs.total > 0)
    args = (_transformed(pairs.delta, power), pairs.mass, pairs.blur)
    if init is None:
        init = classical_start(pairs, ndim)
        init += _JITTER * init.std() * tree.pseudo_random(init, 0)
    draw = functools.partial(random_points, pairs=pairs, ndim=ndim)

    def finish(solution: Solution) -> Fields:
        return centred_embedding(solution) | {"_kept": {"power": Static(power)}}

    return Prepared(RStressFit, _algorithm(power), init, args, finish, draw)
