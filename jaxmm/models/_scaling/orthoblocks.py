"""Aspects with latent variables, and with blocks of variables that are held uncorrelated.

A latent variable is a nominal one in which each row is a category of its own. The members of an orthoblock share their
categories and a subspace of quantifications, so that together they are one orthonormal matrix.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm import spaces
from jaxmm._data.checks import Checks
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._linalg.spectral import descending_eigh, polar
from jaxmm._runtime import control, tree
from jaxmm.core.algorithm import Algorithm
from jaxmm.core.recipes import recipe
from jaxmm.core.starts import normal_like
from jaxmm.core.symmetries import rotations
from jaxmm.models._protocol import Prepared, model
from jaxmm.models._scaling.fits import ScalingFit, scaling_fields
from jaxmm.models._scaling.tables import CodedTables
from jaxmm.models._scaling.tangents import Aspect, improve_one, slopes_at, tangent, value
from jaxmm.models._scaling.variables import Variables, variables

Blocks = tuple[tuple[int, ...], ...]

_TRACE_POWER = 0.25  # of eps: this much of the old block keeps a direction that nothing pulls on where it is
_FLAT_POWER = 0.3  # of eps: a rotation with less curvature changes nothing
_NOISE = 0.1  # in a start, for a standardized variable


def _orthonormal(target: Array, data: Variables, member: int) -> Array:
    """Return the orthonormal quantifications nearest to the rows of ``target``."""
    shares = data.shares[member]
    centred = target - (target @ shares / shares.sum())[:, None]
    inside = jax.lax.map(functools.partial(data.project, member), centred)
    return safe_divide(polar((safe_sqrt(shares) * inside).T).T, safe_sqrt(shares))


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


@recipe("orthoblock_aspect")
def _algorithm(blocks: Blocks) -> Algorithm:
    symmetries = functools.partial(_symmetries, blocks=blocks) if blocks else None
    sweep = functools.partial(_sweep, blocks=blocks)
    return Algorithm(value, sweep, surrogate=tangent, symmetries=symmetries, space=spaces.real())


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


@model()
def fit_system(checks: Checks, coded: CodedTables, fn: Aspect, *, latent: int, blocks: Blocks) -> Prepared[ScalingFit]:
    data = variables(checks, coded)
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
    finish = functools.partial(scaling_fields, data)
    return Prepared(
        ScalingFit, _algorithm(blocks), start, (data, fn), finish, lambda key: guess(normal_like(key, start))
    )
