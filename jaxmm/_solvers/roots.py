"""Derivatives of a point that solves an equation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxmm._linalg.dense import solve_any
from jaxmm._linalg.krylov import gmres
from jaxmm._runtime.tracing import Closure, jvp_perturbed, precise

DENSE_UP_TO = 64


def as_root(equation: Callable[[Array], Array], root: Array, dense: bool = False) -> Array:
    """Return ``root``, which moves with whatever ``equation`` captures so as to keep it at 0."""
    root = jax.lax.stop_gradient(root)
    return _root(dense or root.size <= DENSE_UP_TO, Closure.trace(equation, root), root)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(dense: bool, equation: Closure, root: Array) -> Array:
    return root


@precise
def _root_jvp(dense: bool, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    equation = primals[0]
    root = _root(dense, *primals)
    push = -jvp_perturbed(lambda moved: moved(root), (equation,), (tangents[0],))
    if dense:
        return root, solve_any(jax.jacfwd(equation)(root), push)
    return root, jax.lax.custom_linear_solve(jax.linearize(equation, root)[1], push, gmres, gmres)


_root.defjvp(_root_jvp, symbolic_zeros=True)
