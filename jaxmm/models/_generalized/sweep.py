"""Criss-cross regression, in which the weights and the targets are those of a majorizer."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._linalg.dense import from_upper, improve_rows, upper_products
from jaxmm._runtime import tree
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.recipes import recipe
from jaxmm.models._generalized.families import FAMILIES, Family
from jaxmm.models._generalized.table import Block, GeneralizedData, by_lines
from jaxmm.models._lowrank.balance import balanced
from jaxmm.models._lowrank.lines import Lines, in_turn, of_columns, of_rows
from jaxmm.models._lowrank.problem import Factors, LowRankData, penalty, symmetries


def misfit(family: Family, factors: Factors, data: GeneralizedData) -> Array:
    """Return the loss without the penalty."""
    rows = of_rows(factors, data.layout)

    def of_block(block: Block) -> Array:
        gaps = block.predictor(rows, less=family.target(block.x))
        return jnp.sum(block.weights * family.value(block.x, gaps, block.parameter), axis=1)

    return by_lines(of_block, data, axis=1).sum()


def loss(family: Family, factors: Factors, data: GeneralizedData) -> Array:
    return misfit(family, factors, data) + penalty(factors, data.layout)


def _surrogate(family: Family, factors: Factors, old: Factors, data: GeneralizedData) -> Array:
    def rise(block: Block) -> Array:
        theta = block.predictor(of_rows(old, data.layout))
        change = block.predictor(of_rows(factors, data.layout)) - theta
        slope, curvature = family.quadratic(block.x, theta, block.parameter)
        return jnp.sum(block.weights * change * (slope + curvature * change / 2), axis=1)

    return misfit(family, old, data) + by_lines(rise, data, axis=1).sum() + penalty(factors, data.layout)


def _safe_share(reach: Array) -> Array:
    """Return the share t = log(1 + δ) / δ of a Newton step that would take no cell further than δ up its curvature.

    That share of the step minimizes the quadratic whose curvatures are Newton's over t, and goes at most
    s = log(1 + δ). So far the quadratic majorizes, since 2 (exp s - 1 - s) / s² <= (exp s - 1) / s = 1 / t.
    """
    reach = jnp.maximum(reach, tree.eps(reach))
    return jnp.log1p(reach) / reach


def regressed(family: Family, lines: Lines, data: GeneralizedData, anchor: Lines | None = None) -> Array:
    """Give each line the weighted regression that minimizes its majorizer at the ``anchor``, or else at itself."""
    design = lines.design[:, : lines.width]
    products = upper_products(design.T)

    def of_block(block: Block) -> Array:
        def sums(vectors: Array, cells: Array) -> Array:
            return vectors @ (cells.T if lines.axis == 1 else cells)

        theta = block.predictor(lines)
        support = theta if anchor is None else block.predictor(anchor)
        slope, curvature = family.quadratic(block.x, support, block.parameter)
        if anchor is not None:
            slope += curvature * (theta - support)
        normal = from_upper(sums(products, block.weights * curvature / 2), lines.width)
        pull = sums(design.T, -block.weights * slope / 2)
        own = block.own(lines.own)[:, : lines.width]
        new = improve_rows(own, normal, pull, lines.ridges, block.own(lines.short))
        if family.steepening is None:
            return new
        climbs = block.product(new - own, design) * family.steepening(theta, block.parameter)
        reach = jnp.where(block.weights > 0, climbs, 0).max(axis=lines.axis)
        return own + _safe_share(reach)[:, None] * (new - own)

    return by_lines(of_block, data, lines.axis)


def step(family: Family, factors: Factors, data: GeneralizedData) -> Factors:
    """A majorizer that holds everywhere serves both halves of the sweep. A local one is made anew for the columns."""

    def regress(lines: Lines, layout: LowRankData) -> Array:
        is_kept = family.steepening is None and lines.axis == 0
        return regressed(family, lines, data, of_columns(factors, layout) if is_kept else None)

    return balanced(in_turn(regress, factors, data.layout), data.layout)


@recipe("generalized_lowrank")
def algorithm(name: str) -> Algorithm:
    family = FAMILIES[name]
    return Algorithm(
        functools.partial(loss, family),
        functools.partial(step, family),
        surrogate=functools.partial(_surrogate, family) if family.steepening is None else None,
        symmetries=lambda factors, data: symmetries(factors, data.layout),
        project=unconstrained,
        space=spaces.real(),
    )
