"""One large fit over several devices, against the same fit on one: ``python -m experiments.sharded``.

For a cluster, start it once on each host with ``--coordinator HOST:PORT --processes N --process I``.
"""

import argparse
import math
import re
from functools import partial

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxmm
from experiments.benchmarks.harness import device


def largest_gather(program):
    """Return the entries of the largest result of an all-gather in a compiled program."""
    results = re.findall(r"= (.*?) all-gather(?:-start)?\(", program.as_text())
    shapes = [shape for result in results for shape in re.findall(r"\[([\d,]+)\]", result)]
    return max((math.prod(map(int, shape.split(","))) for shape in shapes), default=0)


def sparse_lowrank(values, indices, shape):
    """The cells are sorted by row, so each device holds those of a range of rows."""
    table = BCOO((values, indices), shape=shape, indices_sorted=True)
    return jaxmm.models.weighted_lowrank(table, rank=2, ridge=1.0, center=True, row_effects=True, absent_weight=0.1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--process", type=int)
    parser.add_argument("--rows", type=int, default=480)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.coordinator:
        jax.distributed.initialize(
            given.coordinator,
            given.processes,
            given.process,
            coordinator_bind_address=given.coordinator,
            cluster_detection_method="deactivate",
        )
    print(device())
    rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",), (AxisType.Auto,)), PartitionSpec("rows"))

    rng, n = np.random.default_rng(0), given.rows
    points = rng.standard_normal((n, 3)) * [3, 2, 1]
    cells = np.stack(np.divmod(np.sort(rng.choice(n * 200, n * 60, replace=False)), 200), axis=1)
    ratings = np.sum(points[cells[:, 0]] * rng.standard_normal((200, 3))[cells[:, 1]], axis=1)
    problems = {
        "weighted_lowrank": (
            partial(jaxmm.models.weighted_lowrank, rank=2),
            points @ rng.standard_normal((3, 200)),
            rng.random((n, 200)),
        ),
        "sparse weighted_lowrank": (partial(sparse_lowrank, shape=(n, 200)), ratings, cells),
        "smacof": (jaxmm.models.smacof, np.linalg.norm(points[:, None] - points, axis=-1)),
    }
    for name, (model, *tables) in problems.items():
        sharded = [jax.make_array_from_callback(table.shape, rows, table.__getitem__) for table in tables]
        program = jax.jit(model).lower(*sharded).compile()
        together, alone = program(*sharded), model(*tables)
        gathered = largest_gather(program)
        print(f"{name}: loss {float(together.loss):.10g} sharded, {float(alone.loss):.10g} on one device")
        print(f"  the largest all-gather has {gathered} entries, the data {tables[0].size}")
        assert together.converged and np.isclose(together.loss, alone.loss, rtol=1e-9) and gathered < tables[0].size / 4

    medians = jaxmm.batch(jaxmm.models.weighted_median)(points[:37])
    assert np.array_equal(medians.location, np.median(points[:37], axis=1))
    print(f"batch: 37 members on {jax.local_device_count()} local device(s)")


if __name__ == "__main__":
    main()
