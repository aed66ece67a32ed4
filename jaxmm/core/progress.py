"""The progress bar, the only host callback in the library."""

import threading
from typing import Any

import jax
from jax import Array

_lock = threading.Lock()
_bars: list[Any] = []  # at most one, shared by the members of a batch


def _draw(steps: Array, value: Array) -> None:
    from tqdm.auto import tqdm  # slow to import, and seldom needed

    with _lock:
        if not _bars:
            _bars.append(tqdm(desc="jaxmm", unit=" steps"))
        _bars[0].set_postfix_str(f"objective={float(value):.10g}", refresh=False)
        _bars[0].update(max(int(steps) - _bars[0].n, 0))


def _close(steps: Array) -> None:
    with _lock:
        if _bars:
            _bars.pop().close()


def show(steps: Array, value: Array) -> None:
    jax.debug.callback(_draw, steps, value)


def finish(steps: Array) -> None:
    """Close the bar. Depending on ``steps`` is what makes this wait for the loop."""
    jax.debug.callback(_close, steps)
