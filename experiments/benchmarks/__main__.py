"""Print every table of docs/performance.md: ``python -m experiments.benchmarks``."""

from experiments.benchmarks import (
    batches,
    first_calls,
    full_weights,
    fusion,
    lowrank,
    mds,
    overheads,
    scaling,
    statistical,
)
from experiments.benchmarks.harness import report

report(*(b for module in (lowrank, batches, full_weights, mds, statistical) for b in module.BENCHMARKS))
for module in (scaling, fusion, first_calls, overheads):
    report(*module.BENCHMARKS, header=module.HEADER)
