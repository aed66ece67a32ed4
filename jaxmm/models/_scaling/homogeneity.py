"""Homogeneity analysis."""

from typing import Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._data.inputs import as_count
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.spectral import descending_eigh, positive_signs, svd
from jaxmm._runtime import control, tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.symmetries import rotating_first
from jaxmm.models._fit import estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._scaling.fits import QuantifiedFit
from jaxmm.models._scaling.tables import WITH_MULTIPLE, CodedTables, Tables
from jaxmm.models._scaling.variables import Variables, completed, variables
from jaxmm.models._tables import FieldAxes
from jaxmm.relaxation.augmentation import augment

State = tuple[Array, Array]  # the category points, and the quantifications of the variables that are not nominal

_MULTIPLE = ("nominal", "multiple_ordinal")
_TRACE_POWER = 0.25  # of eps: this much of the old quantification keeps it where it is if nothing pulls on it


@result
class HomogeneityFit(QuantifiedFit):
    """The result of ``homogeneity``. Its ``quantifications`` are points, a row for each category.

    Attributes:
        scores: A point for each row; the columns are uncorrelated, with mean 0 and variance 1.
        eigenvalues: The mean variance of the category points in each dimension. ``loss`` is ``ndim`` minus their sum.
    """

    scores: Array
    eigenvalues: Array = estimate()

    _axes: ClassVar[FieldAxes] = {"single_quantifications": lambda j: f"categories-{j}"}
    _component: ClassVar[str] = "dimension"

    @property
    def single_quantifications(self) -> tuple[Array, ...]:
        """For each variable, the standardized places of its categories along its line or ordered direction.

        Those of a nominal variable, which has neither, are 0.
        """
        return tuple(self.solution.x[1][..., j, :size] for j, size in enumerate(self._variables.layout.sizes))

    def transform(self, data: Any) -> Array:
        """Return the scores of new rows."""
        return safe_divide(self.quantify(data).mean(axis=1), self.eigenvalues)


