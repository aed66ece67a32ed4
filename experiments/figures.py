"""What the experiments that save a plot share."""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt

from experiments.benchmarks.harness import device


def begin(columns):
    """Return a row of axes."""
    jax.config.update("jax_enable_x64", True)
    print(device())
    return plt.subplots(1, columns, figsize=(4.5 * columns, 3.6), layout="constrained")[1]


def save(name):
    """Save to the path given on the command line, or else under experiments/output."""
    path = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent / "output" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(path, dpi=100)
    print(f"Saved {path}")
