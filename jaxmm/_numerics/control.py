"""JAX's loops, for carries that start alike on all devices of a ``shard_map`` and then come to differ."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def while_loop(going: Callable[[T], Any], body: Callable[[T], T], start: T) -> T:
    return jax.lax.while_loop(going, body, start)
