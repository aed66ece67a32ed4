"""Running under meshes with explicit axes. Inside jaxmm the compiler chooses all shardings."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxmm._runtime.tree import PyTree


def _is_explicit(mesh: Any) -> bool:
    return AxisType.Explicit in mesh.axis_types


def _is_concrete(leaf: Any) -> bool:
    return isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer)


def mesh_of(leaf: Any) -> Mesh | None:
    sharding = leaf.sharding if _is_concrete(leaf) else None
    return sharding.mesh if isinstance(sharding, NamedSharding) and isinstance(sharding.mesh, Mesh) else None


def ambient_mesh() -> Mesh | None:
    """Return the mesh of ``jax.set_mesh``, outside any transformation."""
    return None if jax.sharding.get_abstract_mesh().empty else jax.sharding.get_mesh()


def automatic(mesh: Mesh) -> Mesh:
    return Mesh(np.asarray(mesh.devices), mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def relabelled(x: PyTree, mesh: Mesh) -> PyTree:
    """Put the arrays that lie on a mesh of the same devices on this one. No shard moves."""

    def move(leaf: Any) -> Any:
        own = mesh_of(leaf)
        alike = own is not None and own.axis_names == mesh.axis_names and np.array_equal(own.devices, mesh.devices)
        return jax.device_put(leaf, NamedSharding(mesh, leaf.sharding.spec)) if alike and own != mesh else leaf

    return jax.tree.map(move, x)


def untraced_call(fn: Callable[[list[Any]], PyTree], data: list[Any]) -> PyTree:
    """Call a jitted function with automatic axes, and give its results the mesh that the caller has set."""
    ambient = ambient_mesh()
    explicit = [mesh for mesh in (ambient, *map(mesh_of, data)) if mesh is not None and _is_explicit(mesh)]
    if not explicit:
        return fn(data)
    mesh = automatic(explicit[0])
    with contextlib.nullcontext() if ambient is None else jax.set_mesh(mesh):
        result = fn(relabelled(data, mesh))
    return result if ambient is None else relabelled(result, ambient)


def traced_call(fn: Callable[[list[Any]], PyTree], data: list[Any]) -> PyTree:
    """Likewise inside a transformation. Types must be known there, so the results are replicated."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in data if isinstance(a, Array))]
    explicit = [mesh for mesh in meshes if _is_explicit(mesh)]
    if not explicit:
        return fn(data)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        axes = explicit[0].explicit_axes
        return jax.sharding.auto_axes(fn, axes=axes, out_sharding=PartitionSpec())(data)


def row_of(table: Array, row: Array) -> Array:
    """Return ``table[row]``. Indexing would gather a sharded table on every device, and a reduction does not."""
    if jax.device_count() == 1:
        return table[row]
    chosen = (jnp.arange(len(table)) == row)[:, None]
    return jnp.sum(table, axis=0, where=chosen).astype(table.dtype)
