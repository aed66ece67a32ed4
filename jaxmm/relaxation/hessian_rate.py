"""The rate of exact cyclic block relaxation, from the Hessian alone."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._data.checks import Checks, checked
from jaxmm._data.inputs import as_arguments, as_parameters, one_of
from jaxmm._linalg import lapack
from jaxmm._linalg.spectral import spectral_radius
from jaxmm._runtime import control, tree
from jaxmm._runtime.tree import PyTree
from jaxmm.analysis.linearization import Point, require_dense_size
from jaxmm.core.algorithm import Map, Objective
from jaxmm.relaxation.partition import as_blocks

_MET_POWER = 0.25  # of eps: a relative distance from the constraints that a run's error cannot explain


def block_jacobian(
    f: Objective,
    x: PyTree,
    *args: Any,
    blocks: Sequence[Any] | None = None,
    form: str = "lu",
    constraints: Map | None = None,
) -> Array:
    """Return the Jacobian of a sweep of exact block minimizations at a minimum ``x``, from the Hessian H of ``f``.

    Args:
        f: The objective.
        x: The minimum.
        *args: The objective's arguments.
        blocks: In the order of the sweep, keys of ``x`` or, for one vector, lists of positions. They must cover
            ``x`` without overlap. By default every coordinate is a block.
        form: ``"lu"`` computes ``-L⁻¹U``, with L the block lower triangle of H and U the rest. ``"product"``
            multiplies the ``I - E (E'HE)⁻¹ E'H`` of the blocks. The two are equal.
        constraints: ``constraints(x, *args)`` gives quantities that must stay 0, each within one block; of
            inequalities, give the active ones. H is then the Lagrangian's, on the tangent space of each block.
    """
    x = jax.tree.map(jnp.asarray, as_parameters(x, "x"))
    require_dense_size(Point(x, None, args))
    n = optax.tree.size(x)
    turns = np.arange(n)
    if blocks is not None:
        with jax.ensure_compile_time_eval():
            numbered = ravel_pytree(jax.tree.map(lambda a: np.zeros(a.shape, np.float32), x))[1](
                jnp.arange(n, dtype="f4")
            )
            parts = as_blocks(blocks, isinstance(x, Array))
            positions = [np.asarray(ravel_pytree(part.get(numbered))[0], int) for part in parts]
        if sorted(np.concatenate(positions)) != list(range(n)):
            raise ValueError("blocks must cover every entry of x exactly once")
        turns[np.concatenate(positions)] = np.repeat(np.arange(len(parts)), [len(p) for p in positions])
    form = one_of(form, "form", ("lu", "product"))
    return _block_jacobian(f, x, as_arguments(args), turns, constraints, count=int(turns.max()) + 1, form=form)


def _on_tangents(checks: Checks, problem: Callable[[Array], tuple[Array, Array]], z: Array, turns: Array) -> Array:
    """Return the matrix that stands for H. Each block stays in its tangent space, whatever the later ones do."""
    gradient, normals = jax.jacrev(problem)(z)
    involved = normals != 0
    shared = jnp.where(involved, turns, len(z)).min(axis=1) < jnp.where(involved, turns, -1).max(axis=1)
    checks.reject(shared, "constraints {which} link several blocks, which block relaxation cannot then move apart")
    inverse = lapack.pinv(checks.zeroed(normals))
    distance = tree.norm(inverse @ problem(z)[1])
    checks.reject(
        distance > tree.eps(z) ** _MET_POWER * tree.norm(z), "x does not meet the constraints, which must be 0"
    )
    multipliers = -gradient @ inverse
    lagrangian = jax.hessian(lambda u: problem(u)[0] + multipliers @ problem(u)[1])(z)
    normal = inverse @ normals
    tangent = jnp.eye(len(z), dtype=z.dtype) - normal
    lower = turns[:, None] >= turns
    return tangent @ ((lagrangian * lower) @ tangent + lagrangian * ~lower) + jnp.abs(lagrangian).max() * normal


@checked
def _block_jacobian(
    checks: Checks,
    f: Objective,
    x: PyTree,
    args: tuple[Any, ...],
    turns: Any,
    constraints: Map | None,
    *,
    count: int,
    form: str,
) -> Array:
    checks.finite(x, "x")
    z, unravel = ravel_pytree(x)
    if constraints is None:
        hessian = jax.hessian(lambda u: f(unravel(u), *args))(z)
    else:
        hessian = _on_tangents(
            checks, lambda u: (f(unravel(u), *args), ravel_pytree(constraints(unravel(u), *args))[0]), z, turns
        )
    if form == "lu":
        lower = turns[:, None] >= turns
        matrix = -lapack.solve(hessian * lower, hessian * ~lower)
    else:
        rows = lapack.solve(hessian * (turns[:, None] == turns), hessian)
        identity = jnp.eye(z.size, dtype=z.dtype)
        matrix = control.fori_loop(0, count, lambda k, m: m - (rows * (turns == k)[:, None]) @ m, identity)
    checks.reject(~jnp.isfinite(matrix).all(), "a diagonal block of the Hessian at x is singular or not finite")
    return checks.blank(matrix)


def block_rate(
    f: Objective,
    x: PyTree,
    *args: Any,
    blocks: Sequence[Any] | None = None,
    form: str = "lu",
    constraints: Map | None = None,
) -> Array:
    """Return the spectral radius of ``block_jacobian``, which takes the same arguments.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> print(f"{jaxmm.block_rate(lambda p: jnp.sum(p**3) - 3 * p[0] * p[1], jnp.ones(2)):.2f}")
        0.25
    """
    return spectral_radius(block_jacobian(f, x, *args, blocks=blocks, form=form, constraints=constraints))
