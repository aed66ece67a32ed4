"""Running many problems at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data.inputs import as_plain, require_positive
from jaxmm._runtime import cache, context, routes
from jaxmm._runtime.leaves import Frozen, is_opaque
from jaxmm._runtime.programs import nan_allowed
from jaxmm._runtime.tracing import Static
from jaxmm._runtime.tree import PyTree


@dataclasses.dataclass(frozen=True)
class _Call:
    """A function, and for each leaf of its arguments "mapped", "shared" or a ``Static`` value."""

    fn: Callable[..., PyTree]
    structure: Any
    roles: tuple[Any, ...]

    def __call__(self, mapped: list[Array], shared: list[Array]) -> PyTree:
        sources = {"mapped": iter(mapped), "shared": iter(shared)}
        leaves = [role.value if isinstance(role, Static) else next(sources[role]) for role in self.roles]
        args, kwargs = jax.tree.unflatten(self.structure, leaves)
        return self.fn(*args, **kwargs)


def _axes(in_axes: Any, args: Any, kwargs: Any) -> list[int | None]:
    """Return the mapped axis of each leaf."""
    found: list[int | None] = []

    def note(axis: int | None, part: PyTree) -> None:
        found.extend([axis] * len(jax.tree.leaves(part, is_leaf=is_opaque)))

    try:
        prefix = (tuple(in_axes) if isinstance(in_axes, list) else in_axes, 0)
        jax.tree.map(note, prefix, (args, kwargs), is_leaf=lambda axis: axis is None)
    except ValueError as error:
        raise ValueError(f"in_axes is {in_axes!r}; it must be an axis, or have an entry for each argument") from error
    return found


def _split(fn: Callable[..., PyTree], in_axes: Any, args: Any, kwargs: Any) -> tuple[_Call, list[Any], list[Any]]:
    """Sort the leaves of the arguments by role, with the mapped axis first."""
    leaves, structure = jax.tree.flatten((args, kwargs), is_leaf=is_opaque)
    roles: list[Any] = []
    mapped: list[Any] = []
    shared = []
    for leaf, axis in zip(leaves, _axes(in_axes, args, kwargs), strict=True):
        if hasattr(leaf, "__array__") and not isinstance(leaf, Array):
            leaf = as_plain(leaf)
        if axis is not None and isinstance(leaf, Array | np.ndarray | float):
            shape = getattr(leaf, "shape", ())
            if not -len(shape) <= axis < len(shape):
                raise ValueError(f"an argument of shape {shape} has no axis {axis}; give it in_axes None")
            mapped.append(leaf if axis == 0 else (jnp if isinstance(leaf, Array) else np).moveaxis(leaf, axis, 0))
            roles.append("mapped")
        elif isinstance(leaf, Array | float) or (isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"):
            shared.append(leaf)
            roles.append("shared")
        else:
            roles.append(Static(leaf))
    if len(sizes := {leaf.shape[0] for leaf in mapped}) != 1:
        raise ValueError(
            f"the mapped axes have sizes {sorted(sizes, key=str)}; there must be at least one, and all must agree"
        )
    return _Call(fn, structure, tuple(roles)), mapped, shared


def batch(
    fn: Callable[..., PyTree], in_axes: Any = 0, *, memory: float = 2**30, progress: bool = False
) -> Callable[..., PyTree]:
    """Return a function that applies ``fn`` to each of a stack of inputs, and stacks the results.

    The result is that of ``jax.vmap(fn, in_axes)``. Each input is a *member* of the batch. On a CPU every core solves
    members one after another, so none waits for a slower one. On a GPU they run side by side. They are shared among the
    devices on which the input was placed, or else those of ``jax.default_device`` or ``jax.set_mesh``, or else all
    local ones. Arguments that are not arrays become part of the compiled code.

    As with ``jax.jit``, ``fn`` is compiled once for given shapes, and again if it is an object that has changed.

    Inside a batch, jaxmm cannot raise errors or
    warn about the data. A member with bad input shows that in its own ``status``, and does not affect the others. A
    batch inside ``jax.jit`` or ``jax.grad`` uses one core of each device, and shows no progress bar.

    Args:
        fn: A function of arrays.
        in_axes: The axis along which the arguments are stacked: one for all, or a tuple with one for each. ``None``
            marks an argument that all members share.
        memory: The most working memory, in bytes, for the members that run together on one device. Their need is
            estimated.
        progress: Show a progress bar.

    Examples:
        >>> import jaxmm, numpy as np
        >>> print(jaxmm.batch(jaxmm.models.weighted_median)(np.array([[1, 2, 9], [4, 5, 6]])).location)
        [2. 5.]
    """
    require_positive(memory, "memory")

    def batched(*args: Any, **kwargs: Any) -> PyTree:
        call, mapped, shared = _split(fn, in_axes, args, kwargs)
        if jax.export.is_symbolic_dim(mapped[0].shape[0]):  # no route can be chosen without the size
            return jax.vmap(lambda row: Frozen.of(call(row, shared)))(mapped).value
        route = routes.traced
        if len(mapped[0]) and context.is_outermost():
            route = functools.partial(routes.untraced, shown=progress)

        def run(member: routes.Member) -> Frozen:
            return member.loan.during(call, lambda: route(member, mapped, shared, memory))

        key = (batch, tuple(np.shape(leaf) for leaf in mapped + shared))
        statics = (fn, tuple((role.value,) if isinstance(role, Static) else role for role in call.roles))
        with nan_allowed(), jax.disable_jit(False):
            return cache.run(key, call.structure, statics, routes.Member, run).value

    return batched
