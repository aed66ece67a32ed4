"""Majorization of a function whose gradient is Hölder continuous."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmm._data.inputs import as_array, require_positive
from jaxmm._linalg.dense import safe_divide, safe_sqrt
from jaxmm._runtime import tree
from jaxmm._runtime.leaves import displacement, ravel
from jaxmm._runtime.tree import PyTree
from jaxmm._solvers.minimize import step_left
from jaxmm.core.algorithm import Algorithm, Map, Objective, shaped_like, unconstrained
from jaxmm.core.stopping.inner import InnerSolve
from jaxmm.majorizers._majorize import at_point, linearized, taylor

_STEP_ULPS = 16  # a step this short is lost in the rounding of x


def _length_to(power: Array, v: Array) -> Array:
    """Return ``|v| ** power``, with finite derivatives at 0. There it is 1 for the power 0, and otherwise 0."""
    length = safe_sqrt(v @ v)
    return jnp.where(length == 0, power == 0, jnp.where(length == 0, 1, length) ** power)


def holder(f: Objective, constant: Any, exponent: float, *, direction: Map | None = None) -> Algorithm:
    """Majorize ``f(x) <= f(y) + f'(y)(x - y) + γ |x - y|^(1 + λ) / (1 + λ)``, if ``|f'(x) - f'(y)| <= γ |x - y|^λ``.

    Along a unit vector on which ``f`` has the slope ``s``, the step goes downhill by ``(|s| / γ)^(1 / λ)``. For λ < 1
    such steps get very short near a minimum at which ``f`` has second derivatives. The rate there is 1, so try
    ``accelerate="squarem"``. A run whose steps vanish while ``f`` still has a slope ends as ``STALLED``.

    Args:
        f: The objective ``f(x, *args)``.
        constant: γ: a positive number, or a function of ``(y, *args)``.
        exponent: λ, above 0 and at most 1. With 1 the surrogate is that of ``quadratic``.
        direction: ``direction(y, *args)``, shaped like ``x``, gives the line on which to minimize the surrogate. Its
            length and sign do not matter. By default it is the gradient, whose line holds the surrogate's minimum.

    Returns:
        An ``Algorithm`` with its surrogate.

    References:
        Ortega and Rheinboldt (1970), as given in De Leeuw, *Block Relaxation Methods in Statistics*.

    Examples:
        >>> import jaxmm, jax.numpy as jnp
        >>> algorithm = jaxmm.majorizers.holder(lambda x: jnp.abs(x) ** 1.5 / 1.5, 2**0.5, 0.5)
        >>> print(f"{algorithm.update(4.0):.4f}")
        2.0000
    """
    if not callable(constant):
        require_positive(as_array(constant, "constant", ndim=0), "constant")
    require_positive(as_array(exponent, "exponent", ndim=0), "exponent", most=1)
    if direction is not None and not callable(direction):
        raise TypeError(f"direction is {direction!r}; it must be a function of (y, *args)")

    def parameters(y: PyTree, args: tuple[Any, ...]) -> tuple[Array, Array]:
        dtype = ravel(y)[0].dtype
        gamma = jnp.asarray(at_point(constant, y, *args), dtype)
        if gamma.ndim:
            raise ValueError(f"constant returned shape {gamma.shape}; it must return one number")
        return jnp.where(gamma > 0, gamma, jnp.nan), jnp.asarray(exponent, dtype)

    def surrogate(x: PyTree, y: PyTree, *args: Any) -> Array:
        gamma, power = parameters(y, args)
        d = displacement(x, y)
        return taylor(f, x, y, args) + gamma * (d @ d) * _length_to(power - 1, d) / (1 + power)

    def update(y: PyTree, *args: Any) -> PyTree:
        gamma, power = parameters(y, args)
        z, unravel = ravel(y)
        pull = linearized(f, y, args)[1] / gamma
        if direction is not None:
            line = ravel(shaped_like(direction(y, *args), unravel(z), "direction"))[0]
            line = safe_divide(line, tree.largest(line))
            # Where the gradient is 0 every line gives the same step, but only the gradient's has a derivative.
            pull = jnp.where(pull.any(), line * safe_divide(line @ pull, line @ line), pull)
        return unravel(z - pull * _length_to(1 / power - 1, pull))

    def lost_step(y: PyTree, *args: Any) -> Array:
        """Where the update stands still, return how far the curvature of ``f`` itself would let it go."""
        z, unravel = ravel(y)
        is_lost = tree.norm(displacement(update(y, *args), y)) <= _STEP_ULPS * tree.eps(z) * tree.norm(z)
        # With an idle second variable, since step_left takes any standstill in one variable for a minimum.
        return jnp.where(is_lost, step_left(lambda u: f(unravel(u[:-1]), *args), jnp.pad(z, (0, 1))), 0)

    step = InnerSolve(update, lost_step)
    return Algorithm(f, step, surrogate=surrogate, project=unconstrained, minimizes=direction is None)
