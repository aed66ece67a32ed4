"""The linear mixed model."""

import dataclasses
import functools
import math
from typing import Annotated, Any, ClassVar, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.categories import as_vector, categories, encode
from jaxmm._data.checks import Checks
from jaxmm._data.declarations import Categories, Data, Matrix, RowWeights, Start, Vector
from jaxmm._data.inputs import as_array
from jaxmm._data.intake import Reader
from jaxmm._linalg import lapack
from jaxmm._linalg.definiteness import check_semidefinite
from jaxmm._linalg.dense import from_upper, safe_divide, safe_sqrt
from jaxmm._linalg.designs import Centring, caution_collinear, centring, null_coordinates, undetermined
from jaxmm._linalg.spectral import descending_eigh
from jaxmm._linalg.whitening import whitening
from jaxmm._runtime import tree
from jaxmm._runtime.tracing import Static, is_traced
from jaxmm.analysis.uncertainty import Likelihood
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.core.solution import Solution
from jaxmm.core.starts import normal_like
from jaxmm.core.symmetries import rotating_first
from jaxmm.models import _linear as linear
from jaxmm.models._fit import RegressionFit, result
from jaxmm.models._linear import Intercept
from jaxmm.models._protocol import Fields, Prepared, model
from jaxmm.models._statistics import Statistics, with_statistics
from jaxmm.models._tables import FieldAxes
from jaxmm.models._variance import grouped
from jaxmm.models._variance.grouped import Grouped, State
from jaxmm.models._variance.identified import caution_unidentified, contrasted
from jaxmm.models._variance.standard import Standard, half_log_determinant, standardized, tally

_ZERO_POWER = 0.375  # of eps: a smaller entry of L, for the errors' size, is 0
_BOUNDARY_POWER = 0.4  # a smaller eigenvalue of L L' is too near 0 for standard errors
_LEAST_START = 1e-12  # of those eigenvalues: EM cannot leave 0


@result
class MixedFit(RegressionFit):
    """The result of ``mixed_model``. ``loss`` is minus the log-likelihood; ``fitted`` includes the random effects.

    Attributes:
        covariance: The covariance matrix of a group's random effects.
        error_variance: The variance of the errors.
        effects: The predicted random effects, a row for each group in sorted order.
    """

    covariance: Array
    error_variance: Array
    effects: Array

    _axes: ClassVar[FieldAxes] = {"covariance": "effects effects", "effects": "groups effects"}


