"""Arguments that change with the step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import control, tree
from jaxmm._runtime.leaves import Frozen, is_inexact
from jaxmm._runtime.tracing import Closure

Schedule = Callable[..., tuple[Any, ...]]

_STRIDE = 32  # a schedule is looked at about 200 times, and at steps 1/32 apart; a briefer late change goes unseen
_SAME_ULPS = 4  # the compiler may round one formula differently in two places


def arguments_at(schedule: Schedule | None, step: Array, args: tuple[Any, ...]) -> tuple[Any, ...]:
    if schedule is None:
        return args
    # As a Python integer would, the step leaves the precision open. From int32 optax would make float32.
    now: Any = schedule(jax.lax.convert_element_type(step, int), *args)
    if not args and isinstance(now, Array | float):  # one of optax's, as it is
        return (now,)
    if not isinstance(now, tuple):
        raise ValueError(
            f"schedule returned a {type(now).__name__}; it must return the tuple of that step's arguments, "
            "as does lambda step, *args: (optax_schedule(step), *args)"
        )
    return now


def differ(one: Frozen, other: Frozen) -> Array:
    """Do two steps have different arguments? What the schedule only passes on is not compared."""
    found = jnp.asarray(False)
    for a, b in zip(one.data, other.data, strict=True):
        if a is b:
            continue
        if is_inexact(a):
            found |= ~jnp.allclose(a, b, rtol=_SAME_ULPS * jnp.finfo(a.dtype).eps, atol=0, equal_nan=True)
        else:
            found |= jnp.any(a != b)
    return found


class _Bracket(NamedTuple):
    """The arguments are other than the final ones at step ``early``, and final from step ``late`` on."""

    final: list[Array]
    early: Array  # -1 until such a step is found
    late: Array
    started: Array


def settling_step(arguments: Closure, last: Array) -> Array:
    """Return the step from which the arguments stay as they are at ``last``.

    Ever earlier steps are looked at until one differs, and then the change is found by bisection. All are computed
    at one place in the program, or they might differ by rounding.
    """
    given = {id(leaf) for leaf in arguments.captured}

    def own(step: Array) -> list[Array]:
        return [jnp.asarray(leaf) for leaf in arguments(step).data if id(leaf) not in given]

    def look(old: _Bracket) -> _Bracket:
        back = old.late - 1 - old.late // _STRIDE
        step = jnp.where(old.started, jnp.where(old.early < 0, back, (old.early + old.late) // 2), old.late)
        now = own(step)
        other = old.started & differ(Frozen.of(now), Frozen.of(old.final))
        return _Bracket(
            final=tree.where(old.started, old.final, now),
            early=jnp.where(other, step, old.early),
            late=jnp.where(other, old.late, step),
            started=jnp.asarray(True),
        )

    start = _Bracket(own(last), jnp.int32(-1), last, jnp.asarray(False))
    return control.while_loop(lambda bracket: bracket.late - bracket.early > 1, look, start).late
