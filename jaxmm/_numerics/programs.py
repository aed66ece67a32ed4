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

from jaxmm._numerics import compiler, interrupts, meshes
from jaxmm._numerics.fingerprints import Fingerprints
from jaxmm._numerics.jaxprs import largest_array
from jaxmm._numerics.leaves import Frozen, flatten
from jaxmm._numerics.tracing import precise

P = ParamSpec("P")
T = TypeVar("T")

# A program that returns a fit holds the user's functions through the fit's algorithm, so they never die by themselves.
_MOST_PINNED = 32
# XLA's CPU client uses an aligned host array in place. From this size on, aligning is quicker than its own copy.
_ALIGN_FROM_BYTES = 2**22
_ALIGNMENT = 64
_TINY_ENTRIES = 1600  # in a program's largest array, up to which its code is not worth optimizing
_FOR_TINY_ARRAYS = (compiler.UNOPTIMIZED, compiler.ONE_CORE, compiler.NO_LIBRARY_CALLS)


class Lent(threading.local):
    """What a program needs while it is traced, and must not hold on to afterwards."""

    value: Any = None

    @contextlib.contextmanager
    def __call__(self, value: Any) -> Iterator[None]:
        before = self.value
        self.value = value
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


def _aligned(leaf: Any) -> Any:
    if type(leaf) is not np.ndarray or leaf.nbytes < _ALIGN_FROM_BYTES or jax.default_backend() != "cpu":
        return leaf
    raw = np.empty(leaf.nbytes + _ALIGNMENT, np.uint8)
    aligned = np.ndarray(leaf.shape, leaf.dtype, raw, offset=-raw.ctypes.data % _ALIGNMENT)
    aligned[...] = leaf
    return aligned


@contextlib.contextmanager
def nan_allowed() -> Iterator[None]:
    """NaN pads a history and infinity starts a run, so JAX's search for those would find ours."""
    with jax.debug_nans(False), jax.debug_infs(False):
        yield


class _Program:
    """The compilations of a function for one choice of its static arguments."""

    def __init__(self, name: str):
        self.lent = lent = Lent()

        def traced(interrupt: Array | None, data: list[Any]) -> Frozen:
            with interrupts.offering(interrupt):
                return Frozen.of(lent.value(data))

        traced.__name__ = traced.__qualname__ = name
        self._traced = traced
        self._tiny: dict[Hashable, bool] = {}

    @functools.cached_property
    def _nested(self) -> Any:
        return jax.jit(self._traced)

    @functools.cached_property
    def _optimized(self) -> Any:
        return jax.jit(self._traced, compiler_options=compiler.cpu_options())

    @functools.cached_property
    def _unoptimized(self) -> Any:
        return jax.jit(self._traced, compiler_options=compiler.cpu_options(*_FOR_TINY_ARRAYS))

    def _outermost(self, interrupt: Array | None, data: list[Any]) -> Frozen:
        if jax.default_backend() != "cpu" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return self._optimized(interrupt, data)
        with compiler.target(compiler.Target.CPU):
            shapes = tuple(getattr(leaf, "shape", ()) for leaf in data)
            if shapes not in self._tiny:  # the call then finds this trace in JAX's cache
                self._tiny[shapes] = largest_array(self._optimized.trace(interrupt, data).jaxpr) <= _TINY_ENTRIES
            return (self._unoptimized if self._tiny[shapes] else self._optimized)(interrupt, data)

    def __call__(self, data: list[Any]) -> Frozen:
        if not compiler.is_outermost():
            return meshes.traced_call(lambda data: self._nested(interrupts.offered(), data), data)
        with interrupts.watching() as interrupt:
            result = meshes.untraced_call(functools.partial(self._outermost, interrupt), list(map(_aligned, data)))
            jax.block_until_ready(result.data[:1])
        return result


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """Like ``jax.jit``, with keywords static, as well as whatever in an argument or the result is not numeric."""
    programs: WeakCache[_Program] = WeakCache()

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure, numeric = flatten(args)
        statics = tuple(leaf for leaf, is_data in zip(leaves, numeric, strict=True) if not is_data)
        prints = Fingerprints()
        key = (structure, numeric, prints.of((statics, tuple(kwargs.items()))))

        def call(data: list[Any]) -> T:
            traced = iter(data)
            filled = [next(traced) if is_data else leaf for leaf, is_data in zip(leaves, numeric, strict=True)]
            return precise(fn)(*jax.tree.unflatten(structure, filled), **kwargs)

        program = programs.get(key, prints.owners, lambda: _Program(fn.__name__))
        with program.lent(call), nan_allowed():
            result = program([leaf for leaf, is_data in zip(leaves, numeric, strict=True) if is_data])
        if result.holds_code:
            programs.pin(key)
        return result.value

    return wrapper