def homogeneity(
    data: Any,
    *,
    ndim: int = 2,
    levels: Any = "nominal",
    knots: int = 3,
    degree: int = 2,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> HomogeneityFit:
    """Minimize the mean squared distance from the rows' standardized scores to the points of their categories.

    With all variables nominal this is multiple correspondence analysis.

    Args:
        data: A data frame, a dict of columns or a table, of numbers or labels.
        ndim: The number of dimensions.
        levels: As for ``aspect``. The categories of a nominal variable are free points; those of another lie on a line,
            spaced as its level allows. The further level ``"multiple_ordinal"`` asks only that the points be in order
            along some direction; see ``single_quantifications``.
        knots: The number of interior knots of a spline.
        degree: The degree of a spline.
        weights: A weight for each row.
        init: A fit, or its ``quantifications``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``HomogeneityFit``.

    References:
        Gifi (1990), *Nonlinear Multivariate Analysis*.

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.homogeneity({"colour": list("rrggbb"), "size": list("sssllm")}, ndim=1)
        >>> print(fit.categories[0], fit.scores.shape)
        ['b' 'g' 'r'] (6, 1)
    """
    return _fit(
        Tables({"data": data}, [levels], knots, degree, weights, init, WITH_MULTIPLE),
        ndim=ndim,
        starts=starts,
        key=key,
        options=options,
    )


def _mean_points(points: Array, data: Variables) -> Array:
    """Return each row's mean category point, centred."""
    m, n = data.codes.shape
    zeros = jnp.zeros((n, points.shape[2]), points.dtype)
    sums = control.fori_loop(0, m, lambda j, total: total + data.rows(j, points[j]), zeros)
    return (sums - data.weighted(sums).mean(axis=0)) / m


def _scores(points: Array, data: Variables) -> tuple[Array, Array, Array]:
    """Return the SVD of the mean points, with the left vectors at variance 1."""
    means = _mean_points(points, data)
    n = len(means)
    if data.weights is None:
        u, s, v = svd(means / n**0.5)
        return u * n**0.5, s, v
    _, s, v = svd(safe_sqrt(data.weights / n)[:, None] * means)
    return safe_divide(means @ v, s), s, v


def _spread(points: Array, data: Variables) -> Array:
    return points.shape[2] + jnp.sum(data.shares[..., None] * points**2) / len(points)


def _loss(state: State, data: Variables) -> Array:
    """The mean squared distance from the rows to their categories, for the best scores."""
    return _spread(state[0], data) - 2 * _scores(state[0], data)[1].sum()


def _best_scores(state: State, data: Variables) -> Array:
    u, _, v = _scores(state[0], data)
    return u @ v.T


def _with_scores(state: State, scores: Array, data: Variables) -> Array:
    return _spread(state[0], data) - 2 * jnp.vdot(data.weighted(scores), _mean_points(state[0], data)) / len(scores)


def _ordered_somehow(j: Array, centroids: Array, old: Array, data: Variables) -> State:
    """Take the direction in which the centroids differ least from a multiple of ``old``, and order them along it."""
    shares = data.shares[j]
    slopes = (shares * old) @ centroids
    rest = centroids - jnp.outer(old, slopes)
    direction = descending_eigh((shares * rest.T) @ rest)[1][:, -1]
    direction = jnp.where(slopes @ direction < 0, -direction, direction)
    along = centroids @ direction
    numbers = data.quantify(j, along + tree.eps(old) ** _TRACE_POWER * old, old)
    return centroids + jnp.outer(numbers * ((shares * numbers) @ along) - along, direction), numbers


def _symmetries(state: State, data: Variables) -> State:
    """The space can rotate. Points that are in order by themselves are so along neighbouring directions too."""
    turns = rotating_first(state)
    multiple = [j for j, level in enumerate(data.layout.levels) if level == "multiple_ordinal"]
    if not multiple:
        return turns[0], turns[1]
    points, numbers = state
    unused = (data.shares[:, 1:] == 0) | (data.shares[:, :-1] == 0)
    is_free = jnp.all((jnp.diff(numbers, axis=1) > 0) | unused, axis=1)
    moves = jnp.concatenate(
        [
            jnp.zeros((points.shape[2], *numbers.shape), numbers.dtype).at[:, j].set(points[j].T * is_free[j])
            for j in multiple
        ]
    )
    return jnp.pad(turns[0], ((0, len(moves)), (0, 0), (0, 0), (0, 0))), jnp.concatenate([turns[1], moves])


def _update(state: State, data: Variables) -> State:
    scores = _best_scores(state, data)
    nominal = jnp.array([level == "nominal" for level in data.layout.levels])
    multiple = jnp.array([level == "multiple_ordinal" for level in data.layout.levels])

    def place(j: Array) -> State:
        centroids = data.means(j, scores)
        if set(data.layout.levels) == {"nominal"}:
            return centroids, 0 * state[1][j]
        numbers = data.quantify(j, centroids @ ((data.shares[j] * state[1][j]) @ centroids), state[1][j]) * ~nominal[j]
        points = jnp.where(nominal[j], centroids, jnp.outer(numbers, (data.shares[j] * numbers) @ centroids))
        if "multiple_ordinal" not in data.layout.levels:
            return points, numbers
        return tree.where(multiple[j], _ordered_somehow(j, centroids, state[1][j], data), (points, numbers))

    return jax.lax.map(place, jnp.arange(len(nominal)))


@recipe("homogeneity")
def _algorithm(all_nominal: bool) -> Algorithm:
    project = unconstrained if all_nominal else None
    surrogate = augment(_with_scores, _best_scores).surrogate
    return Algorithm(_loss, _update, surrogate=surrogate, symmetries=_symmetries, project=project, space=spaces.real())


@model()
def _fit(checks: Checks, coded: CodedTables, *, ndim: int) -> Prepared[HomogeneityFit]:
    layout = coded.layout
    most = sum(size - 1 if level in _MULTIPLE else 1 for size, level in zip(layout.sizes, layout.levels, strict=True))
    ndim = as_count(ndim, "ndim", 1, min(most, coded.codes.shape[1] - 1), " for these variables")
    data = variables(checks, coded)
    algorithm = _algorithm(set(layout.levels) == {"nominal"})
    shape = (*data.linear.shape, ndim)

    def from_points(points: Array) -> State:
        """A variable that is not nominal starts from the direction in which its points spread most."""
        along = jnp.take_along_axis(points, jnp.argmax(data.shares[:, None] @ points**2, axis=2)[..., None], 2)[..., 0]
        rising = jnp.sign(jnp.sum(data.shares * data.linear * along, axis=1, keepdims=True))
        return _update((points, data.admissible(rising * along)), data)

    def draw(key: Array) -> State:
        return from_points(jax.random.normal(key, shape, data.linear.dtype))

    if coded.init is None:
        guess = data.linear[..., None] + tree.pseudo_random(jnp.zeros(shape, data.linear.dtype), 0)
        start = _update((guess, data.linear), data)
    elif coded.init.shape != shape:
        raise ValueError(f"init must have a point in {ndim} dimensions for each category")
    else:
        checks.finite(coded.init, "init")
        start = from_points(checks.zeroed(coded.init))

    def finish(solution: Solution) -> Fields:
        points = completed(data, solution.x[0])
        scores, values, turn = _scores(points, data)
        signs = positive_signs(scores)
        return {"_numbers": points @ turn * signs, "scores": scores * signs, "eigenvalues": values}

    return Prepared(HomogeneityFit, algorithm, start, (data,), finish, draw)
