"""Majorizers for penalized problems."""

from functools import partial
from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft

import jaxmm
from experiments.benchmarks.contests import Contest, size
from experiments.benchmarks.restoration import DEBLURRING, EDGE, STRENGTH, restore
from jaxmm import majorizers, penalties


def proximal(shape, loss):
    import jaxopt

    rng = np.random.default_rng(0)
    x = rng.standard_normal(shape)
    y = x[:, :20] @ rng.standard_normal(20) + rng.standard_normal(len(x))
    y = y if loss == "squared" else (y > 0) - 1 / 2
    strength = 0.05 * np.abs(y @ x).max()

    def smooth(coef, x, y):
        fitted = x @ coef
        return jnp.sum((y - fitted) ** 2 / 2 if loss == "squared" else jax.nn.softplus(-2 * y * fitted))

    start = np.zeros(shape[1])
    run = jax.jit(jaxopt.ProximalGradient(smooth, jaxopt.prox.prox_lasso).run)

    def peer():
        coef = run(start, strength, x, y).params.block_until_ready()
        return lambda: smooth(coef, x, y) + strength * np.abs(coef).sum()

    peer()  # JAX compiles
    algorithm = majorizers.proximal_gradient(smooth, penalties.l1(strength))
    fit = partial(jaxmm.solve, algorithm, start, x, y, accelerate="auto")
    return Contest(fit, {"jaxopt": peer}, loss=attrgetter("value"))


def blurred_portrait():
    """Return Matplotlib's sample portrait, blurred and with noise, and the transfer function of the blur."""
    import matplotlib.cbook
    import matplotlib.pyplot as plt

    path = matplotlib.cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    image = plt.imread(path)[:512].mean(axis=2) / 255
    transfer = np.exp(-8 * np.pi**2 * (fft.fftfreq(512)[:, None] ** 2 + fft.rfftfreq(512) ** 2))
    return fft.irfft2(fft.rfft2(image) * transfer) + 0.02 * np.random.default_rng(0).normal(size=image.shape), transfer


def deblurring():
    """The peer's tolerance is absolute. On an image scaled to 1 its default stops far above the minimum."""
    import qmm

    seen, transfer = blurred_portrait()

    def filtered(x, by=transfer):
        return fft.irfft2(fft.rfft2(x) * by)

    def edges(axis):
        def adjoint(differences):
            return -np.diff(differences, axis=axis, prepend=0, append=0)

        return qmm.Objective(partial(np.diff, axis=axis), adjoint, qmm.Huber(EDGE), hyper=STRENGTH)

    def peer():
        data = qmm.QuadObjective(filtered, filtered, partial(filtered, by=transfer**2), data=seen, hyper=2)
        restored = qmm.mmmg([data, edges(0), edges(1)], seen, tol=1e-8).x
        return lambda: DEBLURRING.objective(restored, STRENGTH, seen, transfer)

    return Contest(
        partial(restore, STRENGTH, seen, transfer), {"qmm": peer}, loss=attrgetter("value"), to_the_end=False
    )


def rows():
    for shape, loss in [((200, 2000), "squared"), ((2000, 200), "logistic")]:
        yield f"Proximal gradient, {loss} loss, {size(shape, np.float64)}", partial(proximal, shape, loss)
    yield f"Deblurring, {size((512, 512), np.float64)}", deblurring
