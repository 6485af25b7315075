"""The compiler settings that every kernel shares.

A kernel that Python calls must not return arrays in a tuple: Numba would turn a Ctrl-C
into a SystemError, or lose it. Such a kernel fills arrays that its caller allocates.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Rows per block: the vectors that a pass combines stay in the fast caches.
BLOCK = 1024


def _compile(function: Function, fastmath: set[str]) -> Function:
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
    }
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # No cache folder is writable, so each process compiles for itself.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile a function, keeping the order of its sums and the meaning of inf."""
    return _compile(function, {"contract"})


def reduction(function: Function) -> Function:
    """Compile a function whose sums may be reordered, which lets them vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})
