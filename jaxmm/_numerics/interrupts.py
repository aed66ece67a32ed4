"""Ending a compiled loop at Ctrl-C.

Python runs its signal handlers only once a compiled call has returned, and a loop cannot ask the host without a
callback. On a CPU, though, a program reads its arguments where they lie. So an untraced call is given a flag as an
argument, which its loops read in each pass, and a thread that Python wakes at the signal sets that flag's memory.
The call then returns, and ``KeyboardInterrupt`` is raised before anyone sees the result.
"""

import contextlib
import ctypes
import functools
import os
import signal
import socket
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmm._numerics.compiler import trace_state

# A loop reads another byte in each pass, or the compiler would read one just once, before the loop.
_BYTES = 64


def _blank() -> Array:
    return jax.block_until_ready(jax.device_put(np.zeros(_BYTES, np.int8), may_alias=False))


class _Watcher:
    """The flag of the main thread's calls, and the thread that sets it."""

    def __init__(self) -> None:
        self.flag = _blank()
        self.receiver, self.sender = socket.socketpair()
        self.sender.setblocking(False)
        self.lock = threading.Lock()
        self.armed = False
        self.displaced = -1  # the descriptor that Python woke before, such as an event loop's
        threading.Thread(target=self._listen, name="jaxmm interrupts", daemon=True).start()

    def _listen(self) -> None:
        while numbers := self.receiver.recv(_BYTES):
            with self.lock:
                if self.armed and signal.SIGINT in numbers:
                    ctypes.memset(self.flag.unsafe_buffer_pointer(), 1, _BYTES)
            if self.displaced >= 0:
                with contextlib.suppress(OSError):
                    os.write(self.displaced, numbers)


@functools.cache
def _watcher(process: int) -> _Watcher:
    return _Watcher()


@contextlib.contextmanager
def watching() -> Iterator[Array | None]:
    """Yield the flag for an untraced call, which must have finished when the block ends.

    There is none on an accelerator, whose memory the host cannot write, or with several devices, which could see it
    at different passes. Where Ctrl-C would not raise ``KeyboardInterrupt``, the flag is never set.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        yield None
        return
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield _blank()
        return
    watcher = _watcher(os.getpid())
    if watcher.armed:  # a call made while another is being traced
        yield watcher.flag
        return
    if watcher.flag.is_deleted():  # along with all other live arrays
        watcher.flag = _blank()
    address = watcher.flag.unsafe_buffer_pointer()
    try:
        watcher.armed = True
        watcher.displaced = signal.set_wakeup_fd(watcher.sender.fileno(), warn_on_full_buffer=False)
        yield watcher.flag
    finally:
        signal.set_wakeup_fd(watcher.displaced)
        with watcher.lock:
            watcher.armed = False
            interrupted = ctypes.string_at(address, 1) != b"\0"
            ctypes.memset(address, 0, _BYTES)
    if interrupted:  # something swallowed the exception, and the result is that of a run cut short
        raise KeyboardInterrupt


class _Traced(threading.local):
    flag: Array | None = None
    state: Any = None


_TRACED = _Traced()


@contextlib.contextmanager
def offering(flag: Array | None) -> Iterator[None]:
    """Make a program's flag argument known to the code that it is traced from."""
    before = (_TRACED.flag, _TRACED.state)
    _TRACED.flag = flag
    _TRACED.state = trace_state()
    try:
        yield
    finally:
        _TRACED.flag, _TRACED.state = before


def offered() -> Array | None:
    """Return the flag on offer. Inside a further transformation there is none: its cache would keep the tracer."""
    return _TRACED.flag if _TRACED.state is not None and _TRACED.state == trace_state() else None


def is_set(flag: Array | None, count: Array) -> Array:
    """Read the flag in pass number ``count``."""
    if flag is None:
        return jax.numpy.asarray(False)
    return jax.lax.dynamic_index_in_dim(flag, count & (_BYTES - 1), keepdims=False, allow_negative_indices=False) != 0
