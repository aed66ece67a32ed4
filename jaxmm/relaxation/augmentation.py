"""Augmentation: a hard objective as the minimum of an easy one over extra variables."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._data.inputs import as_parameters
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import argmin, step_left
from jaxmm.core.algorithm import Algorithm, Map
from jaxmm.core.stopping.inner import InnerSolve, combined
from jaxmm.majorizers._majorize import majorize


def augment(g: Callable[..., Array], best: Map | PyTree, minimize: Map | None = None) -> Algorithm:
    """Return the algorithm for ``f(x) = min_y g(x, y)`` that alternates between ``y`` and ``x``. It iterates on ``x``.

    Args:
        g: The augmented function ``g(x, y, *args)``.
        best: ``best(x, *args)`` gives the minimizing ``y``; or a start from which to find it numerically.
        minimize: ``minimize(y, *args)`` gives the ``x`` that minimizes ``g(., y)``; ``None`` finds it numerically.
    """
    guess = None if callable(best) else as_parameters(best, "best")

    def extra(x: PyTree, args: tuple[Any, ...]) -> PyTree:
        if callable(best):
            return best(x, *args)
        start, unravel = ravel_pytree(guess)
        return unravel(argmin(lambda z: g(x, unravel(z), *args), start))

    algorithm = majorize(
        lambda x, *args: g(x, extra(x, args), *args),
        lambda x, old, *args: g(x, extra(old, args), *args),
        None if minimize is None else lambda old, *args: minimize(extra(old, args), *args),
    )
    if callable(best):
        return algorithm
    inner = [lambda x, *args: step_left(lambda y: g(x, y, *args), extra(x, args))]
    if isinstance(algorithm.update, InnerSolve):
        inner.append(algorithm.update.step_left)
    return dataclasses.replace(algorithm, update=combined(algorithm.update, inner))
