"""Surrogates that keep the objective whole: proximal terms, and Dinkelbach's for ratios."""

import dataclasses
from typing import Any

from jax import Array

from jaxmm._numerics import tree
from jaxmm._numerics.inputs import require_positive
from jaxmm._numerics.leaves import displacement
from jaxmm._numerics.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective
from jaxmm.majorizers._majorize import Minimizer, majorize, taylor


def bregman(f: Objective, generator: Objective, step: float = 1.0, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``f`` by adding ``(h(x) - h(y) - h'(y)(x - y)) / step``, for a convex ``h = generator(x)``."""
    require_positive(step, "step")

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        return f(x, *args) + (generator(x) - taylor(generator, x, y, ())) / step

    return majorize(f, surrogate, minimize)


def proximal_point(f: Objective, step: float = 1.0, minimize: Minimizer = None) -> Algorithm:
    """Majorize ``f`` by adding ``|x - y|² / (2 step)``."""
    require_positive(step, "step")

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        move = displacement(x, y)
        return f(x, *args) + tree.dot(move, move) / (2 * step)

    return majorize(f, surrogate, minimize)


def dinkelbach(numerator: Objective, denominator: Objective, minimize: Minimizer = None) -> Algorithm:
    """Minimize ``f = a / b``, with ``b > 0``, through ``a(x) - f(y) b(x)``: where that is negative, ``f`` is lower."""

    def ratio(x: PyTree, *args: Any) -> Array:
        return numerator(x, *args) / denominator(x, *args)

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        level = ratio(y, *args)
        return level + (numerator(x, *args) - level * denominator(x, *args)) / denominator(y, *args)

    return dataclasses.replace(majorize(ratio, surrogate, minimize), majorizes="descent")
