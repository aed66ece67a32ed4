"""A JAX function as a flat graph of the operations that depend on its variables."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from jaxmm._runtime.tree import PyTree

# The primitives that only call a program, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "pjit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}


@dataclasses.dataclass(eq=False)
class Node:
    """The result of one operation. An input that is no node is a constant."""

    name: str
    inputs: tuple[Any, ...]
    apply: Callable[..., Array]
    params: Mapping[str, Any]
    value: Array  # where the graph was built

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def parents(self) -> list["Node"]:
        return [item for item in self.inputs if isinstance(item, Node)]

    def of_parents(self, *parents: Array) -> Array:
        """Apply the operation to other values of the inputs that are nodes."""
        given = iter(parents)
        return self.apply(*(next(given) if isinstance(item, Node) else item for item in self.inputs))


def value_of(item: Any) -> Any:
    return item.value if isinstance(item, Node) else item


def variable(value: Array) -> Node:
    return Node("variable", (), lambda: value, {}, value)


def operation(name: str, apply: Callable[..., Array], *inputs: Any, params: Mapping[str, Any] | None = None) -> Any:
    """Return the node, or just the value if all inputs are constants."""
    value = apply(*map(value_of, inputs))
    varies = any(isinstance(item, Node) for item in inputs)
    return Node(name, inputs, apply, params or {}, jnp.asarray(value)) if varies else value


def ancestors(results: Iterable[Any], until: Sequence[Node] = ()) -> list[Node]:
    """Return the nodes that the results rest on, each after its parents; not those of ``until`` or behind them."""
    ordered: list[Node] = []
    seen = set(until)
    waiting = [(node, False) for node in results if isinstance(node, Node)]
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            ordered.append(node)
        elif node not in seen:
            seen.add(node)
            waiting += [(node, True), *((parent, False) for parent in node.parents)]
    return ordered


def alike(nodes: Sequence[Node]) -> list[list[Node]]:
    """Group the nodes, given each after its parents, that do the same to the same inputs."""
    groups: dict[Any, list[Node]] = {}
    first: dict[Node, Node] = {}

    def key_of(item: Any) -> Any:
        if isinstance(item, Node):
            return first[item]
        return id(item) if isinstance(item, Array) or jnp.ndim(item) else float(item)

    for node in nodes:
        is_one_primitive = getattr(node.apply, "func", None) is _bound
        key = (node.name, repr(node.params), *map(key_of, node.inputs)) if is_one_primitive else node
        groups.setdefault(key, []).append(node)
        first[node] = groups[key][0]
    return list(groups.values())


def evaluate(results: Sequence[Any], given: Mapping[Node, Array]) -> list[Array]:
    """Return the results for other values of some nodes. Derivatives of this are the true ones."""
    values = dict(given)
    for node in ancestors(results, list(given)):
        values[node] = node.of_parents(*(values[parent] for parent in node.parents))
    return [values[item] if isinstance(item, Node) else item for item in results]


def _bound(equation: Any, *operands: Any) -> Any:
    found = equation.primitive.get_bind_params(equation.params)
    functions, params = found if isinstance(found, tuple) else ((), found)  # the form depends on the version of JAX
    return equation.primitive.bind(*functions, *operands, **params)


def _one_result(equation: Any, position: int, *operands: Any) -> Array:
    return _bound(equation, *operands)[position]


class Builder:
    """Reads traced programs into nodes, with nested calls inlined. Subclasses rewrite what they recognize."""

    def call(self, fn: Callable[..., PyTree], *operands: Any) -> PyTree:
        """Return ``fn`` of nodes and constants, with a node for each result that varies."""
        closed, shape = jax.make_jaxpr(fn, return_shape=True)(*map(value_of, operands))
        return jax.tree.unflatten(jax.tree.structure(shape), self._read(closed, operands))

    def rewritten(self, node: Node) -> Any:
        """Return what is to stand for a new node."""
        return node

    def known_function(self, equation: Any, operands: Sequence[Any]) -> Any:
        """Return what is to stand for a call, or ``None`` to look inside it."""
        return None

    def _read(self, program: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(program, "jaxpr", program)
        known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
        known |= dict(zip(jaxpr.invars, operands, strict=True))

        def look_up(atom: Any) -> Any:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, list(map(look_up, equation.invars)))
            known |= dict(zip(equation.outvars, results, strict=True))
        return list(map(look_up, jaxpr.outvars))

    def _results(self, equation: Any, operands: list[Any]) -> Sequence[Any]:
        name = equation.primitive.name
        several = equation.primitive.multiple_results
        if not any(isinstance(item, Node) for item in operands):
            result = _bound(equation, *operands)
            return result if several else [result]
        if name in _CALLS:
            found = self.known_function(equation, operands)
            return self._read(equation.params[_CALLS[name]], operands) if found is None else [found]
        if several:
            parts = [functools.partial(_one_result, equation, k) for k in range(len(equation.outvars))]
        else:
            parts = [(lambda x: x) if name == "stop_gradient" else functools.partial(_bound, equation)]  # type: ignore[list-item]
        return [self.rewritten(operation(name, part, *operands, params=equation.params)) for part in parts]
