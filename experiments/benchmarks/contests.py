"""One row of a grid: jaxmm and its peers on the same problem."""

import os
import tempfile
from collections.abc import Callable
from functools import cache, partial
from operator import attrgetter
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from scipy import optimize

from experiments.benchmarks.harness import duration, once, repeated, settle
from jaxmm._runtime import cache as programs

COLUMNS = (
    "Peer",
    "Its time",
    "To its loss",
    "To the default stop",
    "Very first call",
    "First call, from the store",
    "Warm call",
)
EQUAL = {np.float64: 1e-7, np.float32: 1e-5}  # losses this close, relatively
SECONDS = 0.4  # for the repeats of one call
LONG = 2  # seconds, beyond which a peer is timed once
FEW_STEPS = 2
PATIENCE = 20  # seconds, or this many times the peer's, after which a long run to the default stop is given up
PATIENCE_IN_PEERS = 2
MOST_STEPS = 256


class Contest(NamedTuple):
    fit: Callable  # takes the options of a solve, if it ``has_steps``
    peers: dict[str, Callable]  # each fits, and returns its loss, or a function for it if that is costly
    dtype: type = np.float64
    loss: Callable = attrgetter("loss")  # of jaxmm's result, by the peers' yardstick
    has_steps: bool = True
    to_the_end: bool = True  # the default stop comes soon; if not, the first and warm calls take FEW_STEPS


class Run(NamedTuple):
    loss: float
    seconds: float
    converged: bool


def size(shape, dtype):
    return " × ".join(f"{length:,}" for length in shape) + f", {dtype.__name__}"


def lbfgs(value_and_gradient, start, **settings):
    """The peer for a smooth loss that no package fits."""
    return optimize.minimize(value_and_gradient, start, jac=True, method="L-BFGS-B", **settings).fun


def time_of(peer):
    loss, seconds = once(peer)
    return (seconds if seconds > LONG else repeated(peer, SECONDS)), float(loss() if callable(loss) else loss)


def afresh(call):
    """Time a call for which neither JAX nor jaxmm has a program in memory. A new process would also load libraries."""
    jax.clear_caches()
    programs._ENTRIES.clear()
    return once(call)


def first_calls(call):
    """Return the result, and the time of a first call with an empty store and with a full one."""
    with tempfile.TemporaryDirectory() as store, mock.patch.dict(os.environ, JAXMM_CACHE_DIR=store):
        result, very_first = afresh(call)
        return result, very_first, afresh(call)[1] if os.listdir(store) else None


def fewest_steps(is_enough, most):
    """Double, and then bisect. Unlike a ``stop`` of our own, ``max_steps`` needs no further compilation."""
    low, high = 0, 1
    while high < most and not is_enough(high):
        low, high = high, min(2 * high, most)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def cells(contest):
    timed = {name: time_of(peer) for name, peer in contest.peers.items()}
    fastest = min(timed, key=timed.get)
    theirs, loss = timed[fastest]
    goal = loss + EQUAL[contest.dtype] * abs(loss)

    def ratio(seconds, ours):
        times = theirs / seconds
        shown = f"{times:,.0f}×" if times >= 100 else f"{times:.3g}×"
        return shown if ours <= goal else f"{shown}, loss {(ours - loss) / abs(loss):+.0e}"

    @cache
    def after(steps):
        result, seconds = once(partial(contest.fit, max_steps=steps))
        return Run(float(contest.loss(result)), seconds, bool(np.all(result.converged)))

    def warm_time(steps):
        seconds = after(steps).seconds
        return seconds if seconds > LONG else repeated(partial(contest.fit, max_steps=steps), SECONDS)

    usual = contest.fit if contest.to_the_end else partial(contest.fit, max_steps=FEW_STEPS)
    result, very_first, stored = first_calls(usual)
    if stored is None or stored < LONG:  # or else the problem is not small
        settle(usual)
    warm = repeated(usual, SECONDS) if contest.to_the_end else warm_time(FEW_STEPS)
    ours = float(contest.loss(result))
    to_the_stop = to_its_loss = ratio(warm, ours)
    if contest.has_steps and (ours <= goal or not contest.to_the_end):
        most = max(int(result.steps), 1) if ours <= goal else MOST_STEPS
        steps = fewest_steps(lambda steps: after(steps).loss <= goal, most)
        to_its_loss = ratio(warm_time(steps), after(steps).loss)
    if not contest.to_the_end:
        patience = max(PATIENCE, PATIENCE_IN_PEERS * theirs)
        long = after(round(FEW_STEPS * patience / warm))
        to_the_stop = ratio(long.seconds, long.loss) + ("" if long.converged else " or less")
    return (
        fastest,
        duration(theirs),
        to_its_loss,
        to_the_stop,
        duration(very_first),
        "not stored" if stored is None else duration(stored),
        duration(warm) + ("" if contest.to_the_end else f" for {FEW_STEPS} steps"),
    )
