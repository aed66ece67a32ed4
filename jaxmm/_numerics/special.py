"""Special functions that XLA would otherwise evaluate one number at a time on a CPU."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """Return log(1 + exp(x)) to full precision, by the series log(1 + e) = 2 artanh(e / (2 + e)) for e <= 1."""
    e = jnp.exp(-jnp.abs(x))
    z = e / (2 + e)
    series = jnp.zeros_like(z)
    for k in range(33 if z.dtype == jnp.float64 else 15, 0, -2):
        series = 2 / k + z * z * series
    return jnp.maximum(x, 0) + z * series


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))
