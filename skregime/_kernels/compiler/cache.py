"""Compiled kernels on disk, outside the package.

Numba's own cache looks at a kernel's file alone, so it misses a change to a kernel that
this one calls, and it raises if a file is damaged or the disk is full. Here each
version of the sources has a folder, and each compiled signature a separate file. A
file carries a checksum and appears by an atomic rename, so no lock is needed.

This relies on three private names of Numba: `Dispatcher._cache`, and `_reduce` and
`_rebuild` of `CompileResult`. If they change, kernels are compiled in every process.
"""

import contextlib
import hashlib
import os
import pickle
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from platformdirs import user_cache_path

# This leaves room for several environments that share a home folder.
KEPT_FOLDERS = 5

# A folder named `skregime` could be imported instead of the package.
_NAME = "skregime-kernels"

_DIGEST_LENGTH = 32

# The settings of Numba that change the machine code.
_SETTINGS = (
    "BOUNDSCHECK",
    "DEBUGINFO_DEFAULT",
    "LOOP_VECTORIZE",
    "OPT",
    "SLP_VECTORIZE",
)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


def _read_sources(folder: Traversable) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each Python file in a folder and its subfolders."""
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _read_sources(entry)
        elif entry.name.endswith(".py"):
            yield f"{folder.name}/{entry.name}", entry.read_bytes()


def find_folder() -> Path | None:
    """Return the folder for these sources and this compiler, if there can be one."""
    with contextlib.suppress(OSError, KeyError, RuntimeError):  # as with no home folder
        sources = list(_read_sources(resources.files("skregime._kernels")))
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        chosen = numba.config.CACHE_DIR  # type: ignore[attr-defined]
        root = Path(chosen, _NAME) if chosen else user_cache_path(_NAME, False)
        if sources:  # without them, a frozen program's versions would share a key
            key = _digest(repr((sources, versions, settings)).encode())
            return root.absolute() / key
    return None


def _remove_old_folders(root: Path) -> None:
    """Keep the folders that were used last."""
    folders = root.glob("[0-9a-f]" * _DIGEST_LENGTH)
    for folder in sorted(folders, key=os.path.getmtime)[:-KEPT_FOLDERS]:
        shutil.rmtree(folder, ignore_errors=True)


class KernelCache(NullCache):
    """The files of one kernel. Whatever goes wrong counts as a miss."""

    def __init__(self, function: Callable, folder: Path) -> None:
        module = function.__module__.removeprefix("skregime._kernels.")
        self._name = f"{module}.{function.__name__}"
        self._folder = folder

    def _find_file(self, signature: Any, codegen: Any) -> Path:
        processor = codegen.magic_tuple()
        key = _digest(f"{signature}{processor}".encode())
        return self._folder / f"{self._name}-{key}"

    def has_files(self) -> bool:
        """Tell whether the kernel has been compiled before, for any signature."""
        with contextlib.suppress(OSError):
            return any(self._folder.glob(f"{self._name}-*"))
        return False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Return the compiled kernel, or None if it has to be compiled."""
        target_context.refresh()
        try:
            stored = self._find_file(sig, target_context.codegen()).read_bytes()
            checksum, payload = stored[:_DIGEST_LENGTH], stored[_DIGEST_LENGTH:]
            # Damaged machine code would crash the process rather than raise.
            if checksum != _digest(payload).encode():
                return None
            compiled = CompileResult._rebuild(target_context, *pickle.loads(payload))
        except Exception:
            return None
        with contextlib.suppress(OSError):
            os.utime(self._folder)
        return compiled

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Store a compiled kernel, if the disk allows."""
        if cres.library.has_dynamic_globals:  # addresses that hold in this process only
            return
        draft = self._folder / uuid.uuid4().hex
        with contextlib.suppress(Exception):
            if not self._folder.exists():
                self._folder.mkdir(parents=True, exist_ok=True)
                _remove_old_folders(self._folder.parent)
            try:
                payload = dumps(cres._reduce())
                draft.write_bytes(_digest(payload).encode() + payload)
                draft.replace(self._find_file(sig, cres.codegen))
            finally:
                draft.unlink(missing_ok=True)
