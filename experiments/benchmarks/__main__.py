"""Print the tables of docs/performance.md: ``python -m experiments.benchmarks``."""

from experiments import automatic, inner_steps
from experiments.benchmarks import (
    batches,
    factorizations,
    full_weights,
    grids,
    lowrank,
    mds,
    scaling,
    sparse_sizes,
    statistical,
)
from experiments.benchmarks.harness import report

grids.main()
for module in (lowrank, factorizations, batches, full_weights, mds, statistical):
    report(*module.BENCHMARKS)
report(*sparse_sizes.BENCHMARKS, header=sparse_sizes.HEADER)
report(*scaling.BENCHMARKS, header=scaling.HEADER)
inner_steps.main()
automatic.table()
automatic.large()
