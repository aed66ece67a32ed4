"""Minimizing over one block of variables at a time."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm import spaces
from jaxmm._data.inputs import one_of
from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import Frozen, ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import argmin, newton_step, step_left
from jaxmm.core.algorithm import Algorithm, Map, Objective, shaped_like, unconstrained
from jaxmm.core.space import broadcast, is_unbounded
from jaxmm.core.stopping.inner import InnerSolve, combined, in_any_space
from jaxmm.core.within import descent_left, minimize_within, product_for
from jaxmm.relaxation.orders import check_order, fixed_order, sweep
from jaxmm.relaxation.partition import Block, as_blocks

Rule: TypeAlias = Map | Algorithm | str | None


def _is_numerical(rule: Rule, name: str) -> bool:
    if isinstance(rule, Algorithm) and rule.has_aux:
        raise ValueError(f"{name} has an aux, which a block cannot carry; keep that state in x")
    if not (rule is None or callable(rule) or isinstance(rule, Algorithm)):
        one_of(rule, name, ("newton",))
    return rule is None or rule == "newton"


def _numerically(rule: Rule, fn: Callable[[PyTree], Array], start: PyTree, space: PyTree = None) -> PyTree:
    if not is_unbounded(space):
        return minimize_within(fn, start, space)
    z, unravel = ravel(start)
    return unravel((argmin if rule is None else newton_step)(lambda u: fn(unravel(u)), z))


def blocks(
    f: Objective,
    updates: Mapping[Hashable, Rule],
    *,
    indices: Mapping[Hashable, Any] | None = None,
    order: str = "cyclic",
    key: Array | None = None,
    space: PyTree = None,
) -> Algorithm:
    """Return the algorithm whose step is one sweep over the blocks.

    Args:
        f: The objective ``f(x, *args)``.
        updates: A rule for each block, in the order of the sweep. Its keys are keys of a dict ``x``, or positions
            in a tuple or list; other parts of ``x`` stay fixed. A rule is a function of ``(x, *args)`` that
            returns the new block; ``None`` to minimize numerically; ``"newton"`` for one safeguarded Newton
            step; or an ``Algorithm`` in the block, whose arguments are ``(x, *args)``, to take one step of.
        indices: For an ``x`` that is one vector, the positions of each block, under the keys of ``updates``.
        order: ``"cyclic"``; ``"back_and_forth"``; ``"greedy"``, which tries every block before each move; or
            ``"random"``. With the last two the order changes from sweep to sweep, so ``rate`` describes only a single
            sweep.
        key: The random key of ``order="random"``.
        space: As for ``Algorithm``. With either numerical rule, a block that it bounds is minimized within it.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> def folium(p):
        ...     return p["x"] ** 3 + p["y"] ** 3 - 3 * p["x"] * p["y"]
        >>> algorithm = jaxmm.blocks(folium, {"x": lambda p: jnp.sqrt(p["y"]), "y": None})
        >>> print(f"{jaxmm.rate(algorithm, jaxmm.solve(algorithm, {'x': 2.0, 'y': 2.0})):.3f}")
        0.250
    """
    if not isinstance(updates, Mapping) or not updates:
        raise ValueError("updates must be a dict with a rule for at least one block")
    if indices is not None and indices.keys() != updates.keys():
        raise ValueError(f"indices has keys {list(indices)}; it must have those of updates, {list(updates)}")
    check_order(order, key)
    rules = dict(updates)
    numerical = [_is_numerical(rule, f"updates[{name!r}]") for name, rule in rules.items()]
    parts = as_blocks(list(rules) if indices is None else [indices[name] for name in rules], indices is not None)

    def space_of(block: Block, x: PyTree, space: PyTree) -> PyTree:
        if is_unbounded(space):
            return None
        if block.in_vector:
            raise ValueError("a numerical rule keeps to a space only if each block is a part of x; do not use indices")
        return block.get(broadcast(space, x))

    def improve(name: Hashable, block: Block, space: PyTree, args: tuple[Any, ...], x: PyTree) -> PyTree:
        rule = rules[name]
        old = block.get(x)
        if isinstance(rule, Algorithm):
            new = rule.update(old, x, *args)
        elif callable(rule):
            new = rule(x, *args)
        else:
            new = _numerically(rule, lambda value: f(block.put(x, value), *args), old, space_of(block, x, space))
        return block.put(x, shaped_like(new, old, f"updates[{name!r}]"))

    def update(space: PyTree, x: PyTree, *args: Any) -> PyTree:
        x = jax.tree.map(jnp.asarray, Frozen.of(x)).value
        moves = [functools.partial(improve, name, block, space, args) for name, block in zip(rules, parts, strict=True)]
        if (visits := fixed_order(order, len(moves))) is not None:
            return functools.reduce(lambda z, k: moves[k](z), visits, x)
        return sweep(lambda k, z: control.switch(k, moves, z), len(moves), order, key, lambda z: f(z, *args), x)

    def step_left_in(rule: Rule, block: Block, space: PyTree, x: PyTree, *args: Any) -> Array:
        if isinstance(rule, Algorithm) and isinstance(rule.update, InnerSolve):
            return rule.update.step_left(block.get(x), x, *args)
        given = (lambda value: f(block.put(x, value), *args), block.get(x))
        return step_left(*given) if is_unbounded(own := space_of(block, x, space)) else descent_left(*given, own)

    def within(space: PyTree) -> Map:
        inner = [
            functools.partial(step_left_in, rule, block, space)
            for rule, block, is_numerical in zip(rules.values(), parts, numerical, strict=True)
            if is_numerical or (isinstance(rule, Algorithm) and isinstance(rule.update, InnerSolve))
        ]
        return combined(lambda x, *args: update(space, x, *args), inner)

    return Algorithm(f, in_any_space(within), project=unconstrained if all(numerical) else None, space=space)


def coordinates(
    f: Objective,
    update: Map | str | None = None,
    *,
    order: str = "cyclic",
    key: Array | None = None,
    space: PyTree = None,
) -> Algorithm:
    """Return coordinate descent over the flattened ``x``. Its compile time does not grow with the size of ``x``.

    ``update(x, i, *args)`` gives the new value of coordinate ``i``; ``None`` minimizes numerically and
    ``"newton"`` takes one safeguarded Newton step. ``order`` and ``key`` are as for ``blocks``.
    In a ``space`` of real, positive or boxed arrays, either numerical rule minimizes within each coordinate's bounds.
    """
    check_order(order, key)
    numerical = _is_numerical(update, "update")

    def one_sweep(space: PyTree, x: PyTree, *args: Any) -> PyTree:
        start, unravel = ravel(x)
        bounds = None if is_unbounded(space) else product_for(space, x).bounds(start)

        def move(i: Array, z: Array) -> Array:
            if callable(update):
                return z.at[i].set(shaped_like(update(unravel(z), i, *args), z[i], "update"))
            interval = bounds and spaces.box(bounds[0][i], bounds[1][i])
            return z.at[i].set(_numerically(update, lambda t: f(unravel(z.at[i].set(t)), *args), z[i], interval))

        return unravel(sweep(move, start.size, order, key, lambda z: f(unravel(z), *args), start))

    def within(space: PyTree) -> Map:
        for own in jax.tree.leaves(space):
            if not own.is_entrywise:
                raise ValueError(
                    f"no coordinate can move alone in {own}; use jaxmm.blocks, whose numerical rules move whole arrays"
                )
        # A search in one variable is never stuck: there a kink that stops descent is a minimum.
        return InnerSolve(functools.partial(one_sweep, space), lambda x, *_: jnp.zeros((), tree.dtype(ravel(x)[0])))

    if numerical:
        return Algorithm(f, in_any_space(within), project=unconstrained, space=space)
    return Algorithm(f, lambda x, *args: one_sweep(None, x, *args), space=space)
