"""The README's picture: ``python -m experiments.gallery docs/pictures/overview.png``."""

import jaxmm
from experiments.figures import begin, save

if __name__ == "__main__":
    steps, runs = begin(2)
    jaxmm.plot.majorization(
        jaxmm.majorizers.concave_convex(lambda x: x**4, lambda x: -10 * x**2), 3.0, steps=2, ax=steps
    )
    steps.set(title="x⁴ - 10x², concave part by its tangent")
    counts = jaxmm.datasets.crash()
    settings = {"max": ("max", None), "optimal": ("optimal", None), "max, accelerated": ("max", "auto")}
    fits = {
        name: jaxmm.models.weighted_lowrank(
            counts, 1 / counts, rank=2, method="majorization", bound=bound, accelerate=how, history=True
        )
        for name, (bound, how) in settings.items()
    }
    jaxmm.plot.convergence(fits, ax=runs).set(title="Weighted low rank, by bound")
    save("gallery")
