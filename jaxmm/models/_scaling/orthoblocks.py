"""Aspects with latent variables, and with blocks of variables that are held uncorrelated.

A latent variable is a nominal one in which each row is a category of its own. The members of an orthoblock share their
categories and a subspace of quantifications, so that together they are one orthonormal matrix.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._numerics import control, tree
from jaxmm._numerics.checks import Checks, checked
from jaxmm._numerics.linalg import divide, root
from jaxmm._numerics.spectral import descending_eigh, polar
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.options import Options
from jaxmm.core.recipes import recipe
from jaxmm.core.starts import normal_like, run_from_starts
from jaxmm.core.symmetries import rotations
from jaxmm.models._fit import assemble
from jaxmm.models._scaling.fits import ScalingFit, scaling_fields
from jaxmm.models._scaling.tables import Coded, Layout
from jaxmm.models._scaling.tangents import Aspect, improve_one, slopes_at, tangent, value
from jaxmm.models._scaling.variables import Variables, completed, variables

Blocks = tuple[tuple[int, ...], ...]

_TRACE_POWER = 0.25  # of eps: this much of the old block keeps a direction that nothing pulls on where it is
_FLAT_POWER = 0.3  # of eps: a rotation with less curvature changes nothing
_NOISE = 0.1  # in a start, for a standardized variable


def _orthonormal(target: Array, data: Variables, member: int) -> Array:
    """Return the orthonormal quantifications nearest to the rows of ``target``."""
    shares = data.shares[member]
    centred = target - (target @ shares / shares.sum())[:, None]
    inside = jax.lax.map(functools.partial(data.project, member), centred)
    return divide(polar((root(shares) * inside).T).T, root(shares))


def _sweep(numbers: Array, data: Variables, fn: Aspect, *, blocks: Blocks) -> Array:
    table = data.table(numbers)
    slopes = slopes_at(table, data, fn)
    for block in map(np.array, blocks):
        pulls = -slopes[block].at[:, block].set(0) @ table
        target = data.means(block[0], pulls.T).T
        trace = tree.eps(target) ** _TRACE_POWER * jax.lax.stop_gradient(jnp.maximum(jnp.abs(target).max(), 1))
        new = _orthonormal(target + trace * numbers[block], data, block[0])
        numbers = numbers.at[block].set(new)
        table = table.at[block].set(data.rows(block[0], new.T).T)
    singles = jnp.array([j for j in range(len(table)) if not any(j in block for block in blocks)], jnp.int32)
    if not len(singles):
        return numbers
    return control.fori_loop(
        0, len(singles), lambda k, both: improve_one(singles[k], both, slopes, data), (numbers, table)
    )[0]


def _symmetries(numbers: Array, data: Variables, fn: Aspect, *, blocks: Blocks) -> Array:
    """Of the rotations within blocks, keep those along which the aspect does not curve."""
    count = len(numbers)
    identity = jnp.eye(count, dtype=numbers.dtype)
    members = [identity[np.array(block)] for block in blocks]
    turns = jnp.concatenate([rows.T @ rotations(rows @ rows.T) @ rows for rows in members])
    correlations = jax.lax.stop_gradient(data.correlations(data.table(numbers)))

    def turned(angles: Array) -> Array:
        skew = jnp.tensordot(angles, turns, 1)
        rotation = identity + skew + skew @ skew / 2
        return fn(rotation @ correlations @ rotation.T)

    curvatures, mixes = descending_eigh(jax.lax.stop_gradient(jax.hessian(turned)(jnp.zeros_like(turns[:, 0, 0]))))
    flat = mixes * (jnp.abs(curvatures) < tree.eps(numbers) ** _FLAT_POWER)
    return jnp.tensordot(flat, turns, (0, 0)) @ numbers


@recipe
def _algorithm(blocks: Blocks) -> Algorithm:
    symmetries = functools.partial(_symmetries, blocks=blocks) if blocks else None
    return Algorithm(value, functools.partial(_sweep, blocks=blocks), surrogate=tangent, symmetries=symmetries)


def _check(checks: Checks, data: Variables, blocks: Blocks) -> None:
    layout = data.layout
    for block in blocks:
        levels = {layout.levels[j] for j in block}
        room = layout.sizes[block[0]] - 1
        room = min(room, layout.knots + layout.degree) if levels == {"spline"} else room
        if levels not in ({"nominal"}, {"spline"}) or len(block) > room:
            raise ValueError(
                f"the orthoblock {list(block)} needs one level, 'nominal' or 'spline', with more categories or basis "
                "functions than it has members"
            )
        message = f"the orthoblock {list(block)} must hold latent variables only, or copies of one variable"
        checks.reject(jnp.any(data.codes[np.array(block)] != data.codes[block[0]]), message)


@checked
def fit_system(
    checks: Checks,
    coded: Coded,
    fn: Callable[[Array], Array],
    options: Options,
    *,
    layout: Layout,
    latent: int,
    blocks: Any,
) -> ScalingFit:
    data = variables(checks, coded, layout)
    _check(checks, data, blocks)
    still = jax.lax.stop_gradient(data)
    observed = len(still.linear) - latent
    is_member = np.isin(np.arange(len(still.linear)), [j for block in blocks for j in block])

    def admissible(numbers: Array) -> Array:
        numbers = still.admissible(numbers)
        for block in map(np.array, blocks):
            numbers = numbers.at[block].set(_orthonormal(numbers[block], still, block[0]))
        return numbers

    def guess(noise: Array) -> Array:
        """Latent variables start as mixtures of the observed ones."""
        numbers = still.linear + _NOISE * is_member[:, None].astype(noise.dtype) * noise
        if latent:
            mixtures = jnp.resize(noise, (latent, observed)) @ still.table(still.linear)[:observed]
            numbers = numbers.at[observed:].set(mixtures + _NOISE * noise[observed:])
        return admissible(numbers)

    checks.finite(coded.init, "init")
    start = guess(tree.pseudo_random(still.linear, 0)) if coded.init is None else admissible(checks.zeroed(coded.init))
    algorithm = _algorithm(blocks)
    solution = run_from_starts(
        checks, algorithm, options, start, (data, fn), lambda key: guess(normal_like(key, start))
    )
    own = scaling_fields(completed(data, solution.x), data)
    return assemble(ScalingFit, checks, solution, algorithm, (data, fn), **own)
