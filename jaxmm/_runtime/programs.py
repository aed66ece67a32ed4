"""``compiled``: what ``jax.jit`` is for this package."""

import contextlib
import functools
import gc
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._runtime import cache, context, host, interrupts, meshes, plans, progress, store
from jaxmm._runtime.compilers import is_ahead_of_time
from jaxmm._runtime.drafts import Outgrown
from jaxmm._runtime.executables import Executable, executable
from jaxmm._runtime.guards import guards_of
from jaxmm._runtime.leaves import Frozen, flatten
from jaxmm._runtime.tracing import Static, precise

P = ParamSpec("P")
T = TypeVar("T")


class Loan(threading.local):
    """The function that a program is traced from. Holding on to it would keep the user's objects alive."""

    fn: Any = None

    def during(self, fn: Callable[..., Any], call: Callable[[], T]) -> T:
        before = self.fn
        try:
            self.fn = fn
            return call()
        finally:
            self.fn = before


def nan_allowed() -> contextlib.AbstractContextManager:
    """NaN pads a history and infinity starts a run, so JAX's search for those would find ours."""
    stack = contextlib.ExitStack()
    for search in (jax.debug_nans, jax.debug_infs):
        if search.value:
            stack.enter_context(search(False))
    return stack


@contextlib.contextmanager
def _no_collections() -> Iterator[None]:
    """Tracing makes many objects that stay alive, and Python's searches for garbage would take a third of its time."""
    was_enabled = gc.isenabled()
    try:
        gc.disable()
        yield
    finally:
        if was_enabled:
            gc.enable()


def _signature(leaf: Any) -> Hashable:
    """Return what a program depends on of one argument. For host data, ``jax.typeof`` would take ten times as long."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    own = jax.typeof(leaf)
    return (own.shape, own.dtype, own.weak_type) if own.sharding.mesh.empty else own


def _as_result(leaf: Any) -> Array:
    """A plan passes its input on as it came, and a result must not share the user's memory."""
    return leaf if isinstance(leaf, Array) else jax.device_put(leaf.copy() if isinstance(leaf, np.ndarray) else leaf)


class _Program:
    """The compilations of a function for one choice of its static arguments and shapes."""

    def __init__(self, name: str):
        loan = self._loan = Loan()
        self._name = name
        self._compilations: dict[tuple[Any, ...], tuple[Executable, Any]] = {}
        positions = itertools.count()

        def nested(data: list[Any]) -> Frozen:
            return Frozen.of(loan.fn(data))

        nested.__name__ = nested.__qualname__ = name
        self._nested = jax.jit(nested)
        # This computes nothing, but JAX knows which of its settings need a new trace.
        self._position = jax.jit(lambda: Static(next(positions)))

    def _compile(self, data: list[Any], may_draft: bool) -> tuple[Executable, Any]:
        on_cpu = jax.default_backend() == "cpu"
        target = context.Target.CPU if on_cpu else context.Target.UNKNOWN
        with progress.compiling(), context.target(target), _no_collections():
            closed, shapes = plans.traced(lambda data: Frozen.of(self._loan.fn(data)), data)
            for guard in guards_of(closed.jaxpr):  # bad input need not wait for the compiler
                guard(data)
            return executable(self._name, closed, may_draft), jax.tree.structure(shapes)

    def _load_or_compile(self, description: Any, data: list[Any], may_draft: bool) -> tuple[Executable, Any]:
        types = list(map(jax.typeof, data))
        if description is None or not is_ahead_of_time(types):
            return self._compile(data, may_draft)
        path = store.place((description, may_draft, [(own.shape, str(own.dtype), own.weak_type) for own in types]))
        compilation = path and store.load(path)
        if not compilation:
            compilation = self._compile(data, may_draft)
            if path:
                store.save(path, compilation)
        return compilation

    def _untraced(self, description: Any, data: list[Any]) -> Frozen:
        position = (self._position().value, *map(_signature, data))
        if position not in self._compilations:
            self._compilations[position] = self._load_or_compile(description, data, may_draft=True)
        with contextlib.suppress(Outgrown):
            return self._run(position, data)
        self._compilations[position] = self._load_or_compile(description, data, may_draft=False)
        return self._run(position, data)

    def _run(self, position: tuple[Any, ...], data: list[Any]) -> Frozen:
        run, structure = self._compilations[position]
        return jax.tree.unflatten(structure, map(_as_result, run(*data)))

    def __call__(self, fn: Callable[[list[Any]], Any], data: list[Any], description: Any) -> Frozen:
        """The ``description`` tells ``fn`` from all others, in any process; it is None if nothing does."""
        if not context.is_outermost():
            return self._loan.during(fn, lambda: meshes.traced_call(self._nested, data))
        interrupts.begin()
        untraced = functools.partial(self._untraced, description)
        result = self._loan.during(fn, lambda: meshes.untraced_call(untraced, list(map(host.placed, data))))
        jax.block_until_ready(result.data[-1:])
        interrupts.poll()
        return result


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """Like ``jax.jit``, with keywords static, as well as whatever in an argument or the result is not numeric."""
    name = f"{fn.__module__}.{fn.__qualname__}"
    is_named = name.startswith("jaxmm.") and "<" not in name

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure, is_data = flatten(args)
        data = [leaf for leaf, numeric in zip(leaves, is_data, strict=True) if numeric]

        def of_data(data: list[Any]) -> T:
            given = iter(data)
            filled = [next(given) if numeric else leaf for leaf, numeric in zip(leaves, is_data, strict=True)]
            return precise(fn)(*jax.tree.unflatten(structure, filled), **kwargs)

        with nan_allowed():
            if context.is_direct() or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
                return of_data(list(map(jnp.asarray, data)))
            key = (fn, is_data, tuple(getattr(leaf, "shape", ()) for leaf in data))
            statics = (*(leaf for leaf, numeric in zip(leaves, is_data, strict=True) if not numeric), *kwargs.items())
            make = functools.partial(_Program, fn.__name__)
            description = (name, is_data, structure, statics) if is_named else None
            return cache.run(key, structure, statics, make, lambda program: program(of_data, data, description)).value

    return wrapper
