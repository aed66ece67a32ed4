"""A concave function of the correlations lies below its tangent Σ g_jl r_jl, which is linear in each quantification."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm.majorizers import tangential
from jaxmm.models._scaling.variables import Variables

Aspect = Callable[[Array], Array]


def value(numbers: Array, data: Variables, fn: Aspect) -> Array:
    return fn(data.correlations(data.table(numbers)))


def tangent(numbers: Array, old: Array, data: Variables, fn: Aspect) -> Array:
    surrogate = tangential(fn).surrogate
    assert surrogate is not None
    return surrogate(*(data.correlations(data.table(z)) for z in (numbers, old)))


def slopes_at(table: Array, data: Variables, fn: Aspect) -> Array:
    slopes = jax.grad(fn)(data.correlations(table))
    return (slopes + slopes.T) * ~jnp.eye(len(table), dtype=bool)


def improve_one(j: Array, quantified: tuple[Array, Array], slopes: Array, data: Variables) -> tuple[Array, Array]:
    """Minimize the tangent over variable j, given the numbers of the categories and the table that they make."""
    numbers, table = quantified
    new = data.quantify(j, data.means(j, -slopes[j] @ table), numbers[j])
    return numbers.at[j].set(new), table.at[j].set(data.rows(j, new))
