"""Quantifications that give all bivariate regressions a shape."""

import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._runtime import control
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import SolveOptions
from jaxmm.core.recipes import recipe
from jaxmm.models._protocol import Prepared, model
from jaxmm.models._scaling.fits import ScalingFit, scaling_fields
from jaxmm.models._scaling.tables import CodedTables, Tables
from jaxmm.models._scaling.variables import Variables, first_numbers, variables
from jaxmm.relaxation.augmentation import augment


def lineals(
    data: Any,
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
    """Minimize ``Σ (η² - r²)``, each ordered pair's correlation ratio minus its squared correlation.

    That makes the bivariate regressions as linear as possible.

    Args:
        data: A data frame, a dict of columns or a table, of numbers or labels.
        levels: The level of the variables, as for ``aspect``.
        knots: The number of interior knots of a spline.
        degree: The degree of a spline.
        weights: A weight for each row.
        init: A fit, or its ``quantifications``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``ScalingFit``.

    References:
        De Leeuw (1988), *Multivariate analysis with linearizable regressions*.

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.lineals({"x": [0, 0, 1, 1, 2, 2], "y": [0, 1, 1, 2, 2, 2]})
        >>> print(f"{abs(fit.loss):.3f}")
        0.000
    """
    return _fit(
        Tables({"data": data}, [levels], knots, degree, weights, init),
        linear=True,
        starts=starts,
        key=key,
        options=options,
    )


def ordinals(
    data: Any,
    *,
    levels: Any = "ordinal",
    knots: int = 3,
    degree: int = 2,
    weights: ArrayLike | None = None,
    init: Any = None,
    starts: int | None = None,
    key: Array | None = None,
    **options: Unpack[SolveOptions],
) -> ScalingFit:
    """Quantify the variables so that each bivariate regression has the shape that its predictor's level allows.

    The loss is the sum, over ordered pairs, of the squared distance from the category means to that shape. A monotone
    shape may increase or decrease.

    Args:
        data: A data frame, a dict of columns or a table, of numbers or labels.
        levels: The level of the variables, as for ``aspect``.
        knots: The number of interior knots of a spline.
        degree: The degree of a spline.
        weights: A weight for each row.
        init: A fit, or its ``quantifications``.
        starts: The number of starts to try: the usual one, and random others. The best run is returned.
        key: The seed of the random ``starts``, such as ``jax.random.key(0)``.
        **options: Keywords of ``jaxmm.solve``, such as ``max_steps``.

    Returns:
        A ``ScalingFit``.

    References:
        De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm
        >>> fit = jaxmm.models.ordinals({"x": [0, 0, 1, 1, 2, 2], "y": [0, 1, 1, 2, 2, 2]})
        >>> print(f"{abs(fit.loss):.3f}")
        0.000
    """
    return _fit(
        Tables({"data": data}, [levels], knots, degree, weights, init),
        linear=False,
        starts=starts,
        key=key,
        options=options,
    )


def _misfit(j: Array, numbers: Array, data: Variables, linear: bool) -> tuple[Array, Array]:
    """Return the regressions of variable j on each of the others, and their nearest admissible targets."""
    column = data.rows(j, numbers[j])

    def regression(k: Array) -> tuple[Array, Array]:
        means = data.means(k, column) * (k != j)
        if linear:
            return means, numbers[k] * (data.shares[k] @ (numbers[k] * means))
        both = jax.lax.map(lambda sign: sign * data.project(k, sign * means), jnp.array([1, -1], means.dtype))
        return means, both[jnp.argmax(both**2 @ data.shares[k])]

    return jax.lax.map(regression, jnp.arange(len(numbers)))


@recipe("bivariate_regressions")
def _algorithm(linear: bool) -> Algorithm:
    def loss(numbers: Array, data: Variables) -> Array:
        def part(j: Array) -> Array:
            return jnp.sum(data.shares * jnp.subtract(*_misfit(j, numbers, data, linear)) ** 2)

        return jax.lax.map(part, jnp.arange(len(numbers))).sum()

    def update(numbers: Array, data: Variables) -> Array:
        """Each of the m - 1 regressions is a projection, so m - 1 bounds the curvature in one quantification."""

        def improve(j: Array, numbers: Array) -> Array:
            means, targets = _misfit(j, numbers, data, linear)
            # A correlation enters the loss twice, once in each direction.
            slope = data.means(j, data.table(means - (1 + linear) * targets).sum(axis=0))
            return numbers.at[j].set(data.quantify(j, (len(numbers) - 1) * numbers[j] - slope, numbers[j]))

        return control.fori_loop(0, len(numbers), improve, numbers)

    def best_targets(numbers: Array, data: Variables) -> Array:
        """Return the nearest shapes or, for lines, the correlations, which leave the abscissas free to move."""
        if linear:
            return data.correlations(data.table(numbers)) * ~jnp.eye(len(numbers), dtype=bool)
        return jax.lax.map(lambda j: _misfit(j, numbers, data, linear)[1], jnp.arange(len(numbers)))

    def augmented(numbers: Array, targets: Array, data: Variables) -> Array:
        means = jax.lax.map(lambda j: _misfit(j, numbers, data, linear=True)[0], jnp.arange(len(numbers)))
        return jnp.sum(data.shares * (means - (targets[..., None] * numbers if linear else targets)) ** 2)

    project = (lambda numbers, data: data.admissible(numbers)) if linear else None  # lines need standardized numbers
    surrogate = augment(augmented, best_targets).surrogate
    return Algorithm(loss, update, surrogate=surrogate, project=project, space=spaces.real())


@model()
def _fit(checks: Checks, coded: CodedTables, *, linear: bool) -> Prepared[ScalingFit]:
    data = variables(checks, coded)
    start = first_numbers(checks, data, coded.init)
    return Prepared(
        ScalingFit, _algorithm(linear), start, (data,), functools.partial(scaling_fields, data), data.random
    )
