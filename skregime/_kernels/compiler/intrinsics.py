"""Functions that kernels replace by LLVM instructions.

The Python body of each says what it does, and runs if its caller is not compiled.
"""

from collections.abc import Callable, Sized
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from skregime._kernels.typing import Array

_CACHE_LINE = 64  # bytes


def compiled_as(result: Any, emit: Callable) -> Callable[[Callable], Callable]:
    """Have kernels replace a function by the instructions that `emit` generates.

    `result` is the type that it returns, or computes that from the arguments' types.
    """

    def register(function: Callable) -> Callable:
        class Template(AbstractTemplate):
            key = function

            def generic(self, args: tuple, keywords: dict) -> Any:
                kind = result if isinstance(result, types.Type) else result(*args)
                return kind(*map(types.unliteral, args))

        infer_global(function, types.Function(Template))
        lower_builtin(function, types.VarArg(types.Any))(emit)
        return function

    return register


def _emit_short_loops(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    if not any(map(len, signature.args)):
        builder.function.attributes.add("optsize")
    return context.get_dummy_value()


@compiled_as(types.none, _emit_short_loops)
def short_loops(unrolled: Sized = ()) -> None:
    """Have the calling kernel optimised for size, unless its states are `unrolled`.

    Loops over states or coefficients are too short to gain from being vectorised, and
    compile in half the time if they are not.
    """


def _emit_on_stack(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    shape = cgutils.unpack_tuple(builder, args[0])
    count = cgutils.intp_t(1)
    strides: list[Any] = []
    for size in reversed(shape):
        strides.insert(0, builder.mul(count, cgutils.intp_t(8)))
        count = builder.mul(count, size)
    data = builder.alloca(context.get_data_type(types.float64), count)
    data.align = _CACHE_LINE
    array = context.make_array(signature.return_type)(context, builder)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=8, meminfo=None
    )
    return array._getvalue()


@compiled_as(lambda shape: types.Array(types.float64, len(shape), "C"), _emit_on_stack)
def on_stack(shape: tuple[int, ...]) -> Array:
    """Return an uninitialised array that lasts until the calling kernel returns.

    Call it outside any loop, for at most some ten thousand numbers. If the compiler
    knows the shape, it can keep the array in registers.
    """
    return np.empty(shape)


def find_address(function: Any, *arguments: Any) -> int:
    """Compile a kernel for arguments like these, and return its address for `call`."""
    signature = tuple(map(numba.typeof, arguments))
    function.compile(signature)
    compiled: Any = function.overloads[signature]
    assert compiled.signature.return_type in (types.float64, types.none)
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def _emit_call(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kinds = signature.args[1:]
    convention = context.call_conv
    pointer = convention.get_function_type(types.float64, kinds).as_pointer()
    callee = builder.inttoptr(args[0], pointer)
    return convention.call_function(builder, callee, types.float64, kinds, args[1:])[1]


@compiled_as(types.float64, _emit_call)
def call(address: Any, *arguments: Any) -> float:
    """Call a kernel that returns a float or nothing, from another kernel.

    A call by name would compile it again, as part of its caller. The arguments must
    have the types that were passed to `find_address`, and nothing checks that they do.
    An interpreted caller passes the kernel itself instead of an address.
    """
    return address(*arguments)
