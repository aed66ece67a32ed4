"""Compiled programs on disk, so that a later process need not even trace them.

The store is only a cache. Whatever goes wrong with it costs a compilation, and nothing else.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import sys
import tempfile
import types
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs

from jaxmm._runtime import platforms, xla

_MOST_BYTES = 2**29
_SUFFIX = ".program"
_DIGEST_BYTES = hashlib.sha256().digest_size
_OTHERS_MAY_WRITE = 0o022
_OWN_PACKAGES = ("jaxmm", "jax", "jaxlib", "numpy", "builtins", "collections", "copyreg", "functools")


class _Pickler(pickle.Pickler):
    """Refuses arrays, and any code but that of this package and JAX."""

    def reducer_override(self, value: Any) -> Any:
        is_code = isinstance(value, type | types.FunctionType | types.BuiltinFunctionType)
        is_foreign = is_code and (value.__module__ or "").partition(".")[0] not in _OWN_PACKAGES
        if is_foreign or isinstance(value, np.ndarray | jax.Array):
            raise pickle.PicklingError("a user's function or data")
        return NotImplemented


def _pickled(value: Any, canonical: bool = False) -> bytes:
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.fast = canonical  # equal values then give equal bytes, whether or not their parts are one object
    pickler.dump(value)
    return file.getvalue()


def _processor() -> Any:
    """Code is compiled for the instructions that this processor has."""
    with contextlib.suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        return [line for line in first if line.startswith(("model", "flags", "Features", "CPU part"))]
    return platform.node(), platform.processor()


@functools.cache
def _installation() -> bytes:
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    digest.update(repr((xla.versions(), sys.version, platform.machine(), _processor())).encode())
    return digest.digest()


def _is_private(status: os.stat_result) -> bool:
    """To load a program is to run its code. Windows has no such modes, and there a user's folder is private."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & _OTHERS_MAY_WRITE)


def _folder() -> Path | None:
    chosen = os.environ.get("JAXMM_CACHE_DIR")
    if chosen == "":
        return None
    folder = platformdirs.user_cache_path("jaxmm") if chosen is None else Path(chosen).expanduser()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def place(description: Any) -> Path | None:
    """Return the file for the program that is so described, under the present settings; or None if it gets none."""
    with contextlib.suppress(Exception):
        key = _pickled(description, canonical=True)
        if folder := _folder():
            settings = (sorted(jax.config.values.items()), xla.flags(), platforms.cores())
            return folder / (hashlib.sha256(key + _installation() + repr(settings).encode()).hexdigest() + _SUFFIX)
    return None


def load(path: Path) -> Any:
    """Return what was saved, or None."""
    with contextlib.suppress(Exception), path.open("rb") as file:
        digest = file.read(_DIGEST_BYTES)
        content = file.read()
        if _is_private(os.fstat(file.fileno())) and digest == hashlib.sha256(content).digest():
            with contextlib.suppress(OSError):
                os.utime(path)
            return pickle.loads(content)
    return None


def save(path: Path, value: Any) -> None:
    """Another process sees the whole file, or none."""
    with contextlib.suppress(Exception):
        content = _pickled(value)
        descriptor, unfinished = tempfile.mkstemp(_SUFFIX, dir=path.parent)
        try:
            with os.fdopen(descriptor, "wb") as file:
                file.write(hashlib.sha256(content).digest() + content)
            os.replace(unfinished, path)
        finally:
            Path(unfinished).unlink(missing_ok=True)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    """Keep the programs that were used last."""
    files = [(path.stat(), path) for path in folder.glob("*" + _SUFFIX)]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
