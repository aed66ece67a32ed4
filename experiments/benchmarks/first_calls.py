"""Compilation, against the first release: ``python -m experiments.benchmarks.first_calls``, in a clone."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.benchmarks.harness import duration, report

HEADER = "| First call, no cache | Commit 9be7598 | Now | Ratio |\n|---|---|---|---|"
ROOT = Path(__file__).parents[2]
FIRST_CALLS = """
import json, jax, jaxmm
from experiments.benchmarks import harness, lowrank
from tests.cases import CASES
jax.config.update("jax_enable_x64", True)
def first(fn):
    jax.clear_caches()
    return harness.once(fn)[1]
small = [first(lambda: case.fit(case.data)) for case in CASES.values()]
x, w = lowrank.problem(lowrank.PATTERNS[2])
print(json.dumps([small, first(lambda: jaxmm.models.weighted_lowrank(x, w, rank=10, rtol=1e-10))]))
"""


def times(tree):
    place = {"cwd": tree, "env": os.environ | {"PYTHONPATH": str(tree)}, "text": True}
    small, large = json.loads(subprocess.check_output([sys.executable, "-c", FIRST_CALLS], **place))
    start = time.perf_counter()
    with subprocess.Popen([sys.executable, "-u", "-m", "jaxmm"], stdout=subprocess.PIPE, **place) as demo:
        fits = [time.perf_counter() - start for line in demo.stdout if "709.95" in line]
    return {
        "Crash fit": small[0],
        "2000 × 500, rank 10": large,
        "Median conformance case": statistics.median(small),
        "`python -m jaxmm`, first fit": fits[0],
        "`python -m jaxmm`, whole": time.perf_counter() - start,
    }


def against_the_release():
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", "9be7598"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        before, now = times(release), times(ROOT)
    for name in now:
        yield f"| {name} | {duration(before[name])} | {duration(now[name])} | {before[name] / now[name]:.2f}× |"


BENCHMARKS = (against_the_release,)

if __name__ == "__main__":
    report(*BENCHMARKS, header=HEADER)
