"""Progress bars. The host draws them between slices; a traced run has to call it back in each pass."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array

_PATIENCE = 3  # seconds
_COMPILING = "jaxmm: compiling"

_lock = threading.Lock()
_bars: list[Any] = []  # of traced runs: at most one, shared by the members of a batch


def _bar(**settings: Any) -> Any:
    from tqdm.auto import tqdm  # slow to import, and seldom needed

    return tqdm(desc="jaxmm", **settings)


def _draw(bar: Any, steps: Array, value: Array) -> None:
    bar.set_postfix_str(f"objective={float(value):.10g}", refresh=False)
    bar.update(max(int(steps) - bar.n, 0))


@contextlib.contextmanager
def steps(shown: bool) -> Iterator[Callable[..., None]]:
    """Yield a function that is given the steps and the objective of a run so far."""
    if not shown:
        yield lambda: None
        return
    with _bar(unit=" steps") as bar:
        yield lambda steps, value: _draw(bar, steps, value)


@contextlib.contextmanager
def members(total: int, shown: bool) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts the finished members of a batch."""
    if not shown:
        yield lambda _: None
        return
    with _bar(total=total, unit=" problems") as bar:
        yield bar.update


def _draw_shared(steps: Array, value: Array) -> None:
    with _lock:
        if not _bars:
            _bars.append(_bar(unit=" steps"))
        _draw(_bars[0], steps, value)


def _close_shared(steps: Array) -> None:
    with _lock:
        if _bars:
            _bars.pop().close()


def call_back(steps: Array, value: Array) -> None:
    jax.debug.callback(_draw_shared, steps, value)


def call_back_at_end(steps: Array) -> None:
    """Close the bar. Depending on ``steps`` is what makes this wait for the loop."""
    jax.debug.callback(_close_shared, steps)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """On a terminal, say so if the block takes long."""
    if not getattr(sys.stderr, "isatty", bool)():
        yield
        return
    timer = threading.Timer(_PATIENCE, print, [_COMPILING], {"end": "\r", "file": sys.stderr, "flush": True})
    timer.start()
    try:
        yield
    finally:
        has_spoken = timer.finished.is_set()
        timer.cancel()
        if has_spoken:
            print(" " * len(_COMPILING), end="\r", file=sys.stderr, flush=True)
