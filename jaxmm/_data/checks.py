"""Checks on array values, written once for traced and concrete input.

A check runs inside the compiled program and leaves a small record. If the records come back concrete they
become errors and warnings; under a transformation the program marks its own result as invalid instead. The usual checks
of an untraced call's own small inputs are left to NumPy, which makes them before anything is compiled.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmm._data import screens
from jaxmm._data.findings import Finding, among_real_rows, literally
from jaxmm._runtime import context, tree
from jaxmm._runtime.alerts import warn
from jaxmm._runtime.guards import guard
from jaxmm._runtime.leaves import is_inexact
from jaxmm._runtime.meshes import row_of
from jaxmm._runtime.packing import Packed
from jaxmm._runtime.programs import compiled
from jaxmm._runtime.tracing import is_traced, when
from jaxmm._runtime.undefined import undefined_if

P = ParamSpec("P")
T = TypeVar("T")

_ASYMMETRY_POWER = 0.6  # of eps: loose enough for a computed inverse, whose rounding grows with its condition number
_SENT_WHOLE = 4096  # entries of a mask: the host searches one this small, which spares the program some kernels
_WORD = 32  # bits
_NON_NEGATIVE = "{name}{{at}} is {{value}}; {name} must be non-negative and finite"
_ZERO_WEIGHTS = " (0 marks a missing cell)"
NOT_SYMMETRIC = (
    "{name} must be symmetric. If it holds one triangle, put NaN in the other or mirror it, as in "
    "t + t.T - np.diag(np.diag(t)); if the difference is noise, average it with its transpose"
)


class DataWarning(UserWarning):
    """The data leave part of the answer undetermined, or put it on a boundary."""


class ConvergenceWarning(UserWarning):
    """A computation ended before it converged. Inside ``jax.jit`` or ``jaxmm.batch``, only its status shows that."""


def fits_float32(x: Array) -> Array:
    """Tell for each entry whether it may have been a float32."""
    return jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23) == x


def asymmetry_allowed(largest: Array, was_float32: Array) -> Array:
    """Return the asymmetry that is rounding, in the precision that a table was computed in."""
    coarse = float(np.finfo(np.float32).eps)
    return jnp.where(was_float32, coarse**_ASYMMETRY_POWER, tree.eps(largest) ** _ASYMMETRY_POWER) * largest


class Checks:
    """Collects findings while a function is traced.

    Messages are templates. ``{at}`` is the index of the first offender. ``{which}`` lists the offenders of a vector,
    and ``{rows}`` or ``{columns}`` lists them with the labels of that axis. Any keyword array (a scalar, or shaped like
    the mask) gives its entry at that index; a ``column`` is also there as ``{labelled_column}``.
    """

    def __init__(self, inputs: tree.PyTree = (), is_untraced: bool = False) -> None:
        self.findings: list[Finding] = []
        self.guards: list[tuple[Any, ...]] = []  # each a function for the host, and the inputs that it takes
        self._is_untraced = is_untraced  # an error is then raised, and nobody sees the result
        self.valid: Array = jnp.asarray(True)
        self.failed: Array = jnp.asarray(False)  # the input was valid, but there is no solution to differentiate
        self.inputs = inputs
        self.granted: tuple[str, ...] | None = None  # the seldom work to do; None if the host cannot be asked
        self.requests: dict[str, Array] = {}
        self.real_rows: Array | None = None  # in a padded call, which are the user's; nothing is found in the others

    def seldom(self, name: str, needed: Array, fn: Callable[[T], T], value: T) -> T:
        """Like ``when``, for much code. An untraced model that needs it gives up, and is called again with it."""
        if self.granted is None:
            return when(needed & self.valid, fn, value)
        if name in self.granted:
            return fn(value)
        self.requests[name] = needed & self.valid
        self.valid &= ~needed
        return value

    def for_loop_body(self, inputs: tree.PyTree = ()) -> "Checks":
        """Return checks that know whether the input was valid. What a loop's body finds cannot leave it."""
        inner = Checks(inputs)
        inner.valid = self.valid
        return inner

    def _add(self, mask: Array, message: str, category: type[Exception], details: dict[str, Any]) -> Array:
        shape = jnp.shape(mask)
        mask = among_real_rows(mask, self.real_rows)
        row = None
        details = {k: jax.lax.stop_gradient(jnp.asarray(v)) for k, v in details.items()}
        if len(shape) > 1 and mask.size > _SENT_WHOLE:
            rows = mask.reshape(-1, shape[-1]).any(axis=1)
            row = jnp.argmax(rows)
            details = {k: row_of(v.reshape(-1, shape[-1]), row) if v.ndim else v for k, v in details.items()}
            mask = row_of(mask.reshape(-1, shape[-1]), row)
        self.findings.append(Finding(mask, row, details, shape, message, category))
        return jnp.any(mask)

    def reject(self, mask: Array, message: str, **details: Any) -> None:
        """Make any true entry of ``mask`` a ``ValueError``."""
        self.valid &= ~self._add(mask, message, ValueError, details)

    def screen(self, rule: screens.Rule, message: str, x: Array, *others: Array) -> None:
        """Reject the entries of ``x`` that ``rule(x, *others)`` marks. The message may show their ``{value}``."""
        if not all(map(self._is_on_host, (x, *others))):
            return self.reject(rule(jnp.asarray(x), *others), message, value=x)
        padding = [] if self.real_rows is None else [self.real_rows]
        self.guards.append((functools.partial(screens.screen, rule, message, bool(padding)), *padding, x, *others))

    def _is_on_host(self, x: Any) -> bool:
        """Is this one of the call's own inputs, which NumPy can read at no cost?"""
        is_input = self._is_untraced and any(x is leaf for leaf in jax.tree.leaves(self.inputs))
        return is_input and is_traced(x) and x.dtype.isbuiltin == 1 and x.size <= _SENT_WHOLE

    def caution(self, mask: Array, message: str, category: type[Warning] = DataWarning, **details: Any) -> None:
        """Make any true entry of ``mask`` a warning."""
        self._add(mask, message, category, details)

    def retract(self, wanted: Array, category: type[Warning]) -> None:
        """Where ``wanted``, drop the warnings of this kind so far, in favour of one that says more."""
        self.findings = [
            dataclasses.replace(finding, mask=finding.mask & ~wanted) if finding.category is category else finding
            for finding in self.findings
        ]

    def finite(self, x: tree.PyTree, name: str) -> None:
        for path, leaf in jax.tree.leaves_with_path(x):
            if not is_inexact(leaf) and not isinstance(leaf, np.ndarray | float):
                continue
            place = name + literally(jax.tree_util.keystr(path))
            self.screen(screens.not_finite, f"{place}{{at}} is {{value}}; {name} must be finite", leaf)

    def non_negative(self, x: Array, name: str, note: str = "", ignore: Array | None = None) -> None:
        message = _NON_NEGATIVE.format(name=name) + note
        self.screen(screens.not_non_negative, message, x, *[] if ignore is None else [ignore])

    def positive(self, x: Array, name: str) -> None:
        self.screen(screens.not_positive, f"{name}{{at}} is {{value}}; {name} must be positive and finite", x)

    def zeroed(self, x: Array) -> Array:
        """Return zeros if the input was rejected, for routines that must not be given NaN or infinity."""
        return jnp.where(self.valid, x, 0)

    def weights(self, weights: Array) -> None:
        self.non_negative(weights, "weights", _ZERO_WEIGHTS)

    def symmetric(self, x: Array, name: str) -> Array:
        """Reject asymmetry beyond rounding, and return the symmetric part."""
        still = jax.lax.stop_gradient(x)
        # Whole numbers fit float32 too, but their differences are no rounding.
        was_float32 = fits_float32(still).all() & (still != jnp.round(still)).any()
        self.reject(
            jnp.abs(x - x.mT) > asymmetry_allowed(jnp.abs(still).max(), was_float32),
            f"{name}{{at}} is {{value}} but {name}{{transposed}} is {{other}}; " + NOT_SYMMETRIC.format(name=name),
            value=x,
            other=x.mT,
        )
        return (x + x.mT) / 2

    def observed_symmetric(self, x: Array, weights: Array | None, name: str) -> tuple[Array, Array]:
        """Like ``observed``, for a symmetric table or a stack of them."""
        values, weights = self.observed(x, weights, name)
        self.reject(
            jnp.isnan(x) & (weights.mT > 0),
            f"{name}{{at}} is missing but not its mirror image across the diagonal; give both or neither",
        )
        weights = self.symmetric(weights, "weights")
        return self.symmetric(values, name), weights

    def varying(self, spreads: Array, sizes: Array, name: str, listed: str = "{columns}") -> None:
        self.reject(spreads <= 16 * tree.eps(spreads) * sizes, f"columns {listed} of {name} are constant; drop them")

    def observed(self, x: Array, weights: Array | None, name: str) -> tuple[Array, Array]:
        """Return data and weights with 0 in both wherever a cell is missing: NaN, or of weight 0."""
        message = f"{name}{{at}} is {{value}}; it must be finite in {x.dtype}, or missing (NaN or weight 0)"
        if weights is None:
            self.screen(screens.infinite_cells, message, x)
            weights = jnp.ones_like(x.real)
        else:
            self.screen(screens.bad_weights, _NON_NEGATIVE.format(name="weights") + _ZERO_WEIGHTS, weights, x)
            self.screen(screens.infinite_cells, message, x, weights)
        present = ~jnp.isnan(x) & (weights > 0)
        return jnp.where(present, x, 0), jnp.where(present, weights, 0)

    def regression(self, design: Array, y: Array, weights: Array | None, name: str = "y") -> tuple[Array, Array, Array]:
        """Like ``observed`` for a response. The design must be finite in the rows where that is observed."""
        y, weights = self.observed(y, weights, name)
        self.reject(~weights.any(), f"{name} has no observed entry: all are NaN or have weight 0")
        # A product finds the row at a fraction of the cost of a mask. Half of a row's mean cannot overflow.
        width = design.shape[1]
        halved_means = design @ np.full(width, 1 / (2 * max(width, 1)), design.dtype)
        row = jnp.argmax((weights > 0) & ~jnp.isfinite(halved_means))
        values = row_of(design, row)
        message = "design[{row}, {place}] is {value}; design must be finite, except in rows where "
        offenders = (weights[row] > 0) & ~jnp.isfinite(values)
        self.reject(offenders, f"{message}{name} is missing too", row=row, place=np.arange(width), value=values)
        return jnp.where(weights[:, None] > 0, design, 0), y, weights

    def rows(self, x: Array, weights: Array | None, name: str) -> tuple[Array, Array]:
        """Like ``observed``, with a weight for each row. One with a NaN is missing, with a warning if it has data."""
        gaps = jnp.isnan(x)
        if x.shape[1] > 1:
            lost = gaps.any(axis=1) & ~gaps.all(axis=1) & (True if weights is None else weights > 0)
            message = f"{{count}} rows of {name} have gaps, and are left out whole; to silence this, drop or fill them"
            self.caution(lost.any(), message, count=lost.sum())
        _, weights = self.observed(jnp.where(gaps.any(axis=1), jnp.nan, jnp.zeros_like(x[:, 0])), weights, name)
        self.reject(~weights.any(), f"{name} has no observed row: all have a NaN or weight 0")
        x = jnp.where(weights[:, None] > 0, x, 0)
        self.finite(x, name)
        return x, weights

    def binary(self, y: Array, name: str, note: str = "") -> None:
        self.reject((y != 0) & (y != 1), f"{name}{{at}} is {{value}}; it must be 0 or 1{note}", value=y)

    def blank(self, result: T) -> T:
        """Fill the float leaves of ``result`` with NaN if the input was rejected; their derivatives too if failed."""
        if self._is_untraced:
            return result

        def fill(leaf: Any) -> Any:
            return jnp.where(self.valid, leaf, jnp.nan) if is_inexact(leaf) else leaf

        return undefined_if(self.failed | ~self.valid, jax.tree.map(fill, result), self.inputs)


