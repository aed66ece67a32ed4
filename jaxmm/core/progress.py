"""Progress bars. That of a solve is the only host callback in the library."""

import contextlib
import threading
from collections.abc import Callable, Iterator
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


@contextlib.contextmanager
def counter(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts the finished members of a batch."""
    from tqdm.auto import tqdm

    with tqdm(total=total, desc="jaxmm", unit=" problems", disable=not shown) as bar:
        yield bar.update
