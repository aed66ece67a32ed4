"""Units in which an operator is well scaled, from its products with random vectors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxmm._runtime import control, tree

_ROUNDS = 8  # for a congruence, each takes the square root of the ratio between the rows' sizes
_LONG_ROW = 10  # a shorter one is left as it is, and so is every well scaled map
_PROBES = 4


def by_similarity(operator: Callable[[Array], Array], like: Array) -> Array:
    """Return d for which no row of ``diag(1 / d) A diag(d)`` is long (after Chen and Demmel 2000).

    That keeps the eigenvalues. In very different units A has a large norm, and a small residual says nothing of them.
    """

    def enlarge(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        units, _, done = carry
        reach = jnp.abs(operator(units * jnp.sign(tree.pseudo_random(like, done + 1))))
        is_long = (reach > _LONG_ROW * units) & jnp.isfinite(reach)
        return jnp.where(is_long, reach, units), is_long.any(), done + 1

    start = (jnp.ones_like(like), jnp.asarray(True), jnp.int32(0))
    return control.while_loop(lambda carry: carry[1] & (carry[2] < _ROUNDS), enlarge, start)[0]


def by_congruence(operator: Callable[[Array], Array], like: Array) -> Array:
    """Return s for which the rows of ``diag(s) A diag(s)`` have about length 1 (Ruiz). That keeps A symmetric."""
    probes = jnp.stack([tree.pseudo_random(like, k) for k in range(_PROBES)])

    def balance(_: Array, scale: Array) -> Array:
        sizes = scale * jnp.abs(jax.lax.map(operator, scale * probes)).mean(axis=0)
        return scale * unit_scale(sizes)

    return control.fori_loop(0, _ROUNDS, balance, jnp.ones_like(like))


def unit_scale(sizes: Array) -> Array:
    """Return s with ``s * sizes * s = 1``, and 1 where a size is 0."""
    return jax.lax.rsqrt(jnp.where(sizes > 0, sizes, 1))
