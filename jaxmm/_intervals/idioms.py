"""Recognizing functions that JAX spells in several operations. Bounded one by one, those would lose their sense."""

import math
from collections.abc import Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._intervals.graph import Builder, Node, operation

# Functions with a custom derivative, by their name and the end of their file's.
_LIBRARY = {
    ("logaddexp", "lax/other.py"): "logaddexp",
    ("log_ndtr", "scipy/special.py"): "log_ndtr",
    ("_log_ndtr", "lax/erf.py"): "log_ndtr",
    ("_ndtr", "lax/erf.py"): "ndtr",
    ("exp_neg_sq", "lax/erf.py"): "bell",
    ("exp_neg_half_sq", "lax/erf.py"): "normal bell",
    ("xlogy", "scipy/special.py"): "xlogy",
    ("softplus", "_linalg/special.py"): "softplus",
}
# Recent versions of JAX get the last bits of these right by means that have no bounds, such as masking bits.
_PLAIN_FORMULAS = {
    "ndtr": lambda x: jax.lax.erfc(x * -math.sqrt(0.5)) / 2,
    "bell": lambda x: jnp.exp(-jax.lax.square(x)),
    "normal bell": lambda x: jnp.exp(-jax.lax.square(x) / 2),
}
_VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "stop_gradient")


def _is(item: Any, name: str) -> TypeGuard[Node]:
    return isinstance(item, Node) and item.name == name


def _is_number(item: Any, number: float) -> bool:
    return not isinstance(item, Node | jax.core.Tracer) and np.ndim(item) == 0 and math.isclose(float(item), number)


def _beside(node: Any, name: str, number: float) -> Any:
    """Return the other operand of this operation with this number, if the node is one."""
    if not _is(node, name):
        return None
    first, second = node.inputs
    return second if _is_number(first, number) else first if _is_number(second, number) else None


def _seen_through(item: Any) -> Any:
    """Go back past what only adds or drops axes of length 1."""
    while isinstance(item, Node) and item.name in _VIEWS:
        transposes = item.name == "reshape" and item.params.get("dimensions") is not None
        if transposes or item.inputs[0].value.size != item.value.size:
            break
        item = item.inputs[0]
    return item


def _shift_of(item: Any) -> Any:
    """Go back to the maximum that is taken off before an exponential, past the guards against infinity."""
    item = _seen_through(item)
    if _is(item, "select_n") and _is(item.inputs[0], "is_finite") and item.inputs[0].inputs[0] is item.inputs[2]:
        item = _seen_through(item.inputs[2])
    return _seen_through(_beside(item, "max", -math.inf) or item)


def _shifted_sum(item: Any) -> tuple[Node, tuple[int, ...], Node] | None:
    """If this is Σ exp(a - max a), return a, the axes and the maximum."""
    item = _seen_through(item)
    item = _seen_through(item.inputs[0]) if _is(item, "abs") else item
    if not (_is(item, "reduce_sum") and _is(item.inputs[0], "exp") and _is(item.inputs[0].inputs[0], "sub")):
        return None
    terms, shift = item.inputs[0].inputs[0].inputs
    largest = _shift_of(shift)
    axes = tuple(item.params["axes"])
    if not (_is(largest, "reduce_max") and largest.inputs[0] is terms and tuple(largest.params["axes"]) == axes):
        return None
    return (terms, axes, largest) if shift.shape in ((), _kept(terms, axes)) else None


def _kept(terms: Node, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(1 if k in axes else size for k, size in enumerate(terms.shape))


def _logged_sum(item: Any) -> tuple[Node, tuple[int, ...], Node] | None:
    item = _seen_through(item)
    return _shifted_sum(item.inputs[0]) if _is(item, "log") else None


def _is_inner_square(node: Node) -> bool:
    (left, right), batch = node.params["dimension_numbers"]
    one_factor = node.inputs[0] is node.inputs[1] and node.inputs[0].value.dtype == node.value.dtype
    return one_factor and not batch[0] and left == right and len(left) == len(node.inputs[0].shape)


def _normal_tail(node: Node) -> Any:
    """Twice the normal distribution function comes as 1 + erf(b), erfc(|b|) or 2 - erfc(|b|); return b."""
    if len(node.inputs) != 3:
        return None
    _, outer, central = node.inputs
    error = _beside(central, "add", 1)
    if not (_is(error, "erf") and _is(outer, "select_n") and len(outer.inputs) == 3):
        return None
    b = error.inputs[0]
    side, below, above = outer.inputs
    tails = [below, above.inputs[1] if _is(above, "sub") and _is_number(above.inputs[0], 2) else None]
    are_tails = all(
        _is(tail, "erfc") and _is(tail.inputs[0], "abs") and tail.inputs[0].inputs[0] is b for tail in tails
    )
    return b if are_tails and _is(side, "gt") and side.inputs[0] is b and _is_number(side.inputs[1], 0) else None


def _product(x: Array, axes: Sequence[int]) -> Array:
    rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *np.delete(x.shape, axes))
    while len(rows) > 1:
        half = len(rows) // 2
        rows = jnp.concatenate([rows[:half] * rows[half : 2 * half], rows[2 * half :]])
    return rows[0]


