"""Tune the penalty of a 512 × 512 restoration by gradient steps: ``python -m experiments.deblurring``.

This is the example of the manual at full size. A finite difference checks the first gradient.
"""

import time

import jax
import jax.numpy as jnp
import matplotlib.cbook
import matplotlib.pyplot as plt
import numpy as np

import jaxmm
from experiments import figures
from experiments.benchmarks.harness import duration, once
from jaxmm import majorizers

EDGE = 0.02  # the difference between pixels at which the penalty turns from quadratic to linear
NOISE = 0.02
STEPS = 5
STEP_SIZE = 10
NUDGE = 0.05  # of the logarithm of the strength


def blur(image):
    """By a Gaussian of two pixels."""
    frequencies = jnp.fft.fftfreq(len(image))[:, None] ** 2 + jnp.fft.rfftfreq(len(image)) ** 2
    return jnp.fft.irfft2(jnp.fft.rfft2(image) * jnp.exp(-8 * jnp.pi**2 * frequencies))


def hyperbola(difference):
    return EDGE * jnp.sqrt(EDGE**2 + difference**2)


DEBLUR = majorizers.half_quadratic(
    (majorizers.losses.squared(), hyperbola, hyperbola),
    lambda x, seen, strength: (blur(x) - seen, jnp.diff(x, axis=0), jnp.diff(x, axis=1)),
    weights=lambda seen, strength: (1, strength, strength),
)


@jax.jit
def error_and_slope(log_strength, seen, truth):
    def log_error(t):
        restored = jaxmm.solve(DEBLUR, seen, seen, jnp.exp(t), accelerate="auto", rtol=1e-7).x
        return jnp.log(jnp.mean((restored - truth) ** 2)), restored

    (value, restored), slope = jax.value_and_grad(log_error, has_aux=True)(log_strength)
    return value, slope, restored


def draw(axes, seen, restored):
    for axis, image, title in zip(axes, (seen, restored), ("Blurred, with noise", "Restored"), strict=True):
        axis.imshow(image, cmap="gray", vmin=0, vmax=1)
        axis.set_title(title)
        axis.axis("off")
    figures.save("deblurring")


def main():
    axes = figures.begin(2)
    truth = plt.imread(matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))[:512].mean(axis=2) / 255
    seen = blur(truth) + NOISE * np.random.default_rng(0).normal(size=truth.shape)
    print(f"The root mean square error of the blurred picture is {np.std(seen - truth):.4f}.\n")
    print("| Strength | Root mean square error | Gradient | Time | Processor time |\n|---|---|---|---|---|")
    t = 0.0
    for _ in range(STEPS):
        began = time.process_time()
        (value, slope, restored), seconds = once(lambda t=t: error_and_slope(t, seen, truth))
        times = f"{duration(seconds)} | {duration(time.process_time() - began)}"
        print(f"| {np.exp(t):.3f} | {np.exp(value / 2):.5f} | {slope:.4f} | {times} |", flush=True)
        t -= STEP_SIZE * float(slope)
    draw(axes, seen, restored)
    ahead, back = (error_and_slope(side, seen, truth)[0] for side in (NUDGE, -NUDGE))
    print(f"\nAt a strength of 1, a central difference gives the gradient {(ahead - back) / (2 * NUDGE):.4f}.")


if __name__ == "__main__":
    main()
