"""Keys for the values that are compiled into a program.

A key changes when its value is changed in place, and does not keep alive what is known by its identity. A function is
known by its identity, as in ``jax.jit``, whatever it reads from outside.
"""

import dataclasses
import enum
import functools
import hashlib
import pickle
import sys
import types
import weakref
from collections.abc import Hashable, Mapping, Set
from typing import Any

import jax
import numpy as np

from jaxmm._runtime.alerts import warn

_PLAIN = frozenset({type(None), bool, int, str, bytes})
_CODE = (types.FunctionType, enum.Enum, type(jax.jit(abs)), jax.Array)
_MUTABLE = (np.ndarray, list, dict, set, types.SimpleNamespace)


class ByIdentity:
    """The base of immutable objects that stand for their own compiled programs, and equal only themselves."""

    def _watched(self) -> tuple[Any, ...]:
        """Return the parts that can change all the same."""
        return ()


@dataclasses.dataclass(frozen=True)
class _Identity:
    address: int
    kept: object = dataclasses.field(default=None, compare=False)  # so that nothing else gets the address


@functools.cache
def _is_library(module: str | None) -> bool:
    """Is this the name of an installed module, whose classes and attributes nobody changes?"""
    package = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == "jaxmm" or package in sys.stdlib_module_names or "-packages" in file


class Fingerprints:
    """Makes the parts of one key.

    Attributes:
        owners: What is known by its identity. The key is void once any of them is gone.
        mutable: What is known by its contents alone, though those can change.
    """

    def __init__(self) -> None:
        self.owners: list[object] = []
        self.mutable: list[object] = []
        self._visited: dict[int, tuple[int, object]] = {}
        self._enclosing = 0  # objects around the present value that are known by their identity too

    def of(self, value: Any) -> Hashable:
        kind: Any = type(value)
        if kind in _PLAIN:
            return kind, value
        if kind is tuple:  # equal tuples may or may not be one object, and cannot close a cycle by themselves
            return kind, *map(self.of, value)
        if isinstance(value, _CODE):
            return self._identity(value)
        if isinstance(value, float | complex | np.generic):
            return kind, repr(value)  # NaN does not equal itself
        if isinstance(value, type) and _is_library(value.__module__):
            return value
        if id(value) in self._visited:
            return "again", self._visited[id(value)][0]
        self._visited[id(value)] = (len(self._visited), value)
        if isinstance(value, ByIdentity):
            return self._with_identity(value, value._watched())
        if isinstance(value, type):
            return self._with_identity(value, _class_attributes(value))
        if isinstance(value, types.ModuleType):
            return self._unwatched(value, f"the module {value.__name__}", _is_library(value.__name__))
        return self.of(kind), self._contents(value)

    def _identity(self, value: Any) -> Hashable:
        try:
            weakref.ref(value)
        except TypeError:
            return _Identity(id(value), value)
        self.owners.append(value)
        return id(value)

    def _with_identity(self, value: Any, parts: tuple[Any, ...]) -> Hashable:
        self._enclosing += 1
        contents = self.of(parts)
        self._enclosing -= 1
        return self._identity(value), contents

    def _unwatched(self, value: Any, what: str, is_harmless: bool = False) -> Hashable:
        if not is_harmless:
            message = f"what is read from {what} is compiled in, and a later change to it goes unseen"
            warn(f"{message}; pass the values that change as arguments of their own", UserWarning)
        return self._identity(value)

    def _contents(self, value: Any) -> Hashable:
        if isinstance(value, types.MethodType):
            return self.of((value.__func__, value.__self__))
        if isinstance(value, functools.partial):
            return self.of((value.func, value.args, tuple(value.keywords.items())))
        is_dataclass = dataclasses.is_dataclass(value)
        if isinstance(value, _MUTABLE) or (is_dataclass and not value.__dataclass_params__.frozen):
            self.mutable.append(value)
        if isinstance(value, np.ndarray):
            cells = tuple(value.flat) if value.dtype == object else hashlib.blake2b(value.tobytes()).digest()
            return value.shape, value.dtype, self.of((cells, _attributes(value)))
        if isinstance(value, Mapping):
            return self.of((tuple(value.items()), _attributes(value)))
        if isinstance(value, tuple | list | Set):
            return self.of(tuple(value))
        if is_dataclass or isinstance(value, types.SimpleNamespace):
            return self.of(_attributes(value))
        if type(value).__hash__ is object.__hash__:
            return self._with_identity(value, _attributes(value))
        try:
            own = hash(value)
        except TypeError:
            self.mutable.append(value)
            return _serialized(value) or self._by_attributes(value)
        if attributes := _attributes(value):
            self.mutable += [] if _is_library(type(value).__module__) else [value]
        return own, value, self.of(attributes)

    def _by_attributes(self, value: Any) -> Hashable:
        if attributes := _attributes(value):
            return self._with_identity(value, attributes)
        if self._enclosing:
            return self._unwatched(value, f"an attribute of type {type(value).__name__}")
        raise TypeError(
            f"an argument of type {type(value).__name__} can change without notice, and would be compiled in; "
            "pass a pytree of arrays, or something hashable"
        )


def _attributes(value: Any) -> tuple[tuple[str, Any], ...]:
    state = object.__getstate__(value) if hasattr(value, "__slots__") else getattr(value, "__dict__", None)
    parts = state if isinstance(state, tuple) else (state,)
    return tuple(item for part in parts if part for item in part.items())


def _class_attributes(kind: type) -> tuple[tuple[str, Any], ...]:
    own = (vars(base).items() for base in kind.__mro__ if not _is_library(base.__module__))
    return tuple((name, value) for items in own for name, value in items if not name.startswith("__"))


def _serialized(value: Any) -> bytes | None:
    try:
        return hashlib.blake2b(pickle.dumps(value)).digest()
    except (pickle.PicklingError, AttributeError, TypeError):
        return None


def held_by(structure: Any) -> tuple[Any, ...]:
    """Return what the nodes of a pytree's structure hold, as a ``Partial`` holds its function."""
    held: list[Any] = []
    structure.walk(lambda _, data: held.append(data), bool, range(structure.num_leaves))
    return tuple(tuple(data) if type(data) is list else data for data in held if data is not None)
