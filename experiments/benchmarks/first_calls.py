"""First calls, against the last release: ``python -m experiments.benchmarks.first_calls``, in a clone."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.benchmarks.harness import duration, report

RELEASE = "6fd756f"
HEADER = (
    f"| Model | First call at {RELEASE} | Very first | First in a later process | Warm at {RELEASE} | Warm |\n"
    "|---|---|---|---|---|---|"
)
ROOT = Path(__file__).parents[2]
CALLS = {
    "weighted_lowrank": "counts, 1 / counts, rank=2",
    "smacof": "distances",
    "regression": "counts[:, 1:], counts[:, 0], loss='huber', scale=10.0",
    "gaussian_mixture": "counts[:, :2], components=2",
    "nmf": "counts, rank=2",
}
TIMES = """
import json, timeit, jax, jaxmm, numpy as np
jax.config.update("jax_enable_x64", True)
counts = jaxmm.datasets.crash()
distances = np.linalg.norm(counts[:, None] - counts, axis=2)
first, *later = timeit.repeat(lambda: jaxmm.models.{}({}).loss.block_until_ready(), number=1, repeat=200)
print(json.dumps([first, np.median(later)]))
"""


def times(tree, store, model):
    """Return the seconds of the first call in a new process, and of a warm one."""
    environment = os.environ | {"PYTHONPATH": str(tree), "JAXMM_CACHE_DIR": store}
    command = [sys.executable, "-W", "ignore", "-c", TIMES.format(model, CALLS[model])]
    return json.loads(subprocess.check_output(command, cwd=tree, env=environment))


def against_the_release():
    with tempfile.TemporaryDirectory() as release, tempfile.TemporaryDirectory() as store:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for model in CALLS:
            before, very_first, later = (times(tree, store, model) for tree in (release, ROOT, ROOT))
            seconds = (before[0], very_first[0], later[0], before[1], later[1])
            yield f"| `{model}` | {' | '.join(map(duration, seconds))} |"


BENCHMARKS = (against_the_release,)

if __name__ == "__main__":
    report(*BENCHMARKS, header=HEADER)
