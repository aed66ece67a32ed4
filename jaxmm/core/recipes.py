"""Algorithms that pickle as the call that built them, so that a stored fit names no more of the package than that."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec

from jaxmm._runtime.pickling import pickled_as
from jaxmm.core.algorithm import Algorithm

P = ParamSpec("P")


def recipe(key: str) -> Callable[[Callable[P, Algorithm]], Callable[P, Algorithm]]:
    """Mark a function that builds an algorithm from positional settings. Pickles hold the ``key`` and the settings.

    An algorithm is built once for each choice of settings, unless they hold a user's function, which a cache would
    keep alive.
    """

    def decorate(factory: Callable[P, Algorithm]) -> Callable[P, Algorithm]:
        def fresh(*settings: Any) -> Algorithm:
            algorithm = factory(*settings)  # type: ignore[call-arg]
            object.__setattr__(algorithm, "_recipe", (build, settings))
            return algorithm

        cached = functools.cache(fresh)

        @pickled_as(key)
        @functools.wraps(factory)
        def build(*settings: P.args, **keywords: P.kwargs) -> Algorithm:
            if keywords:
                raise TypeError(f"{factory.__name__} takes its settings by position, as its pickles store them")
            return (fresh if any(map(callable, settings)) else cached)(*settings)

        return build

    return decorate


def is_built_in(algorithm: Algorithm) -> bool:
    return "_recipe" in vars(algorithm)
