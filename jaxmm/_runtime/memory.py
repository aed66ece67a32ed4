"""The host's memory: making room for large work, and refusing what cannot fit before the system kills the process."""

import contextlib
import ctypes
import re
import sys
from pathlib import Path

_WORTH_ASKING = 2**27  # bytes
_WORTH_ROOM = 2**22  # bytes; making room takes some milliseconds
_CGROUP = Path("/sys/fs/cgroup")


def _number(path: Path, label: str = "") -> float:
    """Return the first number after ``label`` in a file that Linux keeps, or infinity if there is none."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"^{label}\s*(\d+)( kB)?", path.read_text(), re.M):
            return int(found[1]) * (1024 if found[2] else 1)
    return float("inf")


def available() -> float:
    """Return the least of what the machine, the container and ``ulimit`` have left."""
    status = Path("/proc/self/status")
    limits = Path("/proc/self/limits")
    pairs = [
        (_number(_CGROUP / "memory.max"), _number(_CGROUP / "memory.stat", "anon")),
        (_number(_CGROUP / "memory/memory.limit_in_bytes"), _number(_CGROUP / "memory/memory.stat", "total_rss")),
        (_number(limits, "Max address space"), _number(status, "VmSize:")),
        (_number(limits, "Max data size"), _number(status, "VmData:")),
    ]
    meminfo = Path("/proc/meminfo")
    machine = _number(meminfo, "MemAvailable:") + _number(meminfo, "SwapFree:")
    return min(machine, *(limit - used for limit, used in pairs if used < float("inf")), float("inf"))


def require_memory(need: float, remedy: str) -> None:
    if need > _WORTH_ASKING and need > (left := available()):
        raise MemoryError(f"this needs {need / 1e9:.3g} GB of memory, and {left / 1e9:.3g} GB are free; {remedy}")


def make_room(need: int) -> None:
    """Return to the system what the compiler has freed. glibc would keep those 200 MB or so, beside the arrays."""
    if need > _WORTH_ROOM and sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
