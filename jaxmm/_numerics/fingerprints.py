"""Keys for the values that are compiled into a program.

A key changes when its value is changed in place, and does not keep alive what is known by its identity.
"""

import dataclasses
import enum
import functools
import hashlib
import pickle
import types
import weakref
from collections.abc import Hashable, Mapping, Set
from typing import Any

import jax
import numpy as np

_PLAIN = frozenset({type(None), bool, int, str, bytes})


class ByIdentity:
    """The base of immutable objects that stand for their own compiled programs, and equal only themselves."""


_CODE = (ByIdentity, type, types.FunctionType, types.ModuleType, enum.Enum, type(jax.jit(abs)), jax.Array)


@dataclasses.dataclass(frozen=True)
class _Identity:
    address: int
    kept: object = dataclasses.field(default=None, compare=False)  # so that nothing else gets the address


class Fingerprints:
    """Makes the parts of one key. The key is void once any of its ``owners`` is gone."""

    def __init__(self) -> None:
        self.owners: list[object] = []
        self._visited: dict[int, tuple[int, object]] = {}

    def of(self, value: Any) -> Hashable:
        kind: Any = type(value)
        if kind in _PLAIN:
            return kind, value
        if isinstance(value, _CODE):
            return self.identity(value)
        if isinstance(value, float | complex | np.generic):
            return kind, repr(value)  # NaN does not equal itself
        if id(value) in self._visited:
            return "again", self._visited[id(value)][0]
        if kind is not tuple:  # equal tuples may or may not be one object, and cannot close a cycle by themselves
            self._visited[id(value)] = (len(self._visited), value)
        return self.identity(kind), self._contents(value)

    def identity(self, value: Any) -> Hashable:
        """Key a function as ``jax.jit`` does: by what it is, whatever it reads from outside."""
        if isinstance(value, types.MethodType):
            return self.identity(value.__func__), self.identity(value.__self__)
        try:
            weakref.ref(value)
        except TypeError:
            return _Identity(id(value), value)
        self.owners.append(value)
        return id(value)

    def _contents(self, value: Any) -> Hashable:
        if isinstance(value, types.MethodType):
            return self.of((value.__func__, value.__self__))
        if isinstance(value, functools.partial):
            return self.of((value.func, value.args, value.keywords))
        if isinstance(value, np.ndarray) and value.dtype != object:
            cells = hashlib.blake2b(value.tobytes()).digest()
            return value.shape, value.dtype, cells, self.of(_attributes(value))
        if isinstance(value, Mapping):
            return self.of(tuple(value.items())), self.of(_attributes(value))
        if isinstance(value, tuple | list | Set):
            return tuple(map(self.of, value))
        if dataclasses.is_dataclass(value) or isinstance(value, types.SimpleNamespace):
            return self.of(_attributes(value))
        if type(value).__hash__ is object.__hash__:
            return self.identity(value), self.of(_attributes(value))
        try:
            return hash(value), value, self.of(_attributes(value))
        except TypeError:
            return _serialized(value) or self._by_attributes(value)

    def _by_attributes(self, value: Any) -> Hashable:
        if attributes := _attributes(value):
            return self.identity(value), self.of(attributes)
        raise TypeError(
            f"an argument of type {type(value).__name__} can change without notice, and would be compiled in; "
            "pass a pytree of arrays, or something hashable"
        )


def _attributes(value: Any) -> tuple[tuple[str, Any], ...]:
    state = object.__getstate__(value) if hasattr(value, "__slots__") else getattr(value, "__dict__", None)
    parts = state if isinstance(state, tuple) else (state,)
    return tuple(item for part in parts if part for item in part.items())


def _serialized(value: Any) -> bytes | None:
    try:
        return hashlib.blake2b(pickle.dumps(value)).digest()
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
