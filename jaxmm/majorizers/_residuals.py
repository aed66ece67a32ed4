"""Objectives that are sums over residuals."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxmm._data.inputs import as_count
from jaxmm._linalg import conjugate
from jaxmm._linalg.dense import regression_matrix, safe_divide, solve_any
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import frozen, step_length
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.core.derivatives.stationary import SmoothDescent
from jaxmm.majorizers._local import backtrack
from jaxmm.majorizers._majorize import Minimizer, at_point, descending, majorize, minimizing, taylor
from jaxmm.majorizers.losses import Loss, even

_DENSE_UP_TO = 500  # variables, for which a factorization of the Jacobian is affordable
_BESIDE_ZERO = (1e-7, 1e-6)
_MOST_GROWTH = 1.01  # of a smooth function's curvature between those two points


def _real(values: Array) -> Array:
    if jnp.iscomplexobj(values):
        raise ValueError("residuals returned complex numbers; stack their real and imaginary parts")
    return values


def _flattened(residuals: Callable[..., Array], y: PyTree, args: tuple[Any, ...]) -> tuple[Array, Any, Any]:
    z, unravel = ravel(y)

    return z, unravel, lambda u: _real(jnp.ravel(residuals(unravel(u), *args)))


def _largest_curvature(loss: Loss, is_even: bool) -> Any:
    """The sharp curvature of a user's even function is largest at 0, and has no limit there if that is a kink."""
    if not is_even:
        return loss.uniform
    with jax.ensure_compile_time_eval():
        nearest, near = loss.curvature(jnp.array(_BESIDE_ZERO))
        return nearest if is_traced(nearest) or nearest < _MOST_GROWTH * near else None


def _is_smooth(given: Any) -> bool:
    """A function with a traced parameter cannot be examined."""
    if isinstance(given, Loss):
        return given.uniform is not None
    largest = _largest_curvature(even(given), is_even=True)
    return largest is not None and not is_traced(largest)


def _with_one_curvature(loss: Loss, is_even: bool) -> Loss:
    uniform = _largest_curvature(loss, is_even)
    if uniform is None:
        raise ValueError("this loss has a kink, so no one curvature bounds it; use additive=False, or a smooth loss")
    return Loss(loss.value, lambda y: jnp.full_like(y, uniform), uniform)


def half_quadratic(
    loss: Loss | Callable[[Array], Array] | Sequence[Loss | Callable[[Array], Array]],
    residuals: Callable[..., Any],
    minimize: Minimizer = None,
    *,
    additive: bool = False,
    weights: Any = None,
    inner_steps: int = 10,
) -> Algorithm:
    """Majorize ``Σ weights * loss(residuals(x))`` by the loss's sharp quadratic: iteratively reweighted least squares.

    A residual that lands on a kink of the loss is slow to leave it; ``models.regression`` has no such trouble.

    Args:
        loss: One of ``majorizers.losses``, or an even function whose ``f'(y) / y`` falls with ``|y|``; or a tuple of
            those, such as one for the data and one for a penalty.
        residuals: ``residuals(x, *args)`` gives an array, or a tuple with an array for each loss.
        minimize: As for ``jaxmm.majorize``. The default step is exact for linear residuals, and a safeguarded
            Gauss-Newton step for others. With over 500 variables it is made of conjugate gradients, which need
            products with the residuals' Jacobian and no matrix; ``rate`` is then still that of the exact step.
            If no loss has a kink, a derivative of the solution then comes from the Hessian of the objective. It is
            NaN if the run was stopped before that Hessian had settled.
        additive: Use one curvature for all residuals, so that each step changes the targets of the least squares
            problem and not its weights. That takes more steps, but ``minimize`` can then keep one factorization. The
            loss must have no kink.
        weights: Non-negative numbers or arrays, in the form of the residuals; or a function of ``args`` that gives
            them.
        inner_steps: The steps of conjugate gradients in each step of a large problem.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Geman and Reynolds (1992); for the additive form, Geman and Yang (1995).

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> robust = jaxmm.majorizers.half_quadratic(jaxmm.majorizers.losses.huber(1.0), lambda x, data: data - x)
        >>> print(f"{jaxmm.solve(robust, 0.0, jnp.array([1.0, 1.2, 1.4, 50.0])).x:.3f}")
        1.533
    """
    steps = as_count(inner_steps, "inner_steps")

    def prepared(own: Any) -> Loss:
        scalar = own if isinstance(own, Loss) else even(own)
        return _with_one_curvature(scalar, is_even=scalar is not own) if additive else scalar

    is_list = isinstance(loss, Sequence)
    given = list(loss) if isinstance(loss, Sequence) else [loss]
    losses = list(map(prepared, given))

    def for_each_loss(value: Any, name: str) -> list[Any]:
        if is_list and not (isinstance(value, Sequence) and len(value) == len(losses)):
            raise ValueError(f"there are {len(losses)} losses, so {name} must give a tuple with an item for each")
        return list(value) if is_list else [value]

    def parts(x: PyTree, args: tuple[Any, ...]) -> list[Array]:
        return [_real(jnp.asarray(part)) for part in for_each_loss(residuals(x, *args), "residuals")]

    def each(method: str, args: tuple[Any, ...], *points: list[Array]) -> list[Array]:
        """Apply a method of the losses to their residuals, and weight the results."""
        factors = [1] * len(losses) if weights is None else for_each_loss(at_point(weights, *args), "weights")
        return [w * getattr(own, method)(*at) for w, own, *at in zip(factors, losses, *points, strict=True)]

    def objective(x: PyTree, *args: Any) -> Array:
        return tree.total(list(map(jnp.sum, each("value", args, parts(x, args)))))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        return tree.total(list(map(jnp.sum, each("surrogate", args, parts(x, args), parts(y, args)))))

    def update(y: PyTree, *args: Any) -> PyTree:
        z, unravel = ravel(y)
        values, push = jax.linearize(lambda u: parts(unravel(u), args), z)
        move = _least_squares(push, each("curvature", args, values), each("slope", args, values), z, steps)
        return unravel(z + step_length(lambda u: surrogate(unravel(u), y, *args), z, move) * move)

    if minimize is not None:
        return majorize(objective, surrogate, minimize)
    step = SmoothDescent(
        update,
        minimizing(surrogate, update).step_left,
        objective=objective,
        is_smooth=lambda: all(map(_is_smooth, given)),
        direct_up_to=_DENSE_UP_TO,
    )
    return Algorithm(objective, step, surrogate=surrogate, project=unconstrained)


