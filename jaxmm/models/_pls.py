"""Partial least squares."""

import dataclasses
import functools
from typing import Annotated, Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks, checked
from jaxmm._data.declarations import Matrix, Response, RowWeights, Start
from jaxmm._data.inputs import as_array, as_count
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.spectral import positive_signs
from jaxmm._runtime import control, tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.stages import run_in_stages
from jaxmm.majorizers import tangential
from jaxmm.models._fit import RegressionFit, result
from jaxmm.models._linear import new_rows
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, with_statistics
from jaxmm.models._tables import FieldAxes

_EXHAUSTED_ULPS = 64  # a cross-product that is smaller, for the sizes of the two tables, is rounding
_EXHAUSTED = "components {which} are 0: the earlier ones leave no covariance between design and y; ask for fewer"


@result
class PLSFit(RegressionFit):
    """The result of ``pls``. Its ``loss`` is minus the sum of the squared cross-products of scores and responses.

    ``coef`` has a row for each predictor, and a column for each response if ``y`` was a table.

    Attributes:
        intercept: What is added to ``design @ coef``.
        scores: Centred, orthogonal columns.
        loadings: The regressions of the predictors on the scores.
        y_loadings: The regressions of the responses on the scores.
        directions: The unit vectors that give each score from the residuals of the design on the earlier scores. The
            PLS literature calls them weights. Each has its largest entry positive.
    """

    intercept: Array
    scores: Array
    loadings: Array
    y_loadings: Array
    directions: Array

    _axes: ClassVar[FieldAxes] = {
        "intercept": "responses",
        "y_loadings": "components | responses components",
        "directions": "columns components",
    }

    def transform(self, new: Any) -> Array:
        """Return the scores of new rows of the design."""
        if self.status.ndim:
            return jax.vmap(lambda member: member.transform(new))(self)
        return _centred_product(_as_rows(self, new), self._kept["centre"], self._kept["rotations"], 0.0)


def pls(
    design: ArrayLike,
    y: ArrayLike,
    *,
    components: int,
    weights: ArrayLike | None = None,
    init: Any = None,
    **options: Unpack[SolveOptions],
) -> PLSFit:
    """Regress ``y`` on scores of the design that have the largest covariance with it, by NIPALS.

    Each score is ``X w`` for the unit vector that maximizes ``|Y'X w|²``, and X is then replaced by its residuals on
    that score. NIPALS finds ``w`` by the power method, which majorizes by a tangent. One response needs one step.

    Args:
        design: The predictors. They are centred but not scaled, so give them comparable units.
        y: One response, or a table of several. A row with a NaN here is left out, but gets a fitted value.
        components: The number of scores.
        weights: A weight for each row.
        init: A fit, or its ``directions``.
        **options: Keywords of ``jaxmm.solve``, for the run of each component.

    Returns:
        A ``PLSFit``. Its steps, status and rate are those of the slowest component.

    References:
        H. Wold (1966); S. Wold, Sjöström and Eriksson (2001).

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.pls([[0, 0], [1, 0], [0, 1], [1, 1]], [1, 3, 4, 6], components=1)
        >>> print(fit.coef.round(3), fit.predict([2, 2]).round(3))
        [2. 3.] 11.0
    """
    if np.shape(y)[1:] in ((), (1,)):
        options.setdefault("accelerate", None)
    return _fit(design, y, weights, init, components=components, options=options)


def _covariances(directions: Array, crosses: Array) -> Array:
    """The arguments have a leading axis over the components, which do not interact once ``crosses`` is known."""
    return jnp.sum(directions[..., None] * crosses, axis=1)


def _nipals(directions: Array, crosses: Array) -> Array:
    return spaces.sphere().project(jnp.sum(crosses * _covariances(directions, crosses)[:, None], axis=2))


def _as_rows(fit: Any, new: Any) -> Array:
    given = {"new": new}
    new_rows(given, {}, fit.column_labels, len(fit.coef))
    return as_array(given["new"], "new", dtype=fit.coef.dtype)


@checked
def _centred_product(checks: Checks, rows: Array, centre: Array, matrix: Array, level: Any) -> Array:
    checks.observed(rows, None, "new")
    return checks.blank((rows - centre) @ matrix + level)


