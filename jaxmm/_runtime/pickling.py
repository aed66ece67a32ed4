"""Names for pickles to use, which do not depend on where in the package a thing is defined."""

import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

from jaxmm import pickled

T = TypeVar("T")


def pickled_as(key: str) -> Callable[[T], T]:
    """Have pickles name a private class or function ``jaxmm.pickled.<key>``. A key must never change."""

    def enter(value: Any) -> Any:
        setattr(pickled, key, value)
        value.__module__ = pickled.__name__
        value.__qualname__ = key
        return value

    return enter


def publish(namespace: ModuleType) -> None:
    """Have pickles name the public classes and functions of a namespace by their public names."""
    for value in map(vars(namespace).get, namespace.__all__):
        if inspect.isclass(value) or inspect.isfunction(value):
            value.__module__ = namespace.__name__
