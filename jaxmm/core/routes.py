"""How the members of a batch are spread over cores and devices."""

import contextlib
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmm._numerics import compiler, interrupts, meshes, platforms
from jaxmm._numerics.leaves import Frozen
from jaxmm._numerics.programs import Lent, nan_allowed
from jaxmm.core.footprint import Footprint, footprint
from jaxmm.core.progress import counter

_CHUNKS_PER_WORKER = 8  # so that no core is left long with nothing to do
_TINY = 2**20  # bytes of a member, below which calls of a linear algebra library cost more than they save


class _Split(NamedTuple):
    """The axes of a mesh over which the members are sharded."""

    mesh: Any
    axes: Any


class Member:
    """What has been traced and compiled for one function, which is lent to it for the tracing."""

    def __init__(self) -> None:
        self.lent = lent = Lent()

        def member(interrupt: Array | None, mapped: list[Array], shared: list[Array]) -> Frozen:
            with interrupts.offering(interrupt):
                return Frozen.of(lent.value(mapped, shared))

        self.one = one = jax.jit(member)
        self._footprints = functools.cache(footprint)

        @functools.cache
        def chunk(*options: tuple[str, Any]) -> Any:
            return jax.jit(functools.partial(_spread, one), static_argnums=(0, 1, 2), compiler_options=dict(options))

        self.chunk = chunk

    def footprint(self, interrupt: Array | None, mapped: list[Any], shared: list[Any]) -> Footprint:
        shapes = [jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf[:0]).dtype) for leaf in mapped]
        (call,) = jax.make_jaxpr(self.one)(interrupt, shapes, shared).eqns
        return self._footprints(call.params["jaxpr"])


def _in_turn(one: Any, interrupt: Array, mapped: list[Array], shared: list[Array]) -> Frozen:
    """Like ``lax.map``, but ended by Ctrl-C."""
    count = len(mapped[0])

    def member(k: Array) -> Frozen:
        return one(interrupt, [jax.lax.dynamic_index_in_dim(leaf, k, keepdims=False) for leaf in mapped], shared)

    def advance(carry: tuple[Array, Frozen]) -> tuple[Array, Frozen]:
        k, results = carry
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=k, axis=0)
        return k + 1, jax.tree.map(put, results, member(k))

    def going(carry: tuple[Array, Frozen]) -> Array:
        return (carry[0] < count) & ~interrupts.is_set(interrupt, carry[0])

    first = jnp.int32(0)
    blank = jax.tree.map(lambda row: jnp.zeros((count, *row.shape), row.dtype), jax.eval_shape(member, first))
    return jax.lax.while_loop(going, advance, (first, blank))[1]


def _members(
    one: Any, width: int, traced: bool, interrupt: Array | None, mapped: list[Array], shared: list[Array]
) -> Frozen:
    """A CPU takes the members in turn, so that each stops when it is done. An accelerator takes ``width`` at once."""

    def serial(stack: list[Array]) -> Frozen:
        if interrupt is None or traced:
            return jax.lax.map(lambda row: one(interrupt, row, shared), stack)
        return _in_turn(one, interrupt, stack, shared)

    def parallel(stack: list[Array]) -> Frozen:
        with compiler.target(compiler.Target.TOGETHER):
            return jax.lax.map(lambda row: one(None, row, shared), stack, batch_size=min(width, len(stack[0])))

    return platforms.by_platform(mapped, serial=serial, parallel=parallel)


def _spread(
    one: Any,
    width: int,
    split: _Split | None,
    traced: bool,
    interrupt: Array | None,
    mapped: list[Array],
    shared: list[Array],
) -> Frozen:
    run = functools.partial(_members, one, width, traced, interrupt)
    if split is None:
        return run(mapped, shared)
    members = PartitionSpec(split.axes)
    if jax.sharding.AxisType.Explicit in split.mesh.axis_types:
        mapped = jax.sharding.reshard(mapped, NamedSharding(split.mesh, members))
        shared = jax.sharding.reshard(shared, NamedSharding(split.mesh, PartitionSpec()))
    specs = (members, PartitionSpec())
    return jax.shard_map(run, mesh=split.mesh, in_specs=specs, out_specs=members, check_vma=False)(mapped, shared)


def _split_of(shardings: list[Any]) -> _Split | None:
    """Return how the first argument that is sharded along the members is."""
    for sharding in shardings:
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0] is not None:
            return _Split(sharding.mesh, sharding.spec[0])
    return None


