"""What is known, while code is being traced, of the call that will run it."""

import enum
import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from jaxmm._runtime.xla import trace_state

T = TypeVar("T")


class Target(enum.Enum):
    """What the code being traced is known to become."""

    UNKNOWN = enum.auto()  # part of the caller's own program
    CPU = enum.auto()  # an untraced call on a CPU
    IN_TURN = enum.auto()  # a member of an untraced batch on a CPU
    TOGETHER = enum.auto()  # a member of a batch that is vectorized


# JAX keys its own caches by this, so code that was traced for one target is never reused for another.
target = jax.make_user_context(default_value=Target.UNKNOWN)


def is_for_cpu() -> bool:
    return target.value in (Target.CPU, Target.IN_TURN)


def in_new_thread(fn: Callable[[], T]) -> T:
    """Call ``fn`` outside any transformation that this thread is in the middle of."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(fn).result()


@functools.cache
def _outermost_state() -> object:
    return in_new_thread(trace_state)


def is_outermost() -> bool:
    """Is no transformation under way?"""
    return trace_state() == _outermost_state()


class _Direct(threading.local):
    state: Any = None
    can_pause = False


_DIRECT = _Direct()


def directly(fn: Callable[..., T], *args: Any, can_pause: bool) -> T:
    """Call ``fn`` in a trace that will be run as it is, with no derivative taken and no axis mapped."""
    before = (_DIRECT.state, _DIRECT.can_pause)
    try:
        _DIRECT.state, _DIRECT.can_pause = trace_state(), can_pause
        return fn(*args)
    finally:
        _DIRECT.state, _DIRECT.can_pause = before


def is_direct() -> bool:
    """Does no transformation, loop or branch lie between this code and an untraced call?"""
    return _DIRECT.state is not None and _DIRECT.state == trace_state()


def can_pause() -> bool:
    """May the program return to the host here? One that runs the members of a batch may not."""
    return _DIRECT.can_pause and is_direct()
