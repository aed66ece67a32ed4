"""The models that depend on the data only through the correlations of the quantified variables."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar, Unpack

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import aspects, spaces
from jaxmm._data.checks import Checks
from jaxmm._data.inputs import as_count, as_partial
from jaxmm._linalg.dense import inverse_root, safe_divide, safe_sqrt, solve_regular
from jaxmm._linalg.spectral import descending_eigh, positive_signs
from jaxmm._runtime import control
from jaxmm._runtime.pickling import pickled_as
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.models._canonical import canonical_axes
from jaxmm.models._fit import estimate, result
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._rotation.fit import Components, _Rotatable
from jaxmm.models._scaling.fits import ScalingFit, scaling_fields
from jaxmm.models._scaling.orthoblocks import fit_system
from jaxmm.models._scaling.tables import Coded, CodedTables, Tables, columns
from jaxmm.models._scaling.tangents import Aspect, improve_one, slopes_at, tangent, value
from jaxmm.models._scaling.variables import Variables, first_numbers, variables
from jaxmm.models._tables import FieldAxes

F = TypeVar("F", bound=ScalingFit)


def _sweep(numbers: Array, data: Variables, fn: Aspect, *, stages: tuple[int, ...]) -> Array:
    """A function that is concave only in each of several sets of variables gets a new tangent for each."""
    table = data.table(numbers)
    for first, last in zip((0, *stages), (*stages, len(table)), strict=True):
        improve = functools.partial(improve_one, slopes=slopes_at(table, data, fn), data=data)
        numbers, table = control.fori_loop(first, last, improve, (numbers, table))
    return numbers


@recipe("aspect")
def _concave() -> Algorithm:
    return Algorithm(value, functools.partial(_sweep, stages=()), surrogate=tangent, space=spaces.real())


@recipe("aspect_by_sets")
def _set_by_set(stages: tuple[int, ...]) -> Algorithm:
    """Block relaxation over the sets. No one tangent bounds the function in all of them."""
    return Algorithm(value, functools.partial(_sweep, stages=stages), space=spaces.real())


def _prepared(
    checks: Checks,
    coded: Coded,
    fn: Aspect,
    result: type[F],
    own: Callable[[Array, Array], Fields],
    stages: tuple[int, ...] = (),
) -> Prepared[F]:
    """``own`` gives the further fields of the ``result`` from the quantified table and its correlations."""
    data = variables(checks, coded)

    def finish(solution: Solution) -> Fields:
        shared = scaling_fields(data, solution)
        return shared | own(shared["transformed"], shared["correlations"])

    algorithm = _set_by_set(stages) if stages else _concave()
    return Prepared(
        result, algorithm, first_numbers(checks, data, coded.init), (data, as_partial(fn)), finish, data.random
    )


@model()
def _aspect(checks: Checks, coded: CodedTables, fn: Aspect) -> Prepared[ScalingFit]:
    return _prepared(checks, coded, fn, ScalingFit, lambda *_: {})


def aspect(
    data: Any,
    function: Aspect,
    *,
    levels: Any = "nominal",
    knots: int = 3,
    degree: int = 2,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> ScalingFit:
    """Quantify the variables to minimize a concave function of their correlation matrix.

    Args:
        data: A data frame, a dict of columns or a table, of numbers, strings or pandas categoricals.
        function: A JAX function of the correlation matrix, such as those of ``jaxmm.aspects``. Its derivative
            supplies the majorizer.
        levels: ``"nominal"``, ``"ordinal"``, ``"numerical"``, ``"spline"`` or ``"monotone_spline"``: one for all
            variables, a list, or a dict by name. Strings are in alphabetical order, categoricals in their own.
        knots: The number of interior knots of a spline, which are put at quantiles.
        degree: The degree of a spline.
        weights: A weight for each row. They do not move the knots.
        init: A fit, or its ``quantifications``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``ScalingFit``.

    References:
        De Leeuw (1988), *Multivariate analysis with optimal scaling*.

    Examples:
        >>> import jaxmm
        >>> data = {"x": [1, 2, 3, 4], "y": [1, 4, 9, 30]}
        >>> fit = jaxmm.models.aspect(data, jaxmm.aspects.eigenvalue_sum(1), levels=["numerical", "ordinal"])
        >>> print(f"{fit.correlations[0, 1]:.3f}")
        1.000
    """
    if not callable(function):
        raise ValueError(f"function is {function!r}; it must be a function of a correlation matrix")
    system = getattr(function, "func", None)
    if not isinstance(system, aspects._System):
        return _aspect(
            Tables({"data": data}, [levels], knots, degree, weights, init),
            function,
            starts=starts,
            key=key,
            options=options,
        )
    rows = np.arange(len(columns(data)[1][0]))
    named = {"data": data} | {f"latent {k}": {f"latent {k}": rows} for k in range(system.latent)}
    tables = Tables(named, [levels, *["nominal"] * system.latent], knots, degree, weights, init)
    return fit_system(
        tables, function, latent=system.latent, blocks=system.orthoblocks, starts=starts, key=key, options=options
    )


@result
class NonlinearPCAFit(_Rotatable, ScalingFit):
    """The result of ``nonlinear_pca``. ``loss`` is the sum of the eigenvalues that are left out.

    Attributes:
        scores: Uncorrelated components of variance 1.
        loadings: Their correlations with the quantified variables.
        eigenvalues: The variance that each explains.
    """

    scores: Array
    loadings: Array = estimate()
    eigenvalues: Array

    @property
    def explained_variance_ratio(self) -> Array:
        """The share of the quantified variables' variance that each component explains."""
        return self.eigenvalues / self.loadings.shape[-2]

    def _components(self) -> Components:
        return Components(self.loadings, self.scores, 1.0, self.eigenvalues.sum() / len(self.loadings))

    def transform(self, data: Any) -> Array:
        """Return the scores of new rows."""
        return self.quantify(data) @ safe_divide(self.loadings, self.eigenvalues)


