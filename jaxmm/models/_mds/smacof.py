"""Scaling by majorizing stress."""

import dataclasses
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Data
from jaxmm._data.inputs import as_count, one_of
from jaxmm._data.padding import Padding
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import Options, SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.starts import run_best
from jaxmm.models._fit import Fit, estimate, result
from jaxmm.models._mds import guttman, levels
from jaxmm.models._mds.annealing import annealed
from jaxmm.models._mds.geometry import aligned, classical_start, random_points
from jaxmm.models._mds.identified import caution_few_pairs
from jaxmm.models._mds.pairs import (
    Configuration,
    Dissimilarities,
    Pairs,
    PairWeights,
    check_start,
    checked_pairs,
    objects,
    with_gaps,
)
from jaxmm.models._mds.placing import place
from jaxmm.models._mds.shepard import Shepard, of_pairs
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._tables import FieldAxes
from jaxmm.projections._ties import TIES


@recipe("smacof")
def _ratio() -> Algorithm:
    return Algorithm(
        guttman.stress,
        guttman.transform,
        surrogate=guttman.surrogate,
        minimizes=True,
        symmetries=levels.symmetries,
        project=levels.hold,
        space=spaces.real(),
    )


@result
class MDSFit(Fit):
    """The result of ``smacof``.

    Attributes:
        embedding: A row of coordinates for each object.
        stress1: ``sqrt(Σ w (disparity - d)² / Σ w disparity²)``.
        point_stress: Each object's share of ``loss``; the shares add up to it.
        start_losses: With ``starts``, the loss that each of them reached.
    """

    embedding: Array = estimate()
    stress1: Array
    point_stress: Array
    start_losses: Array | None = dataclasses.field()
    _transformed: tuple[Array, Array] | None  # at the ratio level both tables are in args already

    _axes: ClassVar[FieldAxes] = {"point_stress": "rows", "dissimilarities": "rows rows", "disparities": "rows rows"}
    _component: ClassVar[str] = "dimension"

    @property
    def dissimilarities(self) -> Array:
        """The square table that was fitted, with NaN for a missing pair."""
        if self._transformed is not None:
            return self._transformed[0]
        pairs, _ = self.args
        return with_gaps(pairs.delta, pairs.delta < 0 if pairs.weights is None else pairs.weights == 0)

    @property
    def disparities(self) -> Array:
        """The dissimilarities after their transformation, which keeps their weighted sum of squares."""
        return self.dissimilarities if self._transformed is None else self._transformed[1]

    def predict(self, dissimilarities: ArrayLike, weights: ArrayLike | None = None) -> Array:
        """Place new objects, each where its own stress is least, and leave the embedding as it is.

        ``dissimilarities`` has a row for each new object and a column for each fitted one; NaN marks a missing pair.
        They get the fit's transformation, by interpolation. Each position is the best of a few local minima.
        """
        if self.status.ndim:
            return jax.vmap(lambda member: member.predict(dissimilarities, weights))(self)
        return place(dissimilarities, weights, self.embedding, self._transformed, self.row_labels)

    def _shepard(self) -> Shepard:
        delta = self.dissimilarities
        return of_pairs(self.embedding, delta, ~jnp.isnan(delta), self.disparities)

    def _observations(self) -> Any:
        return (np.count_nonzero(~np.isnan(self.dissimilarities)) - len(self.embedding)) // 2


