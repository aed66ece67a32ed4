"""Count the runs whose status is wrong, over seeded problems in bad units and both precisions."""

import argparse
from collections import Counter

import jax
import numpy as np

from experiments.trust import algorithms, models
from jaxmm import Status

PARTS = {"algorithms": algorithms, "models": models}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=PARTS, help="by default both")
    parser.add_argument("--count", type=int, default=5000, help="problems for each family and precision")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the families whose name holds this")
    settings = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for part in [PARTS[settings.part]] if settings.part else PARTS.values():
        print("| Family | Precision | Converged | Of those, wrong | Other statuses | Of those, right |")
        print("|---|---|---|---|---|---|")
        total = Counter()
        for name in (name for name in part.FAMILIES if settings.only in name):
            for dtype in (np.float64, np.float32):
                statuses, right = part.trial(name, dtype, settings.count, settings.seed)
                converged = statuses == Status.CONVERGED
                wrong, missed = np.sum(converged & ~right), np.sum(~converged & right)
                others = sorted(Counter(statuses[~converged]).items())
                others = ", ".join(f"{count} {Status(code).name}" for code, count in others)
                print(f"| {name} | {dtype.__name__} | {converged.sum()} | {wrong} | {others} | {missed} |", flush=True)
                total.update(runs=len(statuses), right=right.sum(), wrong=wrong, missed=missed)
        print(f"\n{total['wrong']} of {total['runs']:,} runs are CONVERGED and wrong.")
        print(f"{total['missed']} of the {total['right']:,} that are right have another status.\n")


if __name__ == "__main__":
    main()
