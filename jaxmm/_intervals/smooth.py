"""A graph in which each operation is linear, a product of two arrays, or a scalar function applied to each entry."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._intervals.graph import Node, ancestors, operation
from jaxmm._intervals.idioms import Idioms
from jaxmm._intervals.rules import ADDITIVE, MONOTONE, MOVES, PRODUCTS, REGISTERED, RULES, STEPS, SUMS, bounds_of

_CURVED = (*MONOTONE, *"abs square integer_pow pow sin cos tan cosh lgamma digamma polygamma max min".split())  # noqa: SIM905


def is_entrywise(node: Node) -> bool:
    registered = node.name in REGISTERED and len(node.inputs) == 1 and node.inputs[0].shape == node.shape
    return registered or node.name in (*ADDITIVE, *_CURVED, "mul", "div")


def is_linear(node: Node) -> bool:
    """Linear in its parents together, but for a constant."""
    if node.name in ("mul", *PRODUCTS):
        return len(node.parents) == 1
    return node.name in (*ADDITIVE, *MOVES, *SUMS) or (node.name == "div" and not isinstance(node.inputs[1], Node))


class Smooth(Idioms):
    """What takes few values, such as a comparison, is held at the one that it has, and is listed in ``gates``.

    The graph equals the function for as long as no gate changes. ``roots`` maps each entrywise node to the one array
    of which it is a scalar function, if there is one.
    """

    def __init__(self) -> None:
        self.gates: list[Node] = []
        self.roots: dict[Node, Node] = {}

    def root_of(self, node: Node) -> Node:
        return self.roots.get(node, node)

    def logsumexp(self, terms: Node, axes: tuple[int, ...]) -> Any:
        """About the softmax's mean, the sum of exponentials has the curvature of logsumexp itself."""
        level = jax.nn.logsumexp(terms.value, axes, keepdims=True)
        logs = terms.value - level
        shares = jnp.exp(logs)

        def about_mean(x: Array, centre: Array, level: Array, logs: Array, shares: Array) -> Array:
            mean = jnp.sum(shares * (x - centre), axes, keepdims=True)
            return level + mean + jnp.log(jnp.sum(jnp.exp(x - centre - mean + logs), axes, keepdims=True))

        return self.call(about_mean, terms, terms.value, level, logs, shares)

    def xlogy(self, x: Any, y: Any) -> Any:
        """For positive y the switch changes nothing, and a factor that varies must be able to pass it."""
        return self.call(lambda x, y: x * jnp.log(y), x, y) if isinstance(x, Node) else None

    def rewritten(self, node: Node) -> Any:
        found = super().rewritten(node)
        return self._simplified(node) if found is node else found

    def settled(self, result: Any) -> Any:
        """Return the graph of a result with its gates held. Until then they stay in it, for the idioms to see."""
        new: dict[Node, Any] = {}
        for node in ancestors([result]):
            inputs = [new[item] if isinstance(item, Node) else item for item in node.inputs]
            new[node] = self._placed(node, inputs) if inputs else node
        return new[result] if isinstance(result, Node) else result

    def _simplified(self, node: Node) -> Any:
        first, *_ = inputs = node.inputs
        if node.name == "clamp":
            return self.call(lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high), *inputs)
        if node.name == "logaddexp":
            return self.call(jnp.add, inputs[1], self.softplus(self.call(jnp.subtract, *inputs)))
        if node.name == "pow" and len(node.parents) == 2:
            return self.call(lambda base, exponent: jnp.exp(exponent * jnp.log(base)), first, inputs[1])
        return node

    def _placed(self, old: Node, inputs: list[Any]) -> Any:
        node = operation(old.name, old.apply, *inputs, params=old.params)
        if not isinstance(node, Node):
            return node
        if node.name in STEPS or not jnp.issubdtype(node.value.dtype, jnp.floating):
            self.gates.append(node)
            return node.value
        if node.name == "stop_gradient" or not (is_entrywise(node) or is_linear(node) or node.name in PRODUCTS):
            if node.name not in RULES:
                bounds_of(node)  # which names the primitive
            raise NotImplementedError(
                f"no quadratic bound is derived through the primitive {node.name!r}; write f without it"
            )
        if not is_entrywise(node):
            return node
        node.inputs = tuple(self._spread(item, node.shape) for item in node.inputs)
        if node.name == "div" and isinstance(node.inputs[1], Node):
            inverse = self._entrywise("integer_pow", lambda x: jax.lax.integer_pow(x, -1), node.inputs[1], y=-1)
            return self._entrywise("mul", jnp.multiply, node.inputs[0], inverse)
        if node.name in ("max", "min") and len(set(map(self.root_of, node.parents))) > 1:
            difference = self._entrywise("sub", jnp.subtract, *node.inputs)
            excess = self._entrywise(node.name, node.apply, difference, jnp.zeros((), node.value.dtype))
            return self._entrywise("add", jnp.add, node.inputs[1], excess)
        return self._rooted(node)

    def _entrywise(self, name: str, apply: Any, *inputs: Any, **params: Any) -> Node:
        return self._rooted(operation(name, apply, *inputs, params=params))

    def _rooted(self, node: Node) -> Node:
        roots = set(map(self.root_of, node.parents))
        if len(roots) == 1:
            self.roots[node] = roots.pop()
        return node

    def _spread(self, item: Any, shape: tuple[int, ...]) -> Any:
        if not isinstance(item, Node) or item.shape == shape:
            return item
        return operation("broadcast_in_dim", functools.partial(jnp.broadcast_to, shape=shape), item)
