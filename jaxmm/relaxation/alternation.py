"""Several algorithms for one objective, which take turns on the whole of x."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import control
from jaxmm._runtime.leaves import Frozen
from jaxmm._runtime.tree import PyTree
from jaxmm.core.algorithm import Algorithm, Map, Objective, objective_of, shaped_like, unconstrained
from jaxmm.core.stopping.inner import InnerSolve, combined
from jaxmm.relaxation.orders import check_order, fixed_order, sweep


def _as_algorithm(f: Objective, part: Algorithm | Map, name: str) -> Algorithm:
    if isinstance(part, Algorithm):
        objective_of(part, name)
        return part
    if not callable(part):
        raise TypeError(f"{name} is {part!r}; it must be an Algorithm, or a function of (x, *args) that returns x")
    return Algorithm(f, part)


def alternate(
    f: Objective,
    parts: Sequence[Algorithm | Map],
    *,
    order: str = "cyclic",
    key: Array | None = None,
    space: PyTree = None,
) -> Algorithm:
    """Return the algorithm in which the parts take turns: if ``f(A_s(x)) <= f(x)`` for each, so it is for any sequence.

    Unlike a block, a part may change any of ``x``. If each part is an ``em`` whose M-step maximizes over some of the
    parameters, the result is multicycle ECM. For ECM with one E-step, let the parts be those conditional steps
    ``step(x, posterior)``, and ``f`` minus the expected log-likelihood. Give ``em`` the M-step
    ``lambda posterior, x: result.update(x, posterior)``. That only lowers the surrogate, so before you ``check`` the
    algorithm, call ``dataclasses.replace(algorithm, minimizes=False)``.

    The parts must share their feasible set. The result takes ``project`` and ``symmetries`` from the first part that
    declares them. It has no surrogate, since each part has its own at another point: ``check`` tests its descent, and
    ``check(part, ...)`` tests the surrogate of a part.

    Args:
        f: The objective ``f(x, *args)``, which every part must lower. A run in which it rises ends as ``ASCENT``.
        parts: Algorithms, or updates ``A_s(x, *args)``, which all take the same ``x`` and arguments.
        order: ``"cyclic"`` is their composition, from first to last. ``"greedy"`` is their union: each move tries all
            and keeps the best, and a step has as many moves as there are parts. The others are as for ``blocks``.
        key: The seed for ``order="random"``, such as ``jax.random.key(0)``.
        space: As for ``Algorithm``; by default the first that a part declares.

    References:
        Fiorot and Huard (1979); Meng and Rubin (1993).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> parts = [jaxmm.majorizers.quadratic(jnp.cos, curvature) for curvature in (2.0, 4.0)]
        >>> both = jaxmm.alternate(jnp.cos, parts)
        >>> print(f"{jaxmm.solve(both, 2.0).x:.4f} {jaxmm.rate(both, jnp.pi):.3f}")
        3.1416 0.375
    """
    if not callable(f):
        raise TypeError(f"f is {f!r}; it must be the objective, as in alternate(first.objective, [first, second])")
    if not isinstance(parts, Sequence) or not parts:
        raise ValueError("parts must be a list of at least one algorithm or update")
    check_order(order, key)
    members = [_as_algorithm(f, part, f"parts[{k}]") for k, part in enumerate(parts)]
    if space is None:
        space = next((part.space for part in members if part.space is not None), None)
    if space is not None:  # so that the numerical minimizers keep to it
        members = [dataclasses.replace(part, space=space) if part.space is None else part for part in members]

    def move(k: int, args: tuple[Any, ...], x: PyTree) -> PyTree:
        return shaped_like(members[k].update(x, *args), x, f"parts[{k}]")

    def update(x: PyTree, *args: Any) -> PyTree:
        x = jax.tree.map(jnp.asarray, Frozen.of(x)).value
        moves = [functools.partial(move, k, args) for k in range(len(members))]
        if (visits := fixed_order(order, len(moves))) is not None:
            return functools.reduce(lambda z, k: moves[k](z), visits, x)
        return sweep(lambda k, z: control.switch(k, moves, z), len(moves), order, key, lambda z: f(z, *args), x)

    is_free = all(part.project is unconstrained for part in members)
    return Algorithm(
        f,
        combined(update, [part.update.step_left for part in members if isinstance(part.update, InnerSolve)]),
        project=next((part.project for part in members if part._projects), unconstrained if is_free else None),
        symmetries=next((part.symmetries for part in members if part.symmetries is not None), None),
        space=space,
    )
