"""The deblurring job. It imports no peer, so that the memory of its process is its own."""

import jax.numpy as jnp

import jaxmm
from jaxmm import majorizers

EDGE = 0.02  # the difference between pixels at which Huber's loss turns linear
STRENGTH = 0.1


def _residuals(x, strength, seen, transfer):
    return jnp.fft.irfft2(jnp.fft.rfft2(x) * transfer) - seen, jnp.diff(x, axis=0), jnp.diff(x, axis=1)


DEBLURRING = majorizers.half_quadratic(
    (majorizers.losses.squared(), *[majorizers.losses.huber(EDGE)] * 2),
    _residuals,
    weights=lambda strength, *_: (1, strength, strength),
)


def restore(strength, seen, transfer, **options):
    return jaxmm.solve(DEBLURRING, seen, strength, seen, transfer, accelerate="auto", **options)
