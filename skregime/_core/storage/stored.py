"""Pickles that later releases can open.

A stored object holds built-in values, NumPy arrays and public classes. A change to what
any class stores raises `FORMAT`, and adds a step to `migrations.py` that brings the
older state up to date.
"""

import copyreg
from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, TypeVar

from skregime._core.storage.migrations import migrate
from skregime._core.storage.plain import to_plain

Class = TypeVar("Class", bound=type)

FORMAT = 3


class _ModuleName(str):
    """The name of a private module, which pickle writes as that of a public one.

    Pickle and `inspect` both go by `__module__`, and only `inspect` needs the file.
    """

    public: str

    def __reduce__(self) -> tuple:
        return str, (self.public,)


class _PublicClass(str):
    """A dotted name, which pickle writes as the class that has it."""

    def __reduce__(self) -> tuple:
        return resolve_name, (str(self),)


def public(module: str) -> Callable[[Class], Class]:
    """Have pickle record a class under its public name, wherever its file moves."""

    def rename(cls: Class) -> Class:
        line = vars(cls).get("__firstlineno__")  # setting __module__ drops it in 3.13
        cls.__module__ = name = _ModuleName(cls.__module__)
        name.public = module
        if line is not None:
            cls.__firstlineno__ = line  # type: ignore[attr-defined]
        return cls

    return rename


class Stored:
    """A mixin that writes the format number into pickles, and checks it."""

    def _export_state(self) -> dict[str, Any]:
        """Return what to store; it may hold pandas objects."""
        return dict(vars(self))

    def _import_state(self, state: dict[str, Any]) -> None:
        """Undo `_export_state`."""
        self.__dict__.update(state)

    def __reduce_ex__(self, protocol: Any) -> Any:
        name = type(self).__module__
        if protocol >= 4 or not isinstance(name, _ModuleName):
            return super().__reduce_ex__(protocol)
        # Older protocols write a module's name as it stands.
        cls = _PublicClass(f"{name.public}:{type(self).__name__}")
        return copyreg._reconstructor, (cls, object, None), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> dict[str, Any]:
        return {**to_plain(self._export_state()), "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_format")) > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {version} by a newer "
                f"skregime; this one reads up to format {FORMAT}. Upgrade skregime."
            )
        kinds = {cls.__name__ for cls in type(self).__mro__}
        self._import_state(migrate(state, version, kinds))
