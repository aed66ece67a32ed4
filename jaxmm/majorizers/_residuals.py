"""Objectives that are sums over residuals."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._linalg.dense import regression_matrix, safe_divide, solve_any
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tracing import is_traced
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import step_length
from jaxmm.core.algorithm import Algorithm, unconstrained
from jaxmm.majorizers._local import backtrack
from jaxmm.majorizers._majorize import Minimizer, descending, majorize, minimizing, taylor
from jaxmm.majorizers.losses import Loss, even

_BESIDE_ZERO = (1e-7, 1e-6)
_MOST_GROWTH = 1.01  # of a smooth function's curvature between those two points


def _flattened(residuals: Callable[..., Array], y: PyTree, args: tuple[Any, ...]) -> tuple[Array, Any, Any]:
    z, unravel = ravel(y)

    def flat(u: Array) -> Array:
        values = jnp.ravel(residuals(unravel(u), *args))
        if jnp.iscomplexobj(values):
            raise ValueError("residuals returned complex numbers; stack their real and imaginary parts")
        return values

    return z, unravel, flat


def _with_one_curvature(loss: Loss, is_even: bool) -> Loss:
    """The sharp curvature of a user's even function is largest at 0, and has no limit there if that is a kink."""
    uniform = loss.uniform
    if is_even:
        with jax.ensure_compile_time_eval():
            nearest, near = loss.curvature(jnp.array(_BESIDE_ZERO))
        uniform = nearest if is_traced(nearest) or nearest < _MOST_GROWTH * near else None
    if uniform is None:
        raise ValueError("this loss has a kink, so no one curvature bounds it; use additive=False, or a smooth loss")
    return Loss(loss.value, lambda y: jnp.full_like(y, uniform), uniform)


def half_quadratic(
    loss: Loss | Callable[[Array], Array],
    residuals: Callable[..., Array],
    minimize: Minimizer = None,
    *,
    additive: bool = False,
) -> Algorithm:
    """Majorize ``Σ loss(residuals(x))`` by the loss's sharp quadratic: iteratively reweighted least squares.

    A residual that lands on a kink of the loss is slow to leave it; ``models.regression`` has no such trouble.

    Args:
        loss: One of ``majorizers.losses``, or an even function whose ``f'(y) / y`` falls with ``|y|``.
        residuals: ``residuals(x, *args)`` gives an array.
        minimize: As for ``jaxmm.majorize``. The default step is exact for linear residuals, and a safeguarded
            Gauss-Newton step for others.
        additive: Use one curvature for all residuals, so that their targets move and the weights stay. That takes
            more steps, but ``minimize`` can then keep one factorization. The loss must have no kink.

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
    scalar = loss if isinstance(loss, Loss) else even(loss)
    if additive:
        scalar = _with_one_curvature(scalar, is_even=scalar is not loss)

    def objective(x: PyTree, *args: Any) -> Array:
        return jnp.sum(scalar.value(residuals(x, *args)))

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        return jnp.sum(scalar.surrogate(residuals(x, *args), residuals(y, *args)))

    def update(y: PyTree, *args: Any) -> PyTree:
        z, unravel, flat = _flattened(residuals, y, args)
        weights = scalar.curvature(flat(z))
        move = -regression_matrix(jax.jacfwd(flat)(z), weights) @ safe_divide(scalar.slope(flat(z)), weights)
        return unravel(z + step_length(lambda u: surrogate(unravel(u), y, *args), z, move) * move)

    if minimize is not None:
        return majorize(objective, surrogate, minimize)
    return Algorithm(objective, minimizing(surrogate, update), surrogate=surrogate, project=unconstrained)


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
