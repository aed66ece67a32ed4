"""Running many problems at once."""

import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmm._numerics import compiler, platforms
from jaxmm._numerics.fingerprints import Fingerprints
from jaxmm._numerics.inputs import require_positive
from jaxmm._numerics.programs import Lent, WeakCache, holds_code, is_opaque
from jaxmm._numerics.tracing import Closure, Static
from jaxmm._numerics.tree import PyTree
from jaxmm.core.progress import counter

_CHUNKS_PER_WORKER = 8
_TINY = 2**20  # bytes
_LAPACK = {"cholesky", "eig", "eigh", "lu", "qr", "svd", "triangular_solve"}


class _Call(NamedTuple):
    """A function, and for each leaf of its arguments "mapped", "shared" or a ``Static`` value."""

    fn: Callable[..., PyTree]
    structure: Any
    roles: tuple[Any, ...]

    def __call__(self, mapped: list[Array], shared: list[Array]) -> PyTree:
        sources = {"mapped": iter(mapped), "shared": iter(shared)}
        leaves = [role.value if isinstance(role, Static) else next(sources[role]) for role in self.roles]
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.fn(*args, **kwargs)


class _Programs:
    """What has been traced and compiled for one ``_Call``, which is lent to them for the tracing."""

    def __init__(self) -> None:
        self.lent = lent = Lent()
        self.member = member = jax.jit(lambda mapped, shared: lent.value(mapped, shared))
        self.footprint = functools.cache(_footprint)

        @functools.cache
        def chunk(*options: tuple[str, Any]) -> Any:
            return jax.jit(functools.partial(_spread, member), static_argnums=(0, 1), compiler_options=dict(options))

        self.chunk = chunk


_PROGRAMS: WeakCache[_Programs] = WeakCache()


def _members(member: Any, width: int, mapped: list[Array], shared: list[Array]) -> PyTree:
    """A CPU takes the members in turn, so that each stops when it is done. An accelerator takes ``width`` at once."""

    def route(size: int | None) -> Callable[[list[Array]], PyTree]:
        return lambda stack: jax.lax.map(lambda one: member(one, shared), stack, batch_size=size)

    return platforms.by_platform(mapped, serial=route(None), parallel=route(min(width, len(mapped[0]))))


def _spread(member: Any, width: int, mesh: Mesh | None, mapped: list[Array], shared: list[Array]) -> PyTree:
    run = functools.partial(_members, member, width)
    if mesh is None:
        return run(mapped, shared)
    split = PartitionSpec("members")
    return jax.shard_map(run, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)(
        mapped, shared
    )


@functools.partial(jax.jit, static_argnums=0)
def _joined(count: int, chunks: list[list[Array]]) -> list[Array]:
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:count], *chunks)


@functools.partial(jax.jit, static_argnums=2)
def _rows(array: Array, first: int, size: int) -> Array:
    return jnp.take(array, first + jnp.arange(size), axis=0, mode="clip")


def _take(array: Any, first: int, size: int) -> Any:
    """Return ``size`` members, repeating the last one past the end."""
    if isinstance(array, Array):
        return _rows(array, first, size)
    return (
        array[first : first + size]
        if first + size <= len(array)
        else array.take(range(first, first + size), 0, mode="clip")
    )


def _equations(jaxpr: Any, seen: set[int]) -> Iterator[Any]:
    if id(jaxpr) not in seen:
        seen.add(id(jaxpr))
        yield from jaxpr.eqns
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from _equations(inner, seen)


def _footprint(jaxpr: Any) -> tuple[int, bool]:
    """Return an estimate of a member's bytes, and whether members may safely run in several threads.

    jaxlib splits LAPACK calls on large stacks of matrices over XLA's thread pool and waits for them from within
    that pool, so as many such calls at once as there are cores never return.
    """
    largest, safe = 1, True
    for equation in _equations(jaxpr, set()):
        shapes = [getattr(v.aval, "shape", ()) for v in equation.outvars]
        largest = max([largest, *map(math.prod, shapes)])
        if equation.primitive.name in _LAPACK and math.prod((shape := max(shapes, key=math.prod))[:-2]) > 1:
            safe &= math.prod(shape) * min(shape[-2:]) < 2000
    return 8 * 16 * largest, safe


