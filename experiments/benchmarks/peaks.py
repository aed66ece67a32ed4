"""The peak resident memory of a process that does one large job: ``python -m experiments.benchmarks.peaks``.

The job's data are made beforehand and read from a file, so the peak holds nothing that served to make them.
"""

import pickle
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxmm
from experiments.benchmarks.harness import duration, once, peak_bytes, report
from experiments.benchmarks.restoration import STRENGTH, restore

HEADER = "| Job | First call | Peak memory of the process |\n|---|---|---|"


def jobs():
    from experiments.benchmarks.penalized import blurred_portrait
    from experiments.benchmarks.ratings import long_tailed

    table = long_tailed(50_000, 5_000, 500_000).astype(np.float32)
    yield (
        "Sparse low rank, 50,000 × 5,000 with 500,000 cells, float32, rank 300, 3 steps",
        partial(jaxmm.models.weighted_lowrank, table, rank=300, ridge=10, absent_weight=0, max_steps=3),
    )
    yield "Deblurring, 512 × 512, float64", partial(restore, STRENGTH, *blurred_portrait())


def measure(path):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # of the run that is cut short
    name, job = pickle.loads(path.read_bytes())
    seconds = once(job)[1]
    print(f"| {name} | {duration(seconds)} | {peak_bytes() / 1e6:,.0f} MB |")


def peaks():
    for job in jobs():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "job.pickle"
            path.write_bytes(pickle.dumps(job))
            yield subprocess.check_output(
                [sys.executable, "-m", "experiments.benchmarks.peaks", path], text=True
            ).strip()


BENCHMARKS = [peaks]

if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(Path(sys.argv[1]))
    else:
        report(*BENCHMARKS, header=HEADER)