class Idioms(Builder):
    def logsumexp(self, terms: Node, axes: tuple[int, ...]) -> Any:
        """The axes are kept."""
        return operation("logsumexp", lambda a: jax.nn.logsumexp(a, axes, keepdims=True), terms)

    def softplus(self, x: Any) -> Any:
        return self.rewritten(operation("softplus", jax.nn.softplus, x))

    def xlogy(self, x: Any, y: Any) -> Any:
        """``None`` keeps JAX's own spelling, with its switch at x = 0."""
        return None

    def known_function(self, equation: Any, operands: Sequence[Any]) -> Any:
        if equation.primitive.name != "custom_jvp_call" or len(equation.outvars) != 1:
            return None
        origin = equation.params["call_jaxpr"].jaxpr.debug_info
        file = (origin.func_filename or "").replace("\\", "/")
        name = next((own for (fn, end), own in _LIBRARY.items() if origin.func_name == fn and file.endswith(end)), None)
        if name == "logaddexp" and len(operands) == 2:
            zeros = [_is_number(item, 0) for item in operands]
            if any(zeros):
                return self.softplus(operands[zeros[0]])
            return self.rewritten(operation(name, jnp.logaddexp, *operands))
        if name in _PLAIN_FORMULAS and len(operands) == 1:
            return self.call(_PLAIN_FORMULAS[name], operands[0])
        if name == "xlogy" and len(operands) == 2:
            return self.xlogy(*operands)
        if name == "log_ndtr" and len(operands) == 1:
            return self.rewritten(operation(name, jax.scipy.special.log_ndtr, operands[0]))
        return self.softplus(operands[0]) if name == "softplus" else None

    def rewritten(self, node: Node) -> Any:
        name, inputs = node.name, node.inputs
        if name == "mul" and inputs[0] is inputs[1]:
            return self.call(jax.lax.square, inputs[0])
        if name == "dot_general" and _is_inner_square(node):
            return self.call(lambda x: jnp.sum(jax.lax.square(x)), inputs[0])
        if name == "one_minus_square":
            return self.call(lambda x: 1 - jax.lax.square(x), inputs[0])
        if name == "reduce_prod":
            return self.call(lambda x: _product(x, node.params["axes"]), inputs[0])
        if name == "select_n" and (b := _normal_tail(node)):
            return self.call(lambda b: jax.lax.erfc(-b), b)
        if name in ("log", "log1p"):
            return self._logarithm(node)
        return self._normalized(node) if name in ("add", "sub", "div") else node

    def _logarithm(self, node: Node) -> Any:
        [argument] = node.inputs
        excess = argument if node.name == "log1p" else _beside(argument, "add", 1)
        if _is(excess, "exp"):
            return self.softplus(excess.inputs[0])
        if node.name == "log" and _is(argument, "logistic"):
            return self.call(jax.lax.neg, self.softplus(self.call(jax.lax.neg, argument.inputs[0])))
        rest = argument.inputs[1] if _is(argument, "sub") and _is_number(argument.inputs[0], 1) else None
        if node.name == "log" and _is(rest, "logistic"):
            return self.call(jax.lax.neg, self.softplus(rest.inputs[0]))
        return node

    def _normalized(self, node: Node) -> Any:
        """Find logsumexp, and the log-softmax and softmax that take it off their terms."""
        first, second = node.inputs
        found = (
            _logged_sum(first) if node.name == "add" else (_logged_sum if node.name == "sub" else _shifted_sum)(second)
        )
        if found is None:
            return node
        terms, axes, largest = found
        if node.name == "add":
            if _shift_of(second) is not largest or node.value.size != largest.value.size:
                return node
            return self.call(lambda total: total.reshape(node.shape), self.logsumexp(terms, axes))
        shifted = first.inputs[0] if node.name == "div" and _is(first, "exp") else first if node.name == "sub" else None
        if not (_is(shifted, "sub") and shifted.inputs[0] is terms and _shift_of(shifted.inputs[1]) is largest):
            return node
        if {second.shape, shifted.inputs[1].shape} - {(), _kept(terms, axes)}:
            return node
        logs = self.call(jnp.subtract, terms, self.logsumexp(terms, axes))
        return logs if node.name == "sub" else self.call(jnp.exp, logs)
