"""``python -m jaxmm``: the crash table of De Leeuw's low-rank paper, under each bound."""

import argparse
import functools
import sys

import jax

from jaxmm import bounds, datasets, models


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jaxmm", description="Fit the crash table under each bound.")
    parser.add_argument("--check", action="store_true", help="instead compare the default device with the CPU")
    settings = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if settings.check:
        from jaxmm._device_check import report  # it imports parts of SciPy that the demonstration does not need

        sys.exit(0 if report() else 1)
    counts = datasets.crash()
    factors = functools.cache(functools.partial(bounds.rank_one, 1 / counts))
    print("Car injuries in New Zealand, 2009: 24 hours by 7 weekdays, weights 1/count.")
    print("Plain majorization, until a step gains less than 1e-6:\n")
    print(f"{'rank':>4}  {'bound':<8}{'loss':>12}{'steps':>7}{'rate':>10}")
    for rank in (1, 2):
        for bound in ("max", "row", "column", "optimal", "l1", "linf"):
            fit = models.weighted_lowrank(
                counts,
                1 / counts,
                rank=rank,
                method="majorization",
                bound=factors(bound),
                accelerate=None,
                atol=1e-6,
            )
            print(f"{rank:>4}  {bound:<8}{fit.loss:>12.6f}{fit.steps:>7}{fit.rate():>10.6f}", flush=True)
    print("\nThe default method:\n")
    for rank in (1, 2):
        fit = models.weighted_lowrank(counts, 1 / counts, rank=rank)
        print(
            f"{rank:>4}  {fit.method:<8}{fit.loss:>12.6f}{fit.steps:>7}{fit.rate():>10.6f}"
            f"  ({fit.degrees_of_freedom} degrees of freedom)"
        )
    (device,) = fit.loss.devices()
    print(f"\nDevice: {device} ({device.device_kind})")


if __name__ == "__main__":
    main()
