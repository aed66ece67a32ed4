"""Making a program of a function: ahead of time on a single CPU device, and otherwise by ``jax.jit``."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
from jax.experimental import serialize_executable

from jaxmm._runtime import xla
from jaxmm._runtime.memory import make_room
from jaxmm._runtime.plans import Flat
from jaxmm._runtime.tree import PyTree


def is_ahead_of_time(types: Sequence[Any]) -> bool:
    """With one device and no mesh, the types of the arguments say all about them."""
    meshes = [jax.sharding.get_abstract_mesh(), *(own.sharding.mesh for own in types)]
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and all(mesh.empty for mesh in meshes)


def described(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


@dataclasses.dataclass(frozen=True)
class Binary:
    """A compiled program that can be pickled."""

    compiled: jax.stages.Compiled

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    def __reduce__(self) -> Any:
        return _loaded, serialize_executable.serialize(self.compiled)


def _loaded(code: bytes, *trees: Any) -> Binary:
    with xla.loading_libraries(code):
        return Binary(serialize_executable.deserialize_and_load(code, *trees))


@dataclasses.dataclass
class Compiler:
    """Compiles the programs of one call, and adds up the memory that they need."""

    name: str
    options: xla.CompilerOptions
    ahead_of_time: bool
    _results: int = 0  # the bytes of those of all programs, which the call holds until it ends
    _work: int = 0  # the most bytes that one program needs besides

    @property
    def need(self) -> int:
        return self._results + self._work

    def program(self, fn: Flat, types: PyTree, donated: Sequence[int] = ()) -> Flat:
        fn.__name__ = fn.__qualname__ = self.name
        jitted = jax.jit(fn, compiler_options=self.options, donate_argnums=donated)
        if not self.ahead_of_time:
            return jitted
        compiled = jitted.lower(*types).compile()
        if sizes := compiled.memory_analysis():
            self._results += sizes.output_size_in_bytes - sizes.alias_size_in_bytes
            self._work = max(self._work, sizes.temp_size_in_bytes)
            make_room(self.need)
        return Binary(compiled)
