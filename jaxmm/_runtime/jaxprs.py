"""Reading a traced program."""

import math
from collections.abc import Iterator
from typing import Any

import jax


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations of a jaxpr and of all those inside it."""
    waiting = [jaxpr]
    seen = {id(jaxpr)}
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            for inner in jax.tree.leaves(list(equation.params.values())):
                if hasattr(inner, "eqns") and id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def largest_array(jaxpr: Any) -> int:
    """Return the most entries that any array in the program has."""
    variables = (v for equation in equations(jaxpr) for v in (*equation.invars, *equation.outvars))
    return max((math.prod(getattr(variable.aval, "shape", ())) for variable in variables), default=1)
