"""Majorization on mini-batches."""

from collections.abc import Callable
from typing import Any

import optax
from jax import Array

from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Objective


def stochastic(
    statistics: Callable[..., PyTree], minimize: Callable[..., PyTree], objective: Objective | None = None
) -> Algorithm:
    """Minimize a running average of the surrogates of mini-batches. For EM this is Cappé and Moulines' online EM.

    A mini-batch is a small subset of the data. The surrogate must be linear in some statistics of it, whose running
    average is ``s``. A step is ``s += weight * (statistics(x) - s)``, then ``x = minimize(s)``. It need not descend.

    Pass ``solve`` a ``schedule`` that returns ``(weight, batch)`` for each step, and the first ``s`` as ``aux``. The
    weights should fall as ``(step + 1) ** -a``, with ``a`` in (1/2, 1]. As the first is 1, ``s`` can start as zeros.
    The batches never stop changing, so the run takes all of its ``max_steps`` unless a ``stop`` ends it.

    Args:
        statistics: ``statistics(x, *args)`` gives the means over the batch: an array, or a tuple or dict of arrays.
        minimize: ``minimize(s, *args)`` gives the minimum of the surrogate that has these statistics.
        objective: ``objective(x, *args)``, which is only used for the ``value`` of the solution.

    Returns:
        An ``Algorithm``.

    References:
        Cappé and Moulines (2009); Mairal (2013).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> mean = jaxmm.majorizers.stochastic(lambda x, batch: batch.mean(), lambda s, batch: s)
        >>> def schedule(step, data):
        ...     return 1 / (step + 1), data[step]
        >>> data = jnp.arange(12.0).reshape(4, 3)
        >>> solution = jaxmm.solve(mean, 0.0, data, aux=0.0, schedule=schedule, stop=lambda state, _: state.steps == 4)
        >>> print(f"{solution.x:.4f}")
        5.5000
    """

    def update(x: PyTree, average: PyTree, weight: Array, *args: Any) -> tuple[PyTree, PyTree]:
        latest = statistics(x, *args)
        if not tree.same_structure(latest, average):
            raise ValueError("aux must be the first average of the statistics, such as zeros of their shapes")
        average = tree.step(average, weight, optax.tree.sub(latest, average))
        return minimize(average, *args), average

    reported = None if objective is None else lambda x, average, weight, *args: objective(x, *args)
    return Algorithm(reported, update, has_aux=True, descends=False)
