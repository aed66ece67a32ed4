"""Constraints as a growing penalty on the distances from their sets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective, unconstrained
from jaxmm.majorizers._majorize import majorize
from jaxmm.penalties._base import Penalty

Projection = Callable[[PyTree], PyTree]


def proximal_distance(
    loss: Objective, projections: Projection | Sequence[Projection], *, prox: Callable[..., PyTree] | None = None
) -> Algorithm:
    """Majorize ``loss(x) + penalty * mean_k dist(x, C_k)² / 2`` by ``dist(x, C) <= |x - P_C(y)|``.

    This is Lange's proximal distance algorithm. Run it as ``solve(algorithm, x0, penalty, *args)``, or with a
    ``schedule`` that raises the penalty, as in the example. The solution approaches the minimum of the loss over the
    intersection of the sets, at a distance of the order of ``1 / penalty``. Steps shorten as the penalty grows, so
    raise it in stages and accelerate.

    Args:
        loss: ``loss(x, *args)``; or one of ``jaxmm.penalties``, which brings its own ``prox``.
        projections: The Euclidean projection on each set, as a function of ``x``. The sets need not be convex.
        prox: ``prox(v, step, *args)`` minimizes ``loss(x) + |x - v|² / (2 step)``; by default done numerically.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Keys, Zhou and Lange (2019).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.proximal_distance(lambda x: (x - 3) ** 2, lambda x: jnp.minimum(x, 1))
        >>> solution = jaxmm.solve(algorithm, 0.0, schedule=lambda step: (10.0 ** jnp.minimum(step, 5),))
        >>> print(f"{solution.x:.3f}")
        1.000
    """
    sets = [projections] if callable(projections) else list(projections)
    if not sets or not all(map(callable, sets)):
        raise ValueError("projections must be a function of x, or a list of at least one such function")

    def surrogate(x: PyTree, y: PyTree, penalty: Array, *args: Any) -> Array:
        gaps = [displacement(x, project(y)) for project in sets]
        return loss(x, *args) + penalty * tree.dot(gaps, gaps) / (2 * len(sets))

    def objective(x: PyTree, *args: Any) -> Array:
        return surrogate(x, x, *args)

    if prox is None and isinstance(loss, Penalty):
        prox = loss.prox
    if prox is None:
        return majorize(objective, surrogate)

    def update(y: PyTree, penalty: Array, *args: Any) -> PyTree:
        centre = tree.total([ravel(project(y))[0] for project in sets]) / len(sets)
        return prox(ravel(y)[1](centre), 1 / penalty, *args)

    # An extrapolated point would be feasible under a penalty too, but only a step's output has exact zeros.
    project = None if isinstance(loss, Penalty) else unconstrained
    return dataclasses.replace(majorize(objective, surrogate, update), project=project)
