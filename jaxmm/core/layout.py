"""The parts of an iterate: real variables, arrays that are only carried, and static leaves.

The loop and the analysis see the variables alone, as a list of real arrays. A complex array is one with its real and
imaginary parts stacked, so that nothing else need know of complex numbers.
"""

import dataclasses
import enum
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._data.inputs import float_dtype
from jaxmm._runtime import leaves
from jaxmm._runtime.dependence import moved_outputs
from jaxmm._runtime.tracing import Static
from jaxmm._runtime.tree import PyTree

Update = Callable[[PyTree, PyTree], PyTree]  # of x and of whatever else it is given


class Role(enum.Enum):
    REAL = enum.auto()
    COMPLEX = enum.auto()
    CARRIED = enum.auto()


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    roles: tuple[Role | Static, ...]

    def split(self, x: PyTree, like: tuple[list[Array], list[Array]], name: str) -> tuple[list[Array], list[Array]]:
        """Return the variables and the carried arrays of what the function ``name`` returned, as those ``like``."""
        parts, structure = jax.tree.flatten(x)
        wanted = self.join(*like)
        models = jax.tree.leaves(wanted)
        if structure != self.structure or list(map(_shape, parts)) != list(map(_shape, models)):
            got = jax.tree.map(_shape, x)
            expected = jax.tree.map(_shape, wanted)
            raise ValueError(f"{name} returned shapes {got}; it must return the structure and shapes of x, {expected}")
        for k, role in enumerate(self.roles):
            if role is Role.REAL and jnp.iscomplexobj(parts[k]):
                raise ValueError(f"{name} returned complex numbers for a real x; give the start a complex dtype")
            if role is Role.CARRIED and leaves.is_inexact(parts[k]):
                raise ValueError(f"{name} returned floats for integers in x; give that part of the start as floats")
            if isinstance(role, Role):
                parts[k] = cast(parts[k], models[k])
        return self.select(parts)

    def select(self, parts: list[Any]) -> tuple[list[Array], list[Array]]:
        variables = []
        carried = []
        for part, role in zip(parts, self.roles, strict=True):
            if role is Role.CARRIED:
                carried.append(part)
            elif role is Role.COMPLEX:
                variables.append(jnp.stack([part.real, part.imag]))
            elif role is Role.REAL:
                variables.append(part)
        return variables, carried

    def join(self, variables: list[Array], carried: list[Array]) -> PyTree:
        sources = {Role.CARRIED: iter(carried), Role.REAL: iter(variables)}

        def part(role: Role | Static) -> Any:
            if isinstance(role, Static):
                return role.value
            if role is Role.COMPLEX:
                return jax.lax.complex(*next(sources[Role.REAL]))
            return next(sources[role])

        return jax.tree.unflatten(self.structure, map(part, self.roles))


def _shape(leaf: Any) -> tuple[int, ...]:
    return getattr(leaf, "shape", ())


def cast(value: Any, like: Array) -> Array:
    return value if _is_key(like) else jnp.asarray(value, like.dtype)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _is_whole(leaf: Any) -> bool:
    return type(leaf) is int or (isinstance(leaf, Array) and not _is_key(leaf) and not leaves.is_inexact(leaf))


def _floated(leaf: Any) -> Array:
    weak = type(leaf) is int or leaf.weak_type
    return jnp.asarray(leaf) * 1.0 if weak else leaf.astype(float_dtype(leaf.dtype))


def lay_out(x: PyTree, update: Update, others: PyTree) -> tuple[Layout, list[Array], list[Array]]:
    """Return the layout, variables and carried arrays of a start. ``update(x, others)`` settles what is in doubt."""
    parts, structure, is_data = leaves.flatten(x)
    parts = [jnp.asarray(part) if data else part for part, data in zip(parts, is_data, strict=True)]

    def mapped(parts: list[Any], others: PyTree = others) -> list[Any]:
        image, found = jax.tree.flatten(update(jax.tree.unflatten(structure, parts), others))
        return image if found == structure else parts  # ``split`` reports the mismatch

    if any(map(_is_whole, parts)):
        parts = _settle_integers(parts, mapped, leaves.Frozen.of(others))
    if any(leaves.is_inexact(part) and part.weak_type for part in parts):
        # Python numbers take on the precision that the map returns for them.
        for k, (part, image) in enumerate(zip(parts, _abstractly(mapped, parts), strict=True)):
            if leaves.is_inexact(part) and part.weak_type:
                settled = isinstance(image, jax.ShapeDtypeStruct) and jnp.issubdtype(image.dtype, jnp.inexact)
                parts[k] = part.astype(jnp.result_type(part, image.dtype) if settled else part.dtype)
    parts = [cast(part, part) if isinstance(part, Array) else part for part in parts]
    layout = Layout(structure, tuple(map(_role, parts)))
    variables, carried = layout.select(parts)
    if not any(variable.size for variable in variables):
        raise ValueError("x has no variable; it needs at least one real or complex number")
    return layout, variables, carried


def _role(part: Any) -> Role | Static:
    if not isinstance(part, Array):
        return Static(part)
    return Role.COMPLEX if jnp.iscomplexobj(part) else Role.REAL if leaves.is_inexact(part) else Role.CARRIED


def _abstractly(mapped: Callable[[list[Any]], list[Any]], parts: list[Any]) -> list[Any]:
    """Return the image's shapes and dtypes, and its leaves that are no arrays as they are."""
    image = jax.eval_shape(lambda: [leaf if isinstance(leaf, Array) else Static(leaf) for leaf in mapped(parts)])
    return [leaf.value if isinstance(leaf, Static) else leaf for leaf in image]


def _attempt(fn: Callable[[], Any]) -> Any:
    """Return None if the map does not take the dtypes tried. If it takes none, the real call raises the error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", FutureWarning)  # JAX's word that it casts floats to integers
        try:
            return fn()
        except Exception:
            return None


def _settle_integers(parts: list[Any], mapped: Callable[..., list[Any]], others: leaves.Frozen) -> list[Any]:
    """Turn into floats the integers that are only a lazy start. Labels, counters and sizes stay what they are.

    A lazy start comes back from the map as floats, or would but for a cast: it moves with the other variables.
    """
    whole = [k for k, part in enumerate(parts) if _is_whole(part)]
    floated = [_floated(part) if k in whole else part for k, part in enumerate(parts)]
    from_floats = _attempt(lambda: _abstractly(mapped, floated))
    from_integers = _attempt(lambda: _abstractly(mapped, parts))

    def with_others(inputs: list[Any]) -> list[Any]:
        rest = jax.tree.unflatten(jax.tree.structure(others), inputs[len(parts) :])
        return mapped(inputs[: len(parts)], rest.value)

    inputs = floated + others.data
    sources = [k for k, value in enumerate(inputs) if k not in whole and leaves.is_inexact(value)]
    moved = _attempt(lambda: moved_outputs(with_others, inputs, sources)) or set()

    def is_lazy(k: int) -> bool:
        if from_floats is not None and not jnp.issubdtype(jnp.result_type(from_floats[k]), jnp.inexact):
            return False
        return from_integers is None or jnp.issubdtype(jnp.result_type(from_integers[k]), jnp.inexact) or k in moved

    lazy = set(filter(is_lazy, whole))
    if not lazy and not any(map(leaves.is_inexact, parts)):
        return floated
    settled = [floated[k] if k in lazy else part for k, part in enumerate(parts)]
    for k in set(whole) - lazy:
        unchanged = from_integers is not None and type(from_integers[k]) is int and from_integers[k] == parts[k]
        settled[k] = parts[k] if unchanged else jnp.asarray(parts[k])
    return settled
