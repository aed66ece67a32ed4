"""Stress when the dissimilarities may be transformed."""

import functools
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Setting
from jaxmm._data.intake import Reader
from jaxmm._data.triangles import upper
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._runtime import host
from jaxmm._runtime.pickling import pickled_as
from jaxmm._solvers.nnls import nnls
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.recipes import recipe
from jaxmm.models._mds.geometry import rigid_motions
from jaxmm.models._mds.guttman import Frame, PairList, transform_towards
from jaxmm.models._mds.pairs import Pairs
from jaxmm.projections._splines import as_knots, b_splines, ramps
from jaxmm.projections._ties import fit_sorted, ranking

LEVELS = ("ratio", "interval", "ordinal", "spline")

_COLLAPSED = 0.01  # a distance this much shorter than its dissimilarity, each for its own table's size
_MANY_PAIRS = 0.1


def _as_knots(reader: Reader, knots: Any, name: str) -> Array | None:
    return as_knots(knots, reader.dtype) if reader.given["level"] == "spline" else None


Knots = Annotated[Any, Setting(None, _as_knots)]


@pickled_as("DisparityCone")
class Cone(NamedTuple):
    """The admissible disparities: monotone over tie ``groups``, or non-negative combinations of a ``basis``."""

    pairs: PairList
    total: Array
    groups: Array | None
    basis: Array | None


def cone(table: Pairs, level: str, knots: Array | None, degree: int) -> Cone:
    first, second = upper(len(table.delta))
    delta = table.delta[first, second]
    weights = table.mass[first, second]
    if level == "ordinal":
        order, _, groups = ranking(jnp.where(weights > 0, jax.lax.stop_gradient(delta), jnp.inf))
        return Cone(PairList(first[order], second[order], weights[order], table.blur), table.total, groups, None)
    basis = ramps(b_splines(delta, weights > 0, *((delta[:0], 1) if knots is None else (knots, degree))))
    return Cone(PairList(first, second, weights, table.blur), table.total, None, basis)


def among_first(problem: Cone, count: int) -> Cone:
    """Keep the pairs of the first objects. This is done on the host, since it decides the shapes."""
    kept = np.asarray(problem.pairs.second) < count
    cut = jax.tree.map(lambda leaf: np.asarray(leaf)[kept] if leaf.ndim else leaf, problem)
    return host.as_jax(cut)


def disparities(x: Array, problem: Cone, ties: str) -> Array:
    return nearest(problem.pairs.distances(x), problem, ties)


def nearest(d: Array, problem: Cone, ties: str) -> Array:
    """Project on the cone, and scale the result to the sum of squares ``total``."""
    weights = problem.pairs.weights
    basis = problem.basis
    if basis is not None:
        fit = basis @ nnls((basis.T * weights) @ basis, (weights * d) @ basis)
    else:
        assert problem.groups is not None
        fit = fit_sorted(d, weights, problem.groups, ties)
    return fit * safe_sqrt(safe_divide(problem.total, weights @ fit**2))


def caution_degenerate(checks: Checks, x: Array, listed: PairList, given: Pairs) -> None:
    """A transformation can often reach a stress of 0 by putting groups of objects on one spot each."""
    x, listed, given = jax.lax.stop_gradient((x, listed, given))
    shares = listed.weights / listed.weights.sum()
    found = listed.distances(x)
    delta = given.delta[listed.first, listed.second]
    collapsed = found * safe_sqrt(shares @ delta**2) < _COLLAPSED * delta * safe_sqrt(shares @ found**2)
    checks.caution(
        shares @ collapsed > _MANY_PAIRS,
        "the embedding is degenerate: {percent}% of the pairs lie on one spot, though their dissimilarities are "
        "not 0; leave out outlying objects, scale clusters separately, or use level='ratio'",
        percent=jnp.round(100 * (shares @ collapsed)),
    )


def _stress(x: Array, problem: Cone, where: Frame, *, ties: str) -> Array:
    return problem.pairs.weights @ (disparities(x, problem, ties) - problem.pairs.distances(x)) ** 2


def _update(x: Array, problem: Cone, where: Frame, *, ties: str) -> Array:
    signed = ties == "tertiary" and problem.basis is None
    return transform_towards(x, disparities(x, problem, ties), problem.pairs, where, signed)


def symmetries(x: Array, problem: object, where: Frame, *rest: object) -> Array:
    return rigid_motions(x, where.anchored)


def hold(x: Array, problem: object, where: Frame, *rest: object) -> Array:
    return where.hold(x)


@recipe("transformed_smacof")
def algorithm(ties: str) -> Algorithm:
    return Algorithm(
        functools.partial(_stress, ties=ties),
        functools.partial(_update, ties=ties),
        surrogate=lambda x, y, problem, _: problem.pairs.surrogate(x, y, disparities(y, problem, ties)),
        minimizes=True,
        symmetries=symmetries,
        project=hold,
        space=spaces.real(),
    )
