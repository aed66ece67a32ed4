"""Ctrl-C under asyncio.

There the signal raises nothing. It cancels the main task, which would not notice before its next ``await``.
"""

import asyncio
import threading


class _Interrupted(KeyboardInterrupt, asyncio.CancelledError):
    """What Ctrl-C raises elsewhere, and what asyncio expects of a cancelled task."""


class _Seen(threading.local):
    cancellations = 0


_SEEN = _Seen()


def _cancellations() -> int:
    try:
        return sum(task.cancelling() for task in asyncio.all_tasks())
    except RuntimeError:  # no event loop is running
        return 0


def begin() -> None:
    """Note the start of an untraced call. Until it returns no task runs, so only a signal can cancel one."""
    _SEEN.cancellations = _cancellations()


def poll() -> None:
    """End the call if a task has been cancelled since it began."""
    if _cancellations() > _SEEN.cancellations:
        raise _Interrupted