def _least_squares(
    push: Callable[[Array], list[Array]], weights: list[Array], slopes: list[Array], z: Array, steps: int
) -> Array:
    """Return the move d that minimizes Σ slopes J d + weights (J d)² / 2, or for a large J one that lowers it."""
    if z.size <= _DENSE_UP_TO:
        jacobian = jax.vmap(lambda v: ravel(push(v))[0], out_axes=1)(jnp.eye(z.size, dtype=z.dtype))
        flat_weights, flat_slopes = (ravel(part)[0].astype(jacobian.dtype) for part in (weights, slopes))
        return -regression_matrix(jacobian, flat_weights) @ safe_divide(flat_slopes, flat_weights)
    pull = jax.linear_transpose(push, z)

    def normal(rows: Array) -> Array:
        return pull([(w * moved).astype(moved.dtype) for w, moved in zip(weights, push(rows[0]), strict=True)])[0][None]

    def curvature(rows: Array) -> Array:
        return tree.total([jnp.sum(w * moved**2) for w, moved in zip(weights, push(rows[0]), strict=True)])[None]

    downhill = -pull(optax.tree.cast_like(slopes, jax.eval_shape(push, z)))[0][None]
    rough = conjugate.descend(
        frozen(normal, downhill), frozen(curvature, downhill), lambda rows: rows, jax.lax.stop_gradient(downhill), steps
    )
    return conjugate.as_if_solved(normal, lambda rows: rows, downhill, rough.astype(z.dtype))[0]


def gauss_newton(residuals: Callable[..., Array]) -> Algorithm:
    """Minimize ``Σ residuals(x)²`` by Gauss-Newton steps, with Marquardt's damping as the safeguard.

    With B = 2 J'J, the damping t grows from 0 until the quadratic of curvature 1.5 (B + t diag B) majorizes the
    loss at the step. The factor leaves room for the residuals' own curvature, so that near a solution the step
    is usually undamped.

    Args:
        residuals: ``residuals(x, *args)`` gives an array.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Levenberg (1944); Marquardt (1963).

    Examples:
        >>> import jaxmm
        >>> algorithm = jaxmm.majorizers.gauss_newton(lambda x: x**2 - 2)
        >>> print(f"{jaxmm.solve(algorithm, 5.0).x:.4f}")
        1.4142
    """

    def objective(x: PyTree, *args: Any) -> Array:
        return jnp.sum(residuals(x, *args) ** 2)

    def search(y: PyTree, args: tuple[Any, ...]) -> tuple[Array, Array]:
        z, unravel, flat = _flattened(residuals, y, args)
        jacobian = jax.jacfwd(flat)(z)
        normal = 2 * jacobian.T @ jacobian
        gradient = 2 * flat(z) @ jacobian

        def trial(level: Array) -> tuple[Array, Array]:
            damping = jnp.where(level > 0, 1e-6 * 4**level, 0)
            curvature = normal + damping * jnp.diag(jnp.diagonal(normal))
            move = -solve_any(curvature, gradient)
            return move, 1.5 * curvature

        move, curvature = backtrack(lambda u: objective(unravel(u), *args), z, trial)
        return unravel(z + move), curvature

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        move = displacement(x, y)
        return taylor(objective, x, y, args) + move @ search(y, args)[1] @ move / 2

    update = descending(objective, lambda y, *args: search(y, args)[0])
    return Algorithm(objective, update, surrogate=surrogate, project=unconstrained, majorizes="step")
