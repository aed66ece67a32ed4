"""Bounds on every node of a graph."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._intervals.arithmetic import Interval, select
from jaxmm._intervals.graph import Node, ancestors, variable
from jaxmm._intervals.idioms import Idioms
from jaxmm._intervals.rules import COMPARISONS, STEPS, bounds_of, leaves_domain


class Enclosure:
    """The bounds hold wherever a value is a number. It is noted too which nodes may hold a NaN somewhere."""

    def __init__(self, results: Sequence[Any], given: Mapping[Node, Interval]):
        self.nodes = ancestors(results, list(given))
        self._bounds = dict(given)
        self._undefined: dict[Node, Array] = {}
        for node in self.nodes:
            self._add(node)

    def __getitem__(self, item: Any) -> Interval:
        return self._bounds[item] if isinstance(item, Node) else Interval.of(item)

    def may_be_undefined(self, item: Any) -> Array:
        return self._undefined.get(item, jnp.asarray(False)) if isinstance(item, Node) else jnp.isnan(item).any()

    def _add(self, node: Node) -> None:
        inputs = [self[item] for item in node.inputs]
        found = bounds_of(node, *inputs)
        own = leaves_domain(node, *inputs)
        doubts = [
            self._doubt(node, k)
            for k, item in enumerate(node.inputs)
            if isinstance(item, Node) and item in self._undefined
        ]
        doubts += [] if own is None else [own.any()]
        if doubts and node.name in (*COMPARISONS, "is_finite"):
            with_nan = jnp.asarray(node.name == "ne")
            found = select(jnp.stack(doubts).any(), Interval(found.low & with_nan, found.high | with_nan), found)
        elif doubts:
            self._undefined[node] = jnp.stack(doubts).any()
        self._bounds[node] = found

    def _doubt(self, node: Node, position: int) -> Array:
        """A case that is never chosen passes on no NaN."""
        doubt = self._undefined[node.inputs[position]]
        if node.name != "select_n" or position == 0:
            return doubt
        which = Interval(*(end.astype(jnp.int32) for end in self[node.inputs[0]]))
        return doubt & which.holds(position - 1).any()

    def has_kink(self, node: Node) -> Array | None:
        """Tell whether the operation may have a kink or a jump within the bounds; ``None`` if it never has."""
        inputs = [self[item] for item in node.inputs]
        if node.name in STEPS or not jnp.issubdtype(node.value.dtype, jnp.floating):
            return jnp.any(self[node].low != self[node].high)
        if node.name == "abs":
            return inputs[0].holds(0).any()
        if node.name in ("max", "min"):
            return jnp.any((inputs[0].low <= inputs[1].high) & (inputs[1].low <= inputs[0].high))
        uneven = ("clamp", "reduce_max", "reduce_min", "cummax", "cummin", "sort")
        return jnp.asarray(True) if node.name in uneven else None


def enclosed(fn: Callable[..., Any], *boxes: Interval) -> tuple[Any, Enclosure]:
    """Return the results of ``fn``, as nodes or constants in their pytree, and the bounds for these arguments."""
    variables = [variable(box.low) for box in boxes]
    results = Idioms().call(fn, *variables)
    return results, Enclosure(jax.tree.leaves(results), dict(zip(variables, boxes, strict=True)))