def mixed_model(
    design: ArrayLike,
    y: ArrayLike,
    groups: Any,
    random_design: ArrayLike | None = None,
    *,
    reml: bool = False,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> MixedFit:
    """Maximize the normal likelihood of ``y = design @ coef + random_design @ effects[group] + error``.

    The effects are the augmenting variables; rescaling them in each step lets their covariance end singular. Time is
    linear in the rows.

    Args:
        design: The matrix of predictors, with a row for each observation.
        y: The response; NaN marks a missing one.
        groups: A label for each row that has a response. It must be fixed, and not an argument of a function under
            ``jax.jit`` or ``jaxmm.batch``.
        random_design: The predictors whose effects vary by group; by default a column of ones, for random intercepts.
        reml: Maximize the restricted likelihood. Its AIC and BIC compare only fits with the same ``design``.
        weights: A weight for each row. The variance of a row's error is the error variance divided by its weight.
        init: A fit, or ``(covariance, error_variance)``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``MixedFit``.

    References:
        Laird and Ware (1982); Liu, Rubin and Wu (1998).

    Examples:
        >>> import jaxmm, numpy as np
        >>> fit = jaxmm.models.mixed_model(np.ones((6, 1)), [0, 2, 4, 6, 8, 10], list("aabbcc"), reml=True)
        >>> print(fit.covariance.round(3), fit.error_variance.round(3))
        [[15.]] 2.0
    """
    return _fit(
        design, y, groups, random_design, weights, init, reml=bool(reml), starts=starts, key=key, options=options
    )


def _require_concrete(groups: Any) -> None:
    if is_traced(groups):
        raise ValueError(
            "groups is traced by jax.jit or jaxmm.batch, but its labels fix the shapes; use it in your function "
            "without passing it as an argument"
        )


def _predict(fit: MixedFit, new: Any, groups: Any = None, random_design: Any = None) -> Array:
    given = {"new": new, "groups": groups, "random_design": random_design}
    linear.new_rows(
        given, {"groups": Categories("rows"), "random_design": Data("rows effects")}, fit.column_labels, len(fit.coef)
    )
    mean = linear.linear_predictor(fit, given["new"])
    if groups is None:
        return mean
    _require_concrete(groups)
    codes = encode(given["groups"], as_vector(fit._kept["groups"].value))
    if codes.shape != mean.shape:
        raise ValueError(f"groups has shape {codes.shape}; it must have a label for each new row")
    if (random_design is not None) != fit._kept["has random design"].value:
        raise ValueError("give random_design for the new rows if, and only if, the fit had one")
    effects = jnp.where(codes[..., None] >= 0, fit.effects[codes], 0)
    if random_design is not None:
        effects *= as_array(given["random_design"], "random_design", shape=effects.shape, dtype=effects.dtype)
    own = effects.sum(axis=-1)
    return mean + (np.asarray(own) if isinstance(mean, np.ndarray) and not is_traced(own) else own)


def _likelihood(
    checks: Checks, fit: MixedFit, sandwich: bool, data: Standard, groups: Grouped, *, reml: bool
) -> Likelihood:
    """The free parameters are the coefficients, the upper triangle of L L' and the error's state.

    If L L' is singular, which is a boundary, the variances are held as they are.
    """
    factor, log_variance = fit.solution.x
    standard = jax.lax.stop_gradient(factor @ factor.T * jnp.exp(-log_variance))
    held = lapack.eigvalsh(jnp.nan_to_num(standard))[0] < tree.eps(factor) ** _BOUNDARY_POWER

    def covariance(upper: Array) -> Array:
        return from_upper(upper, len(factor))

    def terms(free: tuple[Array, Array, Array]) -> Array:
        coef = free[0]
        regular = jnp.where(held, jnp.eye(len(factor), dtype=factor.dtype), covariance(free[1]))
        state = tree.where(held, (factor, log_variance), (lapack.cholesky(regular), free[2]))
        found = grouped.posterior(state, data, groups)
        by_row, by_group = found.losses(coef, data.present)
        own = jax.ops.segment_sum(by_row, fit._kept["codes"], len(by_group)) + by_group
        return own + (half_log_determinant(found.normal) / len(own) if reml else 0)

    def fields(free: tuple[Array, Array, Array]) -> dict[str, Array]:
        basis = fit._kept["basis of effects"]
        variances = {"covariance": basis @ covariance(free[1]) @ basis.T}
        variances["error_variance"] = fit._kept["size"] ** 2 * jnp.exp(free[2])
        return linear.coef_of(fit)(free[0]) | variances

    upper = (factor @ factor.T)[np.triu_indices(len(factor))]
    estimate = (grouped.posterior(fit.solution.x, data, groups).coef, upper, log_variance)
    variances = jnp.diag(jnp.full(len(upper) + 1, held, factor.dtype))
    symmetries = jax.scipy.linalg.block_diag(null_coordinates(data.design), variances)
    return Likelihood(estimate, terms, fields, symmetries)


@recipe("mixed_model")
def _algorithm(reml: bool) -> Algorithm:
    algorithm = Algorithm(
        functools.partial(grouped.loss, reml=reml),
        functools.partial(grouped.update, reml=reml),
        surrogate=functools.partial(grouped.surrogate, reml=reml),
        symmetries=lambda x, *_: rotating_first(x),
        project=unconstrained,
        space=spaces.real(),
    )
    statistics = Statistics(
        lambda fit, data, _: tally(fit, data, math.comb(len(fit.covariance) + 1, 2) + 1),
        functools.partial(_likelihood, reml=reml),
        _predict,
        ("coef", "covariance", "error_variance"),
    )
    return with_statistics(algorithm, statistics)


def _start(checks: Checks, init: Any, rows: Array, basis: Array, centred: Centring, size: Array) -> State:
    """Express the covariance of the effects in the ``basis`` of the centred and weighted ``rows`` of Z."""
    if init is None:
        return jnp.eye(len(basis), dtype=basis.dtype) / 2, jnp.zeros_like(size)
    given = checks.zeroed(check_semidefinite(checks, init[0], "init's covariance"))
    checks.positive(init[1], "init's error variance")
    whitened = rows @ basis
    to_standard = (
        safe_divide(whitened, jnp.sum(whitened**2, axis=0)).T
        @ rows
        @ centred.to_new(jnp.eye(len(basis), dtype=basis.dtype))
    )
    values, vectors = descending_eigh(to_standard @ given @ to_standard.T / size**2)
    return vectors * safe_sqrt(jnp.maximum(values, _LEAST_START)), jnp.log(init[1] / size**2)


def _gram(data: Standard, groups: Grouped, *, reml: bool) -> tuple[Array, Array]:
    """Return what ``caution_unidentified`` takes, for the matrices Z E Z' of a basis E of the covariances, and I."""
    assert groups.between is not None and groups.turn is not None
    order = groups.zz.shape[-1]
    basis = jax.vmap(lambda unit: from_upper(unit, order))(jnp.eye(math.comb(order + 1, 2), dtype=groups.zz.dtype))
    zx = groups.zz @ groups.between[..., :-1] + groups.zx
    of_z = jnp.einsum("sab,gbc->sgac", basis, groups.zz)
    of_x = jnp.einsum("sab,gbc->sgac", basis, zx @ zx.mT)

    def bordered(right: Array, corner: Array) -> Array:
        edge = jnp.einsum("sgaa->s", right)
        return jnp.block([[jnp.einsum("sgab,tgba->st", of_z, right), edge[:, None]], [edge[None], corner[None, None]]])

    used = groups.turn.T @ groups.turn  # X'X
    gram = bordered(of_z, data.present.sum())
    inside = jnp.concatenate([jnp.einsum("gai,sab,gbj->sij", zx, basis, zx), used[None]])
    return contrasted(gram, bordered(of_x, jnp.trace(used)), inside, reml), jnp.diagonal(gram)


def _as_codes(reader: Reader, groups: Any, name: str) -> tuple[np.ndarray, Static]:
    """Return each row's group, and their number. The labels go straight to the fit, so that they compile nothing."""
    _require_concrete(groups)
    labels = categories(groups, name)
    codes = encode(groups, labels)
    if codes.shape != (reader.lengths["rows"],) or not len(labels):
        raise ValueError(f"groups must have a label for each of the {reader.lengths['rows']} observations")
    reader.axes.order("groups", labels, name)
    reader.restores.append(lambda fit: dataclasses.replace(fit, _kept=fit._kept | {"groups": Static(tuple(labels))}))
    return codes, Static(len(labels))


def _as_start(reader: Reader, init: Any, name: str) -> Any:
    reader.lengths.setdefault("effects", 1)
    return reader.usual(init, name)


@model(Intercept("y"))
def _fit(
    checks: Checks,
    design: Matrix,
    y: Vector,
    groups: Annotated[Any, Categories("rows", _as_codes)],
    random_design: Annotated[Any, Data("rows effects", optional=True)],
    weights: RowWeights,
    init: Annotated[Any, Start(None, _as_start, fields={"covariance": "effects effects", "error_variance": ""})],
    *,
    reml: bool,
) -> Prepared[MixedFit]:
    codes, count = groups
    z = jnp.ones((len(y), 1), y.dtype) if random_design is None else random_design
    data, units = standardized(checks, design, y, weights, reml)
    checks.reject((codes < 0) & (data.present > 0), "groups{at} is missing; a row with a response needs a group")
    seen = jnp.where(data.present[:, None] > 0, z, 0)
    checks.finite(seen, "random_design")
    centred = centring(seen, data.present)
    rows = units.roots[:, None] * centred.apply(seen)
    basis = whitening(rows) * jnp.sqrt(data.present.sum())
    caution_collinear(checks, seen, undetermined(rows, basis).shares, "random_design", "{which}")
    args = (data, grouped.split(rows @ basis, data, jnp.maximum(codes, 0), count.value))
    remedy = "the groups need more rows than random effects, and under REML must differ beyond what the design fits"
    caution_unidentified(checks, *_gram(*args, reml=reml), remedy)

    start = _start(checks, init, rows, basis, centred, units.size)

    def finish(solution: Solution) -> Fields:
        found = grouped.posterior(solution.x, *args)
        means = found.means(found.coef)
        is_zero = jnp.abs(solution.x[0]) <= tree.eps(y) ** _ZERO_POWER * jnp.sqrt(found.variance)
        loadings = units.size * basis @ jnp.where(is_zero, 0, solution.x[0])
        factor = centred.to_old(loadings)
        random = jnp.sum(centred.apply(z) * (means @ loadings.T)[codes], axis=1) * (codes >= 0)
        kept = {
            "codes": codes,
            "basis of effects": centred.to_old(units.size * basis),
            "has random design": Static(random_design is not None),
        }
        return {
            "coef": units.coef(found.coef),
            "fitted": units.mean(design, found.coef) + random,
            "covariance": factor @ factor.T,
            "error_variance": units.size**2 * found.variance,
            "effects": means @ factor.T,
            "_kept": units.kept(found.coef) | kept,
        }

    return Prepared(MixedFit, _algorithm(reml), start, args, finish, lambda key: normal_like(key, start))
