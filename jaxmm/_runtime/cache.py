"""Keeping compiled programs: no longer than what they were traced from, and no more than a process can hold."""

import dataclasses
import functools
import gc
import weakref
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmm._runtime.alerts import warn
from jaxmm._runtime.fingerprints import Fingerprints, held_by
from jaxmm._runtime.leaves import Frozen

T = TypeVar("T")

# Each compiled kernel takes memory mappings, and XLA aborts when Linux refuses a process more than 65,530.
_MAPPINGS = Path("/proc/self/maps")
_MOST_MAPPINGS = 15_000
_MOST_PROGRAMS = 256  # which also bounds the memory, and holds on any system
_LEAST_PROGRAMS = 8  # are kept even if the mappings are somebody else's
_MOST_PINNED = 32


@dataclasses.dataclass
class _Entry:
    program: Any
    watchers: list[weakref.ref]
    mutable: list[int]  # the addresses of the objects that it was traced from, of those that others can equal
    returned: list[int] = dataclasses.field(default_factory=list)  # the positions of those that its result holds
    is_pinned: bool = False  # it holds a user's object itself, which therefore never dies


_ENTRIES: dict[Hashable, _Entry] = {}  # from the least recently used to the most


def run(key: Hashable, structure: Any, statics: Any, make: Callable[[], T], call: Callable[[T], Frozen]) -> Frozen:
    """Call the program for this ``key``, pytree ``structure`` and ``statics``, after making it if there is none."""
    prints = Fingerprints()
    nodes = prints.of(held_by(structure))
    key_holds_objects = bool(prints.owners)
    key = (key, structure, nodes, prints.of(statics))
    mutable = list(map(id, prints.mutable))
    entry = _ENTRIES.pop(key, None)
    # A result must hold this call's objects, and not equal ones that may change later.
    if entry is not None and all(entry.mutable[k] == mutable[k] for k in entry.returned):
        _ENTRIES[key] = entry
        return call(entry.program)

    _refresh_casts(prints.mutable)
    watchers = [weakref.ref(owner, functools.partial(_ENTRIES.pop, key)) for owner in prints.owners]
    entry = _Entry(make(), watchers, mutable)
    result = call(entry.program)
    returned = Fingerprints()
    returned.of((result.statics, held_by(result.structure)))
    held = set(map(id, returned.owners + returned.mutable))
    entry.returned = [k for k, address in enumerate(mutable) if address in held]
    entry.is_pinned = key_holds_objects or not held.isdisjoint(map(id, prints.owners))
    _ENTRIES[key] = entry
    _trim()
    return result


def _drop(unwanted: Callable[[_Entry], bool], but_latest: int = 0) -> None:
    keys = [key for key, entry in _ENTRIES.copy().items() if unwanted(entry)]
    for key in keys[: max(len(keys) - but_latest, 0)]:
        _ENTRIES.pop(key, None)


def _mappings() -> int:
    try:
        return _MAPPINGS.read_bytes().count(b"\n")
    except OSError:
        return 0


def _trim() -> None:
    _drop(lambda entry: entry.is_pinned, but_latest=_MOST_PINNED)
    _drop(lambda _: True, but_latest=_MOST_PROGRAMS)
    while len(_ENTRIES) > _LEAST_PROGRAMS and _mappings() > _MOST_MAPPINGS:
        _drop(lambda _: True, but_latest=max(len(_ENTRIES) * 7 // 8, _LEAST_PROGRAMS))
        gc.collect()  # JAX's objects refer to each other


def _has_stale_cast(value: Any) -> bool:
    if type(value) is not np.ndarray or value.dtype.kind not in "iufc" or value.ndim == 0:
        return False
    narrow = jax.dtypes.canonicalize_dtype(value.dtype)
    if narrow == value.dtype:
        return False
    (cast,) = jax.make_jaxpr(lambda: jax.lax.neg(value))().consts
    with np.errstate(over="ignore"):
        return not np.array_equal(cast, value.astype(narrow), equal_nan=True)


def _refresh_casts(objects: list[Any]) -> None:
    """With x64 off, JAX reuses its cast of a 64-bit array that has changed, while any program holds the cast."""
    if not (stale := list(filter(_has_stale_cast, objects))):
        return
    addresses = set(map(id, stale))
    _drop(lambda entry: not addresses.isdisjoint(entry.mutable))
    gc.collect()
    if any(map(_has_stale_cast, stale)):
        warn(
            "a 64-bit array inside an argument was changed in place, but JAX still holds its old cast to 32 bits, so "
            "the change goes unseen; assign a new array instead",
            UserWarning,
        )
