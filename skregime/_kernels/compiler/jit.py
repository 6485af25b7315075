"""How kernels are compiled, so that they run fast and the first fit starts soon.

Compiling an allocation takes longer than compiling most loops. So the kernels that
every fit needs work `in_place` on arrays that a Python function allocates, and keep
small work arrays `on_stack`. No kernel may return arrays in a tuple to Python: Numba
would turn a Ctrl-C into a SystemError, or lose it.
"""

import gc
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import is_jitted as is_jitted
from numba.extending import overload, register_jitable

from skregime._kernels.compiler.cache import KernelCache, find_folder
from skregime._kernels.compiler.intrinsics import on_stack as on_stack
from skregime._kernels.compiler.intrinsics import short_loops as short_loops

Function = TypeVar("Function", bound=Callable[..., Any])

# Python does about this many operations on array entries in a fifth of a second.
_MAX_INTERPRETED = 1_000_000

_CACHE_FOLDER = find_folder()

# No kernel is passed to C, so none needs the wrapper for that.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# A kernel that allocates nothing needs no reference counts and no rewriting of array
# expressions. Without them, a tuple of arrays can be unpacked but not indexed.
_IN_PLACE: dict[str, Any] = {"_nrt": False, "no_rewrites": True}
_IN_ORDER = {"contract"}
_ANY_ORDER = {"contract", "reassoc", "nsz"}


def _without_garbage_collection(compile_signature: Callable) -> Callable:
    """Pause the collector, which would spend a tenth of the time on live objects."""

    def paused(signature: Any) -> Any:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return compile_signature(signature)
        finally:
            if was_enabled:
                gc.enable()

    return paused


def _compile(function: Function, fastmath: set[str], **options: Any) -> Function:
    options |= _OPTIONS
    compiled: Any = numba.njit(nogil=True, fastmath=fastmath, **options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT returns it unchanged
        compiled.compile = _without_garbage_collection(compiled.compile)
        if _CACHE_FOLDER is not None:
            compiled._cache = KernelCache(function, _CACHE_FOLDER)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function, keeping the order of its sums and the meaning of inf."""
    return _compile(function, _IN_ORDER)


def in_place(function: Function) -> Function:
    """Compile a kernel that allocates no array."""
    return _compile(function, _IN_ORDER, **_IN_PLACE)


def reduction(function: Function) -> Function:
    """Compile a function whose sums may be reordered, which lets them vectorise."""
    return _compile(function, _ANY_ORDER)


class Occasional:
    """A kernel that is interpreted until that has cost about as much as compiling it.

    It must allocate no array, and is called with a rough count of its operations before
    its arguments. Its arithmetic is strict, so that both versions give the same bits.
    """

    def __init__(self, function: Callable) -> None:
        self.interpreted = np.errstate(all="ignore")(function)
        self.compiled: Any = _compile(function, set(), **_IN_PLACE)
        self._spent = 0.0

    def choose(self, n_operations: int) -> Callable:
        """Return the version that should do this much more work."""
        cache = getattr(self.compiled, "_cache", None)
        if not self._spent and isinstance(cache, KernelCache) and cache.has_files():
            self._spent = np.inf
        self._spent += n_operations + 1
        return self.compiled if self._spent > _MAX_INTERPRETED else self.interpreted

    def __call__(self, n_operations: int, *arguments: Any) -> Any:
        return self.choose(n_operations)(*arguments)


def subroutine(function: Function) -> Function:
    """Compile a function that only kernels call, with no wrapper for Python."""
    return register_jitable(fastmath=_IN_ORDER, **_OPTIONS)(function)


def strict_subroutine(function: Function) -> Function:
    """Compile a `subroutine` that rounds as Python does, for `Occasional` kernels."""
    return register_jitable(fastmath=False, **_OPTIONS)(function)


def dispatch_on_class(versions: dict[type, Any]) -> Callable:
    """Return a function that calls the version for the class of its first argument.

    The classes are named tuples. In a kernel, the choice is made while compiling.
    """

    def dispatch(*arguments: Any) -> Any:
        return versions[type(arguments[0])](*arguments)

    @overload(dispatch)
    def choose(*arguments):  # type: ignore[no-untyped-def]
        version = versions[arguments[0].instance_class]
        return lambda *arguments: version(*arguments)

    return dispatch
