"""Timing jaxmm against a peer in one run, and printing the comparison."""

import os
import statistics
import time
from collections.abc import Callable, Iterable
from importlib import metadata
from typing import Any

import jax

os.environ["JAXMM_CACHE_DIR"] = ""  # a first call must compile

HEADER = (
    "| Problem | Peer | Peer's loss | jaxmm's loss | Peer | jaxmm | Ratio | First call | Memory |\n"
    "|---|---|---|---|---|---|---|---|---|"
)


def device() -> str:
    devices = jax.devices()
    return f"Device: {len(devices)} × {devices[0].device_kind} ({devices[0].platform}); JAX {jax.__version__}"


def once(fn: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(fn())
    return result, time.perf_counter() - start


def warm(fn: Callable[[], Any], budget: float = 1.5) -> tuple[Any, float, float]:
    """Return the result, the time of the first call, and the median of the calls that then fit in the budget."""
    time.sleep(0.2)  # lets the other side's worker threads stop spinning
    result, first = once(fn)
    times = [once(fn)[1]]
    while sum(times) < budget and len(times) < 200:
        times.append(once(fn)[1])
    return result, first, statistics.median(times)


def peer_time(fn: Callable[[], Any]) -> tuple[Any, float]:
    """Time a peer warm; a slow one, for which warming up is immaterial, only once."""
    result, seconds = once(fn)
    return (result, seconds) if seconds > 3 else warm(fn)[::2]


def compiled(fn: Callable[..., Any], *args: Any) -> jax.stages.Compiled:
    """Compile ``fn``. If it closes over its data, folding constants would hide the work on them."""
    return jax.jit(fn).lower(*args).compile({} if args else {"xla_disable_hlo_passes": "constant_folding"})


def memory(program: jax.stages.Compiled) -> int:
    """Return the compiled program's peak bytes, as XLA plans them: arguments, results and temporaries."""
    plan = program.memory_analysis()
    return plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes


def named(package: str, what: str = "") -> str:
    return f"{what + ', ' if what else ''}{package} {metadata.version(package)}"


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def compare(
    problem: str,
    fn: Callable[..., Any],
    args: tuple[Any, ...],
    peers: dict[str, Callable[[], Any] | tuple[Any, float]],
    loss: Callable[[Any], float] = lambda fit: fit.loss,
    peer_loss: Callable[[Any], float] = float,
    planned: bool = True,
) -> Iterable[str]:
    """Yield a table row for each peer, a function or its result and time. ``fn(*args)`` is called untraced.

    Memory is shown if it is all ``planned`` by XLA.
    """
    jax.clear_caches()
    result, first, seconds = warm(lambda: fn(*args))
    ours = float(loss(result))
    peak = f"{memory(compiled(fn, *args)) / 1e6:,.1f} MB" if planned else ""
    for name, peer in peers.items():
        theirs, peer_seconds = peer_time(peer) if callable(peer) else peer
        ratio = peer_seconds / seconds
        cells = (
            problem,
            name,
            f"{peer_loss(theirs):.10g}",
            f"{ours:.10g}",
            duration(peer_seconds),
            duration(seconds),
        )
        shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
        yield f"| {' | '.join(cells)} | {shown} | {first:.1f} s | {peak} |"


def report(*benchmarks: Callable[[], Iterable[str]], header: str = HEADER) -> None:
    jax.config.update("jax_enable_x64", True)
    print(f"{device()}\n\n{header}")
    for benchmark in benchmarks:
        for row in benchmark():
            print(row, flush=True)
    print()
