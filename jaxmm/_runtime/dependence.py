"""Which outputs of a function move with which inputs."""

from collections.abc import Callable, Collection
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmm._runtime.leaves import is_inexact


def moved_outputs(fn: Callable[[list[Any]], list[Any]], inputs: list[Any], moving: Collection[int]) -> set[int]:
    """Return the positions of the outputs that have a derivative in the ``moving`` inputs. Nothing is computed."""
    moved: set[int] = set()

    @jax.custom_jvp
    def watched(outputs: dict[int, Array]) -> dict[int, Array]:
        return outputs

    def note(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
        moved.update(k for k, tangent in tangents[0].items() if not isinstance(tangent, SymbolicZero))
        return primals[0], tangents[0]

    watched.defjvp(note, symbolic_zeros=True)

    def of_moving(values: dict[int, Array]) -> dict[int, Array]:
        outputs = fn([values.get(k, value) for k, value in enumerate(inputs)])
        return watched({k: output for k, output in enumerate(outputs) if is_inexact(output)})

    jax.eval_shape(lambda values: jax.jvp(of_moving, (values,), (values,)), {k: inputs[k] for k in moving})
    return moved
