"""Warnings that the data do not identify a model's parameters, beyond its known symmetries."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxmm._data.checks import Checks
from jaxmm._linalg import lapack
from jaxmm._linalg.dense import column_lengths, safe_divide
from jaxmm._runtime import tree
from jaxmm._runtime.tree import PyTree

_DEPENDENT_POWER = 0.75  # of eps: a smaller singular value of columns of length 1 is rounding
_INVOLVED = 0.01  # of the largest share in the directions that change nothing


def caution_outnumbered(
    checks: Checks, observed: Array | int, free: Array | int, setting: str, noun: str, remedy: str
) -> None:
    """Warn if the ``free`` parameters outnumber the data. Python integers that do not add nothing to the program."""
    is_short = observed < free
    if is_short is False:
        return
    message = (
        f"the model is not identified: with {setting} it has {{free}} free parameters for {{observed}} {noun}, "
        f"which leaves {{left}} degrees of freedom. Other values fit as well; {remedy}"
    )
    checks.caution(jnp.asarray(is_short), message, free=free, observed=observed, left=observed - free)


def jacobian(function: Callable[[PyTree], Array], parameters: PyTree) -> Array:
    """Return a row for each entry of the result, and a column for each parameter."""
    z, unravel = ravel_pytree(parameters)
    return jax.jacfwd(lambda u: jnp.asarray(function(unravel(u)), z.dtype).ravel())(z)


def caution_redundant(checks: Checks, slopes: Array, name: str, wanted: Array) -> Array:
    """Where ``wanted``, name the parameters of the function ``name`` that can move together and not change it.

    ``slopes`` is its Jacobian. Return the singular values of that, for columns of length 1.
    """
    slopes = jax.lax.stop_gradient(slopes)
    _, values, directions = lapack.svd(checks.zeroed(safe_divide(slopes, column_lengths(slopes))))
    is_seen = values > tree.eps(values) ** _DEPENDENT_POWER
    shares = 1 - is_seen.astype(values.dtype) @ directions**2
    rank = is_seen.sum()
    message = (
        f"parameters {{which}} of {name} are not identified: of its {len(shares)} parameters the data determine only "
        "{rank} combinations. Other values fit as well; fix some, or drop them"
    )
    checks.caution(wanted & (rank < len(shares)) & (shares > _INVOLVED * shares.max()), message, rank=rank)
    return values
