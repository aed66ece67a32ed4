"""Why a run ended, as a code and in words."""

import enum

import numpy as np
from jax.typing import ArrayLike

from jaxmm._runtime.tracing import is_traced


class Status(enum.IntEnum):
    """Why a run ended. Results hold it as an integer array, which compares equal to these members.

    Attributes:
        CONVERGED: A stopping rule was met.
        MAX_STEPS: The steps allowed were used up before a rule was met.
        ASCENT: The objective went the wrong way by more than rounding; ``x`` is the last good iterate.
        NONFINITE: The map or the objective gave NaN or infinity; ``x`` is the last good iterate.
        INVALID_INPUT: The input failed a check inside ``jax.jit``, ``jax.vmap`` or ``jaxmm.batch``. Outside them, the
            same call raises a ``ValueError`` that names the cause.
        STALLED: More steps would not help, but ``x`` is not known to be a solution: the run cycles, its steps are
            lost in rounding, or an inner solver is stuck.
        NO_MINIMUM: The objective appears to approach its infimum only as ``x`` tends to infinity.
        RUNNING: The run has not ended. Only a ``State`` has this status.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    ASCENT = 2
    NONFINITE = 3
    INVALID_INPUT = 4
    STALLED = 5
    NO_MINIMUM = 6
    RUNNING = 7


_MEANINGS = {
    Status.CONVERGED: "A stopping rule was met.",
    Status.MAX_STEPS: (
        "The steps ran out before the run converged. Raise max_steps, or pass accelerate='auto' if the run had "
        "no acceleration."
    ),
    Status.ASCENT: "The objective went the wrong way, and the last good iterate was kept. In an algorithm of your own, "
    "jaxmm.check finds the fault.",
    Status.NONFINITE: "The objective or the update gave NaN or infinity, and the last good iterate was kept.",
    Status.INVALID_INPUT: "The input failed a check, so no step was taken and the results are NaN.",
    Status.STALLED: "More steps would not help, but the result may not be a minimum. Try float64, or jaxmm.diagnose.",
    Status.NO_MINIMUM: "The parameters keep growing, so there seems to be no minimum. Add a penalty or a constraint.",
    Status.RUNNING: "The run has not ended.",
}
_ALONE = "outside jax.jit, jax.vmap and jaxmm.batch; its error or warning then names the cause."
_LISTED = 5  # members


def explanation(status: ArrayLike) -> str:
    """Put the status of a run, or those of a batch, in words."""
    if is_traced(status):
        raise ValueError("a traced status has no value yet; call explain outside jax.jit, jax.vmap and jaxmm.batch")
    codes = np.asarray(status)
    found = [(Status(code), np.argwhere(codes == code)) for code in np.unique(codes)]
    if codes.ndim == 0:
        ((code, _),) = found
        advice = f" Make the same call {_ALONE}" if code == Status.INVALID_INPUT else ""
        return f"{code.name}: {_MEANINGS[code]}{advice}"
    lines = [f"{len(own)} of {codes.size} {code.name}{_members(code, own)}: {_MEANINGS[code]}" for code, own in found]
    if np.any(codes != Status.CONVERGED):
        lines.append(f"To see the cause for one member, call your function on its data alone, {_ALONE}")
    return "\n".join(lines)


def _members(code: Status, positions: np.ndarray) -> str:
    if code == Status.CONVERGED:
        return ""
    listed = ", ".join(str(position.tolist()) for position in positions[:_LISTED])
    return f", at {listed}" + (" and others" if len(positions) > _LISTED else "")