def smacof(
    dissimilarities: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    ndim: int = 2,
    level: str = "ratio",
    init: Any = None,
    ties: str = "primary",
    knots: int | ArrayLike = 3,
    degree: int = 2,
    anchors: ArrayLike | None = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> MDSFit:
    """Minimize the stress ``Σ weights * (disparity - distance)²``, each pair counting once.

    Args:
        dissimilarities: Square, or condensed as by ``scipy.spatial.distance.pdist``. The diagonal is ignored.
            NaN marks a missing pair; 0 is data.
        weights: A weight for each pair, square or condensed.
        ndim: The dimension of the embedding.
        level: The disparities are the dissimilarities (``"ratio"``), or a non-negative transformation of them
            that is linear (``"interval"``), monotone (``"ordinal"``) or a monotone ``"spline"``.
        init: A configuration or a fit; by default the classical solution. ``"annealed"`` goes on from that with cheap,
            noisy steps on a few pairs of each object, which often leads to a lower local minimum.
        ties: The rule for tied dissimilarities at the ordinal level; see ``projections.isotonic``.
        knots: For the spline level, the number of interior knots or their positions.
        degree: The degree of that spline.
        anchors: Shaped like the embedding, with the coordinates of the points that stay fixed and NaN elsewhere.
        starts: Return the best of this many random starts, run as one batch.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``MDSFit``, with the points as ``embedding``, and ``stress1`` to judge them by.

    References:
        Kruskal (1964); De Leeuw (1977), *Applications of convex analysis to multidimensional scaling*.

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.smacof([3, 4, 5])
        >>> print(f"{fit.stress1:.4f}")
        0.0000
    """
    if (starts is None) != (key is None) or (starts is not None and init is not None):
        raise ValueError("random starts need both starts and key, such as jax.random.key(0), and no init")
    anneal = isinstance(init, str) and bool(one_of(init, "init", ("annealed",)))
    init = None if anneal else init
    settings: dict[str, Any] = {
        "anneal": anneal,
        "ndim": ndim,
        "level": one_of(level, "level", levels.LEVELS),
        "ties": one_of(ties, "ties", TIES),
        "degree": as_count(degree, "degree"),
    }
    return _fit(dissimilarities, weights, init, anchors, knots, **settings, starts=starts, key=key, options=options)


def _anchors(checks: Checks, anchors: Array | None) -> tuple[Array | None, Array | None]:
    if anchors is None:
        return None, None
    anchors, present = checks.observed(anchors, None, "anchors")
    anchored = present.all(axis=1)
    checks.reject(
        present.any(axis=1) & ~anchored,
        "anchors has rows {rows} partly NaN; give all the coordinates of a fixed point, or none",
    )
    return anchored, anchors


def _start(pairs: Pairs, where: guttman.Frame, init: Array | None, ndim: int, options: Options) -> Array:
    """Return one start, or a stack of random ones about as spread out as the data."""
    if init is not None:
        return init if where.anchored is None else where.hold(init)

    def placed(x: Array) -> Array:
        return where.hold(
            x if where.anchored is None or where.anchors is None else aligned(x, where.anchors, where.anchored)
        )

    if options.starts is None:
        return placed(classical_start(pairs, ndim))
    return jax.vmap(placed)(random_points(options.key, pairs, ndim, (options.starts,)))


def _takes_absent_objects(given: dict[str, Any]) -> bool:
    """Not if the start would change: a random one depends on them, and annealing magnifies a change in rounding.

    Nor with a spline, the axes of whose basis could be mistaken for theirs.
    """
    is_classical = given["init"] is None and given["options"].starts is None and not given["anneal"]
    return is_classical and given["level"] != "spline"


def _without_absent_objects(fit: MDSFit, count: int) -> MDSFit:
    problem, where = fit.args
    problem = problem._replace(real=None) if isinstance(problem, Pairs) else levels.among_first(problem, count)
    return dataclasses.replace(fit, args=(problem, where._replace(real=None)))


@model(padding=Padding(_takes_absent_objects, trim=_without_absent_objects))
def _fit(
    checks: Checks,
    dissimilarities: Dissimilarities,
    weights: PairWeights,
    init: Configuration,
    anchors: Annotated[Any, Data("rows _", optional=True)],
    knots: levels.Knots,
    *,
    ndim: int,
    level: str,
    ties: str,
    degree: int,
    anneal: bool,
    options: Options,
) -> Prepared[MDSFit]:
    if anchors is not None and anchors.shape != (shape := (objects(dissimilarities, "dissimilarities"), ndim)):
        raise ValueError(f"anchors has shape {anchors.shape}; it must have that of the embedding, {shape}")
    anchored, anchors = _anchors(checks, anchors)
    pairs = checked_pairs(checks, dissimilarities, weights, anchored)
    caution_few_pairs(checks, pairs.weights, ndim, anchored)
    check_start(checks, init, pairs.total > 0)
    where = guttman.frame(pairs.weights, anchored, anchors, pairs.real)
    start = _start(*jax.lax.stop_gradient((pairs, where, init)), ndim, options)
    if anneal:
        start = annealed(start, *jax.lax.stop_gradient((pairs, where)))
    cone = None if level == "ratio" else levels.cone(pairs, level, knots, degree)
    algorithm, args = (_ratio(), (pairs, where)) if cone is None else (levels.algorithm(ties), (cone, where))

    def finish(solution: Solution) -> Fields:
        x = solution.x
        fitted = pairs
        transformed = None
        if cone is not None:
            table = cone.pairs.table(levels.disparities(x, cone, ties), len(x))
            levels.caution_degenerate(checks, x, cone.pairs, pairs)
            transformed = (with_gaps(pairs.delta, pairs.mass == 0), with_gaps(table, pairs.mass == 0))
            fitted = pairs._replace(delta=table, weights=pairs.mass)
        return {
            "embedding": x,
            "stress1": safe_sqrt(safe_divide(solution.value, pairs.total)),
            "point_stress": guttman.point_stress(x, fitted),
            "start_losses": solution._start_values,
            "_transformed": transformed,
        }

    return Prepared(MDSFit, algorithm, start, args, finish, run=None if options.starts is None else run_best)
