"""A user's box, as its two corners."""

import jax
import jax.numpy as jnp

from jaxmm._data.checks import Checks
from jaxmm._data.inputs import as_array
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree


def as_box(lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    """Convert two pytrees whose arrays broadcast against each other. A list of numbers is an array."""

    def is_array(node: object) -> bool:
        return isinstance(node, list) and all(type(item) in (int, float) or is_array(item) for item in node)

    lower = jax.tree.map(lambda a: as_array(a, "lower"), lower, is_leaf=is_array)
    upper = jax.tree.map(lambda a: as_array(a, "upper"), upper, is_leaf=is_array)
    shapes = [jax.tree.map(jnp.shape, corner) for corner in (lower, upper)]
    mismatch = ValueError(f"lower and upper have shapes {shapes[0]} and {shapes[1]}; they must match")
    if not tree.same_structure(lower, upper):
        raise mismatch
    try:
        both = jax.tree.map(lambda a, b: jnp.stack(jnp.broadcast_arrays(a, b)), lower, upper)
    except ValueError:
        raise mismatch from None
    return jax.tree.map(lambda pair: pair[0], both), jax.tree.map(lambda pair: pair[1], both)


def check_box(checks: Checks, lower: PyTree, upper: PyTree) -> None:
    for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        message = "lower{at} is {low} and upper{at} is {high}; lower must not exceed upper"
        checks.reject(~(low <= high), message, low=low, high=high)