def _predict(fit: PLSFit, new: Any) -> Array:
    return _centred_product(_as_rows(fit, new), fit._kept["centre"], fit.coef, fit._kept["level"])


@recipe("pls")
def _power_method() -> Algorithm:
    algorithm = tangential(lambda directions, crosses: -jnp.sum(_covariances(directions, crosses) ** 2), _nipals)
    return with_statistics(
        dataclasses.replace(algorithm, space=spaces.sphere(), project=unconstrained), Statistics(predict=_predict)
    )


class _Left(NamedTuple):
    """What the earlier components leave of the weighted tables."""

    x: Array
    y: Array


def _rotations(directions: Array, loadings: Array) -> Array:
    """Return what gives the scores from the design itself."""

    def rotate(k: Array, rotations: Array) -> Array:
        return rotations.at[:, k].set(directions[:, k] - rotations @ (directions[:, k] @ loadings))

    return control.fori_loop(0, directions.shape[1], rotate, jnp.zeros_like(directions))


@model()
def _fit(
    checks: Checks,
    design: Matrix,
    y: Annotated[Array, Response("rows | rows responses")],
    weights: RowWeights,
    init: Annotated[Any, Start("columns components", fields="directions")],
    *,
    components: int,
) -> Prepared[PLSFit]:
    n, p = design.shape
    count = as_count(components, "components", 1, min(n - 1, p), f" for a design of shape {design.shape}")
    responses, weights = checks.rows(y.reshape(len(y), -1), weights, "y")
    used = checks.regression(design, jnp.zeros_like(weights), weights)[0]
    centre, level = (weights @ table / weights.sum() for table in (used, responses))
    tables = _Left(safe_sqrt(weights)[:, None] * (used - centre), safe_sqrt(weights)[:, None] * (responses - level))
    rounding = _EXHAUSTED_ULPS * tree.eps(y) * tree.norm(tables.x) * tree.norm(tables.y)

    def pose(left: _Left, _: Array, given: Array | None) -> tuple[Array, tuple[Array]]:
        cross = left.x.T @ left.y
        cross = jnp.where(tree.norm(cross) > rounding, cross, 0)
        # A mix of all responses is not orthogonal to the best direction, as the largest one alone may be.
        start = _nipals((cross @ (2 + tree.pseudo_random(cross[0], 0)))[None], cross[None])
        if given is not None:
            start = jnp.where(jnp.any(given @ cross != 0), spaces.sphere().project(given[None]), start)
        return start, (cross[None],)

    def deflate(left: _Left, direction: Array) -> tuple[_Left, _Left]:
        score = left.x @ direction[0]
        loadings = _Left(*(safe_divide(score @ table, score @ score) for table in left))
        return jax.tree.map(lambda table, own: table - jnp.outer(score, own), left, loadings), loadings

    def finish(solution: Solution) -> Fields:
        args, all_loadings = solution.aux
        checks.caution(~solution.x.any(axis=1), _EXHAUSTED)
        signs = positive_signs(solution.x.T)
        directions, loadings, y_loadings = (rows.T * signs for rows in (solution.x, *all_loadings))
        rotations = _rotations(directions, loadings)
        coef = (rotations @ y_loadings.T).reshape(-1, *y.shape[1:])
        mean = level.reshape(y.shape[1:])
        return {
            "solution": dataclasses.replace(solution, aux=None),
            "args": args,
            "_kept": {
                "centre": centre,
                "level": mean,
                "rotations": rotations,
                "observations": jnp.count_nonzero(weights),
            },
            "coef": coef,
            "intercept": mean - centre @ coef,
            "fitted": (design - centre) @ coef + mean,
            "scores": (design - centre) @ rotations,
            "loadings": loadings,
            "y_loadings": y_loadings,
            "directions": directions,
        }

    stages = (jnp.arange(count), None if init is None else checks.zeroed(init).T)
    in_stages = functools.partial(run_in_stages, pose=pose, advance=deflate)
    return Prepared(PLSFit, _power_method(), tables, stages, finish, run=in_stages)