def deferred(fn: Callable[Concatenate[Checks, P], T]) -> Callable[P, tuple[T, Callable[[], None]]]:
    """Compile ``fn(checks, ...)`` as ``compiled`` does. Its result comes with a function that reports its findings."""

    @compiled
    @functools.wraps(fn)
    def run(*args: Any, is_untraced: bool, **kwargs: Any) -> tuple[T, list[Array], Packed]:
        checks = Checks(args, is_untraced and context.is_direct() and jax.device_count() == 1)
        result = fn(checks, *args, **kwargs)
        for check, *inputs in checks.guards:
            guard(check, *inputs)
        found = _as_bits([jnp.any(finding.mask) for finding in checks.findings])
        return result, found, Packed.of([finding.if_found() for finding in checks.findings])

    def wrapper(*args: P.args, **kwargs: P.kwargs) -> tuple[T, Callable[[], None]]:
        result, found, findings = run(*args, is_untraced=context.is_outermost(), **kwargs)
        return result, functools.partial(_tell, found, findings)

    return wrapper


def _as_bits(flags: list[Array]) -> list[Array]:
    """A word of bits is one kernel, where a stack of flags is one for each."""
    bits = [jnp.where(flag, jnp.uint32(1 << k % _WORD), jnp.uint32(0)) for k, flag in enumerate(flags)]
    return [functools.reduce(jnp.bitwise_or, bits[k : k + _WORD]) for k in range(0, len(bits), _WORD)]


def _tell(found: list[Array], findings: Packed) -> None:
    if is_traced(found) or not any(words := [int(np.asarray(word)) for word in found]):
        return
    hits = [finding for k, finding in enumerate(findings.unpacked()) if words[k // _WORD] >> k % _WORD & 1]
    for finding in sorted(hits, key=lambda finding: finding.category is not ValueError):
        if not issubclass(finding.category, Warning):
            raise finding.category(finding.describe())
        warn(finding.describe(), finding.category)


def checked(fn: Callable[Concatenate[Checks, P], T]) -> Callable[P, T]:
    """Compile ``fn(checks, ...)`` as ``compiled`` does, and report its findings when they are concrete."""
    run = deferred(fn)

    @functools.wraps(fn)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        result, tell = run(*args, **kwargs)
        tell()
        return result

    return wrapper