def _components(table: Array, r: Array, ndim: int) -> dict[str, Array]:
    values, vectors = descending_eigh(r)
    loadings = vectors[:, :ndim] * positive_signs(vectors[:, :ndim]) * safe_sqrt(values[:ndim])
    return {"scores": table @ safe_divide(loadings, values[:ndim]), "loadings": loadings, "eigenvalues": values[:ndim]}


def nonlinear_pca(
    data: Any,
    *,
    ndim: int = 2,
    levels: Any = "ordinal",
    knots: int = 3,
    degree: int = 2,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> NonlinearPCAFit:
    """Quantify the variables to minimize the sum of their correlations' eigenvalues after the first ``ndim``.

    Args:
        data: A data frame, a dict of columns or a table, of numbers or labels.
        ndim: The number of components.
        levels: The level of the variables, as for ``aspect``.
        knots: The number of interior knots of a spline.
        degree: The degree of a spline.
        weights: A weight for each row.
        init: A fit, or its ``quantifications``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``NonlinearPCAFit``.

    References:
        Gifi (1990), *Nonlinear Multivariate Analysis*.

    Examples:
        >>> import jaxmm
        >>> data = {"x": [1, 2, 3, 4], "y": [1, 4, 9, 30]}
        >>> print(jaxmm.models.nonlinear_pca(data, ndim=1).eigenvalues.round(3))
        [2.]
    """
    return _principal(
        Tables({"data": data}, [levels], knots, degree, weights, init),
        ndim=ndim,
        starts=starts,
        key=key,
        options=options,
    )


@model()
def _principal(checks: Checks, coded: CodedTables, *, ndim: int) -> Prepared[NonlinearPCAFit]:
    ndim = as_count(ndim, "ndim", 1, len(coded.codes))
    components = functools.partial(_components, ndim=ndim)
    return _prepared(checks, coded, aspects.eigenvalue_sum(ndim), NonlinearPCAFit, components)


@result
class AdditiveFit(ScalingFit):
    """The result of ``additive_regression``. The response is the last variable, and ``loss`` is 1 - R².

    Attributes:
        coef: The regression of the quantified response on the quantified predictors.
        fitted: Its predictions.
    """

    coef: Array = estimate()
    fitted: Array


def _regression(table: Array, r: Array) -> dict[str, Array]:
    coef = solve_regular(r[:-1, :-1], r[:-1, -1])
    return {"coef": coef, "fitted": table[:, :-1] @ coef}


def additive_regression(
    x: Any,
    y: Any,
    *,
    levels: Any = "nominal",
    y_levels: Any = "ordinal",
    knots: int = 3,
    degree: int = 2,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> AdditiveFit:
    """Minimize ``1 - R²`` of a transformation of ``y`` on a sum of transformations of the columns of ``x`` (ALSOS).

    The default levels give Kruskal's monotone analysis of variance.

    Args:
        x: The predictors: a data frame, a dict of columns or a table.
        y: The response. A row without one is left out, but gets a fitted value.
        levels: The level of the predictors, as for ``aspect``.
        y_levels: The level of the response.
        knots: The number of interior knots of a spline.
        degree: The degree of a spline.
        weights: A weight for each row.
        init: A fit, or its ``quantifications``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        An ``AdditiveFit``.

    References:
        Kruskal (1965); Young, De Leeuw and Takane (1976).

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.additive_regression({"dose": [1, 2, 3, 4]}, [1, 4, 9, 30], levels="numerical")
        >>> print(f"{fit.coef[0]:.3f}")
        1.000
    """
    if len(columns(y, "y")[0]) != 1:
        raise ValueError("y must be one variable; for several, see nonlinear_canonical")
    tables = Tables({"x": x, "y": y}, [levels, y_levels], knots, degree, weights, init, needs_last=True)
    return _additive(tables, starts=starts, key=key, options=options)


@model()
def _additive(checks: Checks, coded: CodedTables) -> Prepared[AdditiveFit]:
    return _prepared(checks, coded, aspects.multiple_correlation(-1), AdditiveFit, _regression)


@result
class NonlinearCanonicalFit(ScalingFit):
    """The result of ``nonlinear_canonical``. ``loss`` is the sum of one minus the squared canonical correlations.

    Attributes:
        canonical_correlations: The canonical correlations, largest first.
        x_coef: The coefficients that turn the quantified ``x`` into its canonical variables.
        y_coef: The same coefficients for ``y``.
    """

    canonical_correlations: Array
    x_coef: Array
    y_coef: Array

    _axes: ClassVar[FieldAxes] = {
        "canonical_correlations": "components",
        "x_coef": "columns components",
        "y_coef": "responses components",
    }
    _component: ClassVar[str] = "dimension"


def _whitened(r: Array, split: int) -> tuple[Array, Array, Array]:
    left = inverse_root(r[:split, :split])
    right = inverse_root(r[split:, split:])
    return left, right, left.T @ r[:split, split:] @ right


@pickled_as("canonical_aspect")
def _unexplained(split: int, ndim: int, r: Array) -> Array:
    cross = _whitened(r, split)[2]
    return ndim - descending_eigh(cross.T @ cross)[0][:ndim].sum()


@functools.cache
def _canonical_aspect(split: int, ndim: int) -> Aspect:
    return functools.partial(_unexplained, split, ndim)


def _axes(table: Array, r: Array, split: int, ndim: int) -> dict[str, Array]:
    left, right, cross = _whitened(r, split)
    fields = canonical_axes(left, right, cross, descending_eigh(cross.T @ cross)[1][:, :ndim])
    fields["canonical_correlations"] = fields.pop("correlations")
    return fields


def nonlinear_canonical(
    x: Any,
    y: Any,
    *,
    ndim: int = 1,
    levels: Any = "ordinal",
    y_levels: Any = "ordinal",
    knots: int = 3,
    degree: int = 2,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> NonlinearCanonicalFit:
    """Quantify two sets of variables to minimize ``Σ (1 - ρ²)`` over their first canonical correlations ρ.

    Args:
        x: One set: a data frame, a dict of columns or a table.
        y: The other set.
        ndim: The number of canonical correlations.
        levels: The level of ``x``, as for ``aspect``.
        y_levels: The level of ``y``.
        knots: The number of interior knots of a spline.
        degree: The degree of a spline.
        weights: A weight for each row.
        init: A fit, or its ``quantifications``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``NonlinearCanonicalFit``.

    References:
        Van der Burg and De Leeuw (1983).

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.nonlinear_canonical({"x": [1, 2, 3, 4]}, {"y": [1, 4, 9, 30]}, levels="numerical")
        >>> print(fit.canonical_correlations.round(3))
        [1.]
    """
    tables = Tables({"x": x, "y": y}, [levels, y_levels], knots, degree, weights, init)
    return _canonical(tables, split=len(columns(x, "x")[0]), ndim=ndim, starts=starts, key=key, options=options)


@model()
def _canonical(checks: Checks, coded: CodedTables, *, split: int, ndim: int) -> Prepared[NonlinearCanonicalFit]:
    ndim = as_count(ndim, "ndim", 1, min(split, len(coded.codes) - split))
    axes = functools.partial(_axes, split=split, ndim=ndim)
    return _prepared(checks, coded, _canonical_aspect(split, ndim), NonlinearCanonicalFit, axes, stages=(split,))
