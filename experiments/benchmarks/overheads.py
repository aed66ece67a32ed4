"""What every model costs on small data: ``python -m experiments.benchmarks.overheads``."""

import compileall
import subprocess
import sys
import warnings
from functools import partial

import jax

import jaxmm
from experiments.benchmarks.harness import duration, once, report
from tests.cases import CASES

HEADER = '| Model | First call | Evaluations, plain | With "auto" |\n|---|---|---|---|'


def importing():
    compileall.compile_dir(jaxmm.__path__[0], quiet=1)  # as an install does
    code = "import time, jax; start = time.perf_counter(); import jaxmm; print(time.perf_counter() - start)"
    seconds = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    yield f"| `import jaxmm`, after JAX | {duration(seconds)} | | |"


def small_models():
    for name, case in CASES.items():
        jax.clear_caches()
        fit, seconds = once(partial(case.fit, case.data))
        with warnings.catch_warnings(action="ignore"):
            plain = case.fit(case.data, accelerate=None)
        yield f"| `{name}` | {seconds:.1f} s | {plain.solution.evaluations} | {fit.solution.evaluations} |"


BENCHMARKS = (importing, small_models)

if __name__ == "__main__":
    report(*BENCHMARKS, header=HEADER)
