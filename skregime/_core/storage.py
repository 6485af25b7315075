"""Pickles that later releases can open.

A stored object holds built-in types, NumPy and pandas values, and public classes. A
change to what any class stores raises `FORMAT`, and adds a step to `__setstate__` that
brings the older state up to date.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

FORMAT = 1


def public(module: str) -> Callable[[Class], Class]:
    """Have pickle record a class under its public name, wherever its file moves."""

    def rename(cls: Class) -> Class:
        cls.__module__ = module
        return cls

    return rename


class Stored:
    """A mixin that writes the format number into pickles, and checks it."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (found := state.pop("_format")) > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {found} by a newer "
                f"skregime; this one reads up to format {FORMAT}. Upgrade skregime."
            )
        self.__dict__.update(state)
