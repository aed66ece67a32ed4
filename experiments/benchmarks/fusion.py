"""What a model's closed-form step saves over minimizing its surrogate: ``python -m experiments.benchmarks.fusion``."""

import warnings
from functools import partial

import jax

import jaxmm
from experiments.benchmarks.harness import duration, report, warm
from tests.cases import CASES

HEADER = "| Model | `majorize` of its surrogate | Its own step | Ratio |\n|---|---|---|---|"
# Those without constraints, which the numerical minimizer would not keep.
UNCONSTRAINED = ("smacof", "unfolding", "regression-huber", "yates", "spatial_median", "tomography", "mixed_model")


def ten_steps():
    for name in UNCONSTRAINED:
        case = CASES[name]
        with warnings.catch_warnings(action="ignore"):
            fit = case.fit(case.data, max_steps=0)
        generic = jaxmm.majorize(fit.algorithm.objective, fit.algorithm.surrogate)
        runs = [
            jax.jit(partial(jaxmm.solve, algorithm, xtol=0, max_steps=10)) for algorithm in (generic, fit.algorithm)
        ]
        slow, quick = (warm(partial(run, fit.solution.x, *fit.args), budget=0.3)[2] for run in runs)
        yield f"| `{name}` | {duration(slow)} | {duration(quick)} | {slow / quick:.1f}× |"


BENCHMARKS = (ten_steps,)

if __name__ == "__main__":
    report(*BENCHMARKS, header=HEADER)
