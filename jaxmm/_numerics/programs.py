"""Compiled programs, kept for as long as the algorithms and functions that they were traced from."""

import contextlib
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding

from jaxmm._numerics.compiler import cpu_options, is_outermost
from jaxmm._numerics.fingerprints import ByIdentity, Fingerprints
from jaxmm._numerics.tracing import precise
from jaxmm._numerics.tree import PyTree

P = ParamSpec("P")
T = TypeVar("T")

# A program that returns a fit holds the user's functions through the fit's algorithm, so they never die by themselves.
_MOST_PINNED = 32
# XLA's CPU client uses an aligned host array in place. From this size on, aligning is quicker than its own copy.
_ALIGN_FROM_BYTES = 2**22
_ALIGNMENT = 64


class Lent(threading.local):
    """What a program needs while it is traced, and must not hold on to afterwards."""

    value: Any = None

    @contextlib.contextmanager
    def __call__(self, value: Any) -> Iterator[None]:
        before, self.value = self.value, value
        try:
            yield
        finally:
            self.value = before


class WeakCache(Generic[T]):
    """Entries that are dropped as soon as one of the objects in their key is."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[T, list[weakref.ref]]] = {}
        self._pinned: dict[Hashable, None] = {}

    def get(self, key: Hashable, owners: list[object], make: Callable[[], T]) -> T:
        found = self._entries.get(key)
        if found is None:
            watchers = [weakref.ref(owner, lambda _: self._entries.pop(key, None)) for owner in owners]
            found = self._entries[key] = (make(), watchers)
        return found[0]

    def pin(self, key: Hashable) -> None:
        """Note a use of an entry that keeps its own owners alive. Only the latest of those stay."""
        self._pinned.pop(key, None)
        self._pinned[key] = None
        for oldest in list(self._pinned)[:-_MOST_PINNED]:
            self._pinned.pop(oldest, None)
            self._entries.pop(oldest, None)


def is_opaque(node: object) -> bool:
    return isinstance(node, ByIdentity)


def holds_code(result: PyTree) -> bool:
    return any(map(is_opaque, jax.tree.leaves(result, is_leaf=is_opaque)))


def _is_data(leaf: object) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | np.bool_ | float | complex) or type(leaf) is int


def _automatic(array: Array) -> Array:
    """Leave the shards where they are, but let the compiler choose the sharding of whatever is computed from them."""
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding) or AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    mesh = Mesh(np.asarray(sharding.mesh.devices), sharding.mesh.axis_names)
    return jax.device_put(array, NamedSharding(mesh, sharding.spec))


def _staged(leaf: Any) -> Any:
    """Prepare one numeric argument."""
    if isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer):
        return _automatic(leaf)
    if type(leaf) is not np.ndarray or leaf.nbytes < _ALIGN_FROM_BYTES or jax.default_backend() != "cpu":
        return leaf
    raw = np.empty(leaf.nbytes + _ALIGNMENT, np.uint8)
    aligned = np.ndarray(leaf.shape, leaf.dtype, raw, offset=-raw.ctypes.data % _ALIGNMENT)
    aligned[...] = leaf
    return aligned


class _Program:
    """The compilations of a function for one choice of its static arguments."""

    def __init__(self, name: str):
        self.lent = lent = Lent()
        self.pinned = pinned = threading.Event()

        def traced(data: list[Any]) -> PyTree:
            result = lent.value(data)
            if holds_code(result):
                pinned.set()
            return result

        traced.__name__ = traced.__qualname__ = name
        self._traced = traced

    @functools.cached_property
    def nested(self) -> Any:
        return jax.jit(self._traced)

    @functools.cached_property
    def outermost(self) -> Any:
        return jax.jit(self._traced, compiler_options=cpu_options())


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """Like ``jax.jit``, with keywords static, as well as whatever in a positional argument is not numeric."""
    programs: WeakCache[_Program] = WeakCache()

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten(args, is_leaf=is_opaque)
        numeric = tuple(map(_is_data, leaves))
        statics = tuple(leaf for leaf, is_data in zip(leaves, numeric, strict=True) if not is_data)
        prints = Fingerprints()
        key = (structure, numeric, prints.of((statics, tuple(kwargs.items()))))

        def call(data: list[Any]) -> T:
            traced = iter(data)
            filled = [next(traced) if is_data else leaf for leaf, is_data in zip(leaves, numeric, strict=True)]
            return precise(fn)(*jax.tree.unflatten(structure, filled), **kwargs)

        program = programs.get(key, prints.owners, lambda: _Program(fn.__name__))
        jitted = program.outermost if is_outermost() else program.nested
        with program.lent(call):
            result = jitted([_staged(leaf) for leaf, is_data in zip(leaves, numeric, strict=True) if is_data])
        if program.pinned.is_set():
            programs.pin(key)
        return result

    return wrapper