def _split(fn: Callable[..., PyTree], in_axes: Any, args: Any, kwargs: Any) -> tuple[_Call, list[Any], list[Any]]:
    """Sort the leaves of the arguments by role, with the mapped axis first."""
    try:
        prefix = (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0)
        axes = jax.tree.map(
            lambda axis, part: [Static(axis)] * len(jax.tree.leaves(part, is_leaf=is_opaque)),
            prefix,
            (args, kwargs),
            is_leaf=lambda a: a is None,
        )
    except ValueError as error:
        raise ValueError(f"in_axes is {in_axes!r}; it must be an axis, or have an entry for each argument") from error
    leaves, structure = jax.tree.flatten((args, kwargs), is_leaf=is_opaque)
    roles: list[Any] = []
    mapped, shared = [], []
    for leaf, axis in zip(leaves, jax.tree.leaves(axes, is_leaf=lambda a: isinstance(a, Static)), strict=True):
        if hasattr(leaf, "__array__") and not isinstance(leaf, Array):
            leaf = np.where(leaf.mask, np.nan, leaf.data) if isinstance(leaf, np.ma.MaskedArray) else np.asarray(leaf)
        if axis.value is not None and not is_opaque(leaf):
            if not -np.ndim(leaf) <= axis.value < np.ndim(leaf):
                raise ValueError(
                    f"an argument of shape {np.shape(leaf)} has no axis {axis.value}; give it in_axes None"
                )
            mapped.append(
                leaf if axis.value == 0 else (jnp if isinstance(leaf, Array) else np).moveaxis(leaf, axis.value, 0)
            )
            roles.append("mapped")
        elif isinstance(leaf, Array | float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"):
            shared.append(leaf)
            roles.append("shared")
        else:
            roles.append(Static(leaf))
    if len(sizes := {len(leaf) for leaf in mapped}) != 1:
        raise ValueError(f"the mapped axes have sizes {sorted(sizes)}; there must be at least one, and all must agree")
    return _Call(fn, structure, tuple(roles)), mapped, shared


def batch(
    fn: Callable[..., PyTree], in_axes: Any = 0, *, memory: float = 2**30, progress: bool = False
) -> Callable[..., PyTree]:
    """Return a function that computes what ``jax.vmap(fn, in_axes)`` does, by the fastest route on the devices present.

    On a CPU the members run in turn on every core, so none waits for a slower one. On an accelerator they are
    vectorized. Several local devices share them. As with ``jax.jit``, ``fn`` is compiled once for given shapes.
    Members are traced, so a bad one shows in its own status and changes no other. Inside another transformation
    the route is the same, but on one core or device and without a bar.

    Args:
        fn: A function of arrays.
        in_axes: As for ``jax.vmap``.
        memory: The bytes of working memory that a chunk of members may take on each device, by an estimate.
        progress: Show a bar.

    >>> import jaxmm, numpy as np
    >>> print(jaxmm.batch(jaxmm.models.weighted_median)(np.array([[1, 2, 9], [4, 5, 6]])).location)
    [2. 5.]
    """
    require_positive(memory, "memory")

    def batched(*args: Any, **kwargs: Any) -> PyTree:
        call, mapped, shared = _split(fn, in_axes, args, kwargs)
        count = len(mapped[0])
        shapes = [jax.ShapeDtypeStruct(leaf.shape[1:], jax.dtypes.canonicalize_dtype(leaf.dtype)) for leaf in mapped]
        prints = Fingerprints()
        key = (prints.identity(fn), call.structure, prints.of(call.roles))
        programs = _PROGRAMS.get(key, prints.owners, _Programs)
        with programs.lent(call):
            member = Closure.trace(lambda one: programs.member(one, shared), shapes)
            size, threadsafe = programs.footprint(next(iter(jax.extend.core.subjaxprs(member.program.value[0]))))
            width = max(1, int(memory // size))
            if count == 0:
                result = jax.vmap(fn, in_axes)(*args, **kwargs)
            elif not compiler.is_outermost():
                result = _members(programs.member, width, mapped, shared)
            else:
                chunks = _run_chunks(programs, mapped, shared, width, size, threadsafe, progress)
                leaves = _joined(count, [jax.tree.leaves(chunk) for chunk in chunks])
                result = jax.tree.unflatten(jax.tree.structure(chunks[0]), leaves)
        if holds_code(result):
            _PROGRAMS.pin(key)
        return result

    return batched


def _run_chunks(
    programs: _Programs,
    mapped: list[Any],
    shared: list[Any],
    width: int,
    footprint: int,
    threadsafe: bool,
    progress: bool,
) -> list[PyTree]:
    count, devices, x64 = len(mapped[0]), jax.local_devices(), bool(jax.config.read("jax_enable_x64"))
    on_cpu, mesh = devices[0].platform == "cpu", Mesh(np.array(devices), ("members",)) if len(devices) > 1 else None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = cores if on_cpu and mesh is None and threadsafe else 1
    pieces = workers * _CHUNKS_PER_WORKER if workers > 1 or progress else 1
    width = min(width, -(-count // (pieces * len(devices))))
    size, starts = width * len(devices), range(0, count, width * len(devices))
    shared = jax.device_put(shared, mesh and NamedSharding(mesh, PartitionSpec()))

    def inputs(first: int) -> list[Any]:
        parts = [_take(leaf, first, size) for leaf in mapped]
        return parts if mesh is None else jax.device_put(parts, NamedSharding(mesh, PartitionSpec("members")))

    # Where every core has a member, sharing out a member's work only costs time; so do library calls on tiny arrays.
    extras = [compiler.ONE_CORE] * (1 < workers <= count) + [compiler.NO_LIBRARY_CALLS] * (footprint < _TINY)
    program = programs.chunk(*compiler.cpu_options(*extras).items()).lower(width, mesh, inputs(0), shared).compile()

    def work(first: int) -> PyTree:
        with jax.enable_x64(x64):  # the setting may be local to the caller's thread
            return jax.block_until_ready(program(inputs(first), shared))

    pool, results = ThreadPoolExecutor(workers), []
    try:
        with counter(count, progress) as advance:
            for first, chunk in zip(starts, pool.map(work, starts), strict=True):
                results.append(chunk)
                advance(min(size, count - first))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def lowest(results: PyTree, values: Array) -> PyTree:
    """Return the member of a batch with the least value."""
    best = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
    return jax.tree.map(lambda leaf: leaf[best], results)
