"""The compiler settings that every kernel shares."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast, get_args

import numba

from skregime._core.typing import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# Rows per block: the vectors that a pass combines stay in the fast caches.
BLOCK = 1024


def _interruptible(compiled: Any) -> Any:
    """Undo Numba's wrapping of a Ctrl-C that arrives while it returns several arrays.

    It would surface as a SystemError, which a grid search takes for a failed fit.
    """

    @wraps(compiled.py_func)
    def call(*args: Any) -> Any:
        try:
            return compiled(*args)
        except SystemError as error:
            cause: BaseException = error
            while isinstance(cause, SystemError) and cause.__cause__:
                cause = cause.__cause__
            raise cause from None

    # This lets other kernels call it.
    vars(call)["_numba_type_"] = numba.typeof(compiled)
    return call


def _compile(function: Function, fastmath: set[str]) -> Function:
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": fastmath,
    }
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # No cache folder is writable, so each process compiles for itself.
        compiled = numba.njit(**options)(function)
    if Array in get_args(function.__annotations__["return"]):
        compiled = _interruptible(compiled)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function, keeping the order of its sums and the meaning of inf."""
    return _compile(function, {"contract"})


def reduction(function: Function) -> Function:
    """Compile a function whose sums may be reordered, which lets them vectorise."""
    return _compile(function, {"contract", "reassoc", "nsz"})