def traced(member: Member, mapped: list[Any], shared: list[Any], memory: float) -> Frozen:
    """Run inside a transformation."""
    interrupt = interrupts.offered()
    if not len(mapped[0]):
        return jax.vmap(member.one, (None, 0, None))(interrupt, mapped, shared)
    width = max(1, int(memory // member.footprint(interrupt, mapped, shared).bytes))
    split = _split_of([jax.typeof(leaf).sharding for leaf in mapped])
    return _spread(member.one, width, split, True, interrupt, mapped, shared)


def _devices(arrays: list[Array], ambient: Mesh | None) -> list[Any]:
    for array in arrays:
        if array.committed:
            return sorted(array.sharding.addressable_devices, key=lambda device: device.id)
    if ambient is not None:
        return ambient.local_devices
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]


def untraced(member: Member, mapped: list[Any], shared: list[Any], memory: float, progress: bool) -> Frozen:
    """Run on the devices that the input or the caller's settings name, and leave the results there."""
    ambient = meshes.ambient_mesh()
    arrays = [leaf for leaf in mapped + shared if isinstance(leaf, Array)]
    mesh = next(filter(None, map(meshes.mesh_of, arrays)), ambient)
    split = _split_of([leaf.sharding for leaf in mapped if isinstance(leaf, Array)])
    with (
        contextlib.nullcontext() if ambient is None else jax.set_mesh(Mesh(np.empty((), object), ())),
        interrupts.watching() as interrupt,
        compiler.target(compiler.Target.IN_TURN if jax.default_backend() == "cpu" else compiler.Target.TOGETHER),
    ):
        if mesh is not None:
            mapped, shared = meshes.relabelled((mapped, shared), meshes.automatic(mesh))
        needs = member.footprint(interrupt, mapped, shared)
        width = max(1, int(memory // needs.bytes))
        if split is not None:  # each device already has its members
            program = member.chunk(*compiler.cpu_options().items())
            result = program(width, split._replace(mesh=meshes.automatic(split.mesh)), False, None, mapped, shared)
            return meshes.relabelled(result, split.mesh)
        result = _in_chunks(member, interrupt, mapped, shared, width, needs, _devices(arrays, ambient), progress)
        return result if mesh is None else jax.device_put(result, NamedSharding(mesh, PartitionSpec()))


@functools.partial(jax.jit, static_argnums=0)
def _joined(count: int, chunks: list[list[Array]]) -> list[Array]:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *chunks)


@functools.partial(jax.jit, static_argnums=2)
def _rows(array: Array, first: int, size: int) -> Array:
    return array[jnp.minimum(first + jnp.arange(size), len(array) - 1)]


def _take(array: Any, first: int, size: int) -> Any:
    """Return ``size`` members, repeating the last one past the end."""
    if isinstance(array, Array):
        return _rows(array, first, size)
    if first + size <= len(array):
        return array[first : first + size]
    return array.take(range(first, first + size), 0, mode="clip")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_chunks(
    member: Member,
    interrupt: Array | None,
    mapped: list[Any],
    shared: list[Any],
    width: int,
    needs: Footprint,
    devices: list[Any],
    progress: bool,
) -> Frozen:
    count = len(mapped[0])
    workers = _cores() if devices[0].platform == "cpu" and len(devices) == 1 and needs.threadsafe else 1
    pieces = workers * _CHUNKS_PER_WORKER if workers > 1 or progress else 1
    width = min(width, -(-count // (pieces * len(devices))))
    size = width * len(devices)
    split = _Split(Mesh(np.array(devices), ("members",)), "members") if len(devices) > 1 else None

    def placed(arrays: list[Any], *axes: str) -> list[Any]:
        if split is not None:
            return jax.device_put(arrays, NamedSharding(split.mesh, PartitionSpec(*axes)))
        return arrays if jax.device_count() == 1 else jax.device_put(arrays, devices[0])

    def inputs(first: int) -> list[Any]:
        return placed([_take(leaf, first, size) for leaf in mapped], "members")

    # Where every core has a member, sharing out a member's work only costs time.
    extras: list[dict] = [compiler.ONE_CORE] if 1 < workers <= count else []
    if needs.bytes < _TINY or needs.has_single_kernels:
        extras.append(compiler.NO_LIBRARY_CALLS)
    shared = placed(jax.device_put(shared))
    jitted = member.chunk(*compiler.cpu_options(*extras).items())
    program = jitted.lower(width, split, False, interrupt, inputs(0), shared).compile()
    x64 = jax.enable_x64.value
    target = compiler.target.value

    def work(first: int) -> Frozen:
        with jax.enable_x64(x64), compiler.target(target), nan_allowed():  # settings are local to the caller's thread
            return jax.block_until_ready(program(interrupt, inputs(first), shared))

    starts = range(0, count, size)
    pool = ThreadPoolExecutor(workers)
    chunks = []
    try:
        with counter(count, progress) as advance:
            for first, chunk in zip(starts, pool.map(work, starts), strict=True):
                chunks.append(chunk)
                advance(min(size, count - first))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.unflatten(jax.tree.structure(chunks[0]), _joined(count, [chunk.data for chunk in chunks]))
