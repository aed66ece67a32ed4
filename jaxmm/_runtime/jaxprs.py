"""Reading a traced program."""

import math
from collections.abc import Iterator
from typing import Any

import jax


def inner_jaxprs(equation: Any) -> list[Any]:
    return [inner for inner in jax.tree.leaves(list(equation.params.values())) if hasattr(inner, "eqns")]


def entries(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations of a jaxpr and of all those inside it."""
    waiting = [jaxpr]
    seen = {id(jaxpr)}
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            for inner in inner_jaxprs(equation):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def largest_array(jaxpr: Any) -> int:
    """Return the most entries that any array in the program has."""
    variables = (v for equation in equations(jaxpr) for v in (*equation.invars, *equation.outvars))
    return max(map(entries, variables), default=1)
