"""Finding the kinds of a part of the model, so that a new kind is just a new file."""

from importlib import import_module
from pkgutil import walk_packages
from typing import Any


def find_kinds(package: str, base: type) -> dict[str, Any]:
    """Return, by their `name`, the subclasses of `base` that a package defines."""
    kinds = {}
    for module in walk_packages(import_module(package).__path__, f"{package}."):
        for value in vars(import_module(module.name)).values():
            is_subclass = isinstance(value, type) and issubclass(value, base)
            if is_subclass and "name" in vars(value):
                kinds[value.name] = value
    return kinds
