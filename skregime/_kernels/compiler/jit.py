"""How kernels are compiled, so that they run fast and the first fit starts soon.

Compiling an allocation takes longer than compiling most loops. So the kernels that
every fit needs work `in_place` on arrays that a Python function allocates, and keep
small work arrays `on_stack`. No kernel may return arrays in a tuple to Python: Numba
would turn a Ctrl-C into a SystemError, or lose it.
"""

import gc
from collections.abc import Callable, Sized
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, register_jitable, type_callable

from skregime._kernels.compiler.cache import KernelCache, find_folder
from skregime._kernels.typing import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# Rows per block: the vectors that a pass combines stay in the fast caches.
BLOCK = 1024

# Python does about this many operations on array entries in a fifth of a second.
_MAX_INTERPRETED = 1_000_000

_CACHE_LINE = 64  # bytes
_CACHE_FOLDER = find_folder()

# No kernel is passed to C, so none needs the wrapper for that.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
# With no array made, no reference needs counting and no array expression rewriting.
# A tuple of arrays must then be unpacked, not indexed.
IN_PLACE: dict[str, Any] = {"_nrt": False, "no_rewrites": True}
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
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        compiled.compile = _without_garbage_collection(compiled.compile)
        if _CACHE_FOLDER is not None:
            compiled._cache = KernelCache(function, _CACHE_FOLDER)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile a function, keeping the order of its sums and the meaning of inf."""
    return _compile(function, _IN_ORDER)


def in_place(function: Function) -> Function:
    """Compile a kernel that makes no array."""
    return _compile(function, _IN_ORDER, **IN_PLACE)


def reduction(function: Function) -> Function:
    """Compile a function whose sums may be reordered, which lets them vectorise."""
    return _compile(function, _ANY_ORDER)


class Occasional:
    """A kernel that is interpreted until that has cost about as much as compiling it.

    It is called with a rough count of operations before its own arguments. The
    arithmetic is strict, so that both ways give the same bits.
    """

    def __init__(self, function: Callable, /, **options: Any) -> None:
        self.interpreted = np.errstate(all="ignore")(function)
        self.compiled: Any = _compile(function, set(), **options)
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


def short_loops(unrolled: Sized = ()) -> None:
    """Have the calling kernel optimised for size, unless its states are `unrolled`.

    Loops over states or coefficients are too short to gain from being vectorised, and
    compile in half the time if they are not.
    """


@type_callable(short_loops)
def _type_short_loops(context: Any) -> Callable:
    return lambda unrolled=None: numba.types.none


@lower_builtin(short_loops, numba.types.VarArg(numba.types.Any))
def _lower_short_loops(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    if not any(map(len, signature.args)):
        builder.function.attributes.add("optsize")
    return context.get_dummy_value()


def on_stack(shape: tuple[int | Sized, ...]) -> Array:
    """Return an uninitialised array that lasts until the calling kernel returns.

    Call it outside any loop, for at most some ten thousand numbers. A tuple in `shape`
    stands for its length, which the compiler knows, so the array can use registers.
    """
    return np.empty([len(size) if isinstance(size, Sized) else size for size in shape])


@type_callable(on_stack)
def _type_on_stack(context: Any) -> Callable:
    return lambda shape: numba.types.Array(numba.float64, len(shape), "C")


@lower_builtin(on_stack, numba.types.BaseTuple)
def _lower_on_stack(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    double, integer = context.get_data_type(numba.float64), cgutils.intp_t
    kinds, values = signature.args[0], cgutils.unpack_tuple(builder, args[0])
    shape, strides, count = list[Any](), list[Any](), integer(1)
    for kind, size in zip(reversed(kinds), reversed(values), strict=True):
        if isinstance(kind, numba.types.Array):
            size = context.make_array(kind)(context, builder, size).nitems
        elif isinstance(kind, numba.types.BaseTuple):
            size = integer(len(kind))
        shape.insert(0, size)
        strides.insert(0, builder.mul(count, integer(8)))
        count = builder.mul(count, size)
    if all(isinstance(kind, numba.types.BaseTuple) for kind in kinds):
        known = int(np.prod([len(kind) for kind in kinds]))
        data = cgutils.alloca_once(builder, double, size=known)
    else:
        data = builder.alloca(double, count)
    data.align = _CACHE_LINE
    array = context.make_array(signature.return_type)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None
    )
    return array._getvalue()


def find_address(function: Any, *arguments: Any) -> int:
    """Compile a kernel for arguments like these, and return what `call` takes."""
    signature = tuple(map(numba.typeof, arguments))
    function.compile(signature)
    compiled: Any = function.overloads[signature]
    assert compiled.signature.return_type in (numba.float64, numba.none)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def call(address: Any, *arguments: Any) -> float:
    """Call a kernel that returns a float or nothing, from another kernel.

    A call by name would compile it again, as part of its caller. But nothing checks
    that the arguments have the types that `find_address` was given, so they must. An
    interpreted caller passes the kernel itself.
    """
    return address(*arguments)


@infer_global(call)
class _TypeCall(AbstractTemplate):
    def generic(self, arguments: tuple, keywords: dict) -> Any:
        return numba.float64(*map(numba.types.unliteral, arguments))


@lower_builtin(call, numba.types.Integer, numba.types.VarArg(numba.types.Any))
def _lower_call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kinds, convention = signature.args[1:], context.call_conv
    pointer = convention.get_function_type(numba.float64, kinds).as_pointer()
    callee = builder.inttoptr(args[0], pointer)
    return convention.call_function(builder, callee, numba.float64, kinds, args[1:])[1]
