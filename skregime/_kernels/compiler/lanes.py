"""Eight floats that a kernel works on at once, in SIMD registers.

The compiler vectorises only a loop's innermost level, and keeps its sums in memory.
With these, a kernel can hold several sums in registers, or take the states as a vector.
They have ``+``, ``-``, ``*`` and ``/``, with each other and with a float. LLVM splits
them to suit the processor. The Python bodies say what each function does, and run only
under ``NUMBA_DISABLE_JIT``. No index is checked or counts from the end.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model, type_callable

from skregime._kernels.compiler.jit import subroutine
from skregime._kernels.typing import Array

WIDTH = 8

# Fewer rows than this would not repay a kernel compiled for their count of states.
LEAST_UNROLLED_ROWS = 250

# So few states are faster one by one, once unrolled, than in lanes.
FEW_STATES = range(1, 4)

MAX_ALIGNED = 2**23  # cells

Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_ALIGNMENT = _INDEX(8)  # bytes


class _Values(np.ndarray):
    """Lanes in Python. As with a float, ``+=`` leaves other names of them unchanged."""

    __iadd__ = np.ndarray.__add__  # type: ignore[assignment]


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _compiled_as(result: Any, generate: Callable) -> Callable[[Callable], Callable]:
    """Have kernels replace a function by the instructions that `generate` emits."""

    def register(function: Callable) -> Callable:
        class Template(templates.AbstractTemplate):
            key = function

            def generic(self, args: tuple, keywords: dict) -> Any:
                return result(*args)

        templates.infer_global(function, types.Function(Template))
        lower_builtin(function, types.VarArg(types.Any))(generate)
        return function

    return register


def _broadcast(builder: Any, value: Any) -> Any:
    kind = ir.VectorType(value.type, WIDTH)
    first = builder.insert_element(kind(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _locate(context: Any, builder: Any, kind: Any, array: Any, index: list) -> Any:
    array = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, array, index)


def _call_masked(builder: Any, action: str, *args: Any) -> Any:
    result = _VECTOR if action == "load" else ir.VoidType()
    kind = ir.FunctionType(result, [own.type for own in args])
    name = f"llvm.masked.{action}.v{WIDTH}f64.p0"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), args
    )


def _emit_access(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit `load` or `store`. Only a part is masked, since some processors are slow."""
    (array, *index, count), stored, kind = args[:4], list(args[4:]), signature.args[0]
    assert kind.layout == "C"
    assert kind.dtype == types.float64
    first = _locate(context, builder, kind, array, index)
    address = builder.bitcast(first, _VECTOR.as_pointer())
    result = cgutils.alloca_once(builder, _VECTOR)
    is_part = builder.icmp_signed("<", count, count.type(WIDTH))
    with builder.if_else(is_part, likely=False) as (part, whole):
        with part:
            numbers = ir.VectorType(count.type, WIDTH)(list(range(WIDTH)))
            mask = builder.icmp_signed("<", numbers, _broadcast(builder, count))
            if stored:
                _call_masked(builder, "store", *stored, address, _ALIGNMENT, mask)
            else:
                lanes = _call_masked(
                    builder, "load", address, _ALIGNMENT, mask, _VECTOR(None)
                )
                builder.store(lanes, result)
        with whole:
            if stored:
                builder.store(*stored, address, align=8)
            else:
                builder.store(builder.load(address, align=8), result)
    return context.get_dummy_value() if stored else builder.load(result)


@_compiled_as(_LANES, _emit_access)
def load(table: Array, row: int, first: int, count: int) -> Lanes:
    """Return entries of a row from `first` on; lanes beyond `count` are zero."""
    lanes, count = np.zeros(WIDTH), min(count, WIDTH)
    lanes[:count] = table[row, first : first + count]
    return lanes


@_compiled_as(types.none, _emit_access)
def store(table: Array, row: int, first: int, count: int, lanes: Lanes) -> None:
    """Write at most `count` lanes to a row, from `first` on."""
    count = min(count, WIDTH)
    table[row, first : first + count] = lanes[:count]


def _emit_column(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    (array, first, column), kind = args, signature.args[0]
    shape = context.make_array(kind)(context, builder, array).shape
    last, lanes = (
        builder.sub(builder.extract_value(shape, 0), first.type(1)),
        _VECTOR(None),
    )
    for lane in range(WIDTH):
        row = builder.add(first, first.type(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        entry = builder.load(_locate(context, builder, kind, array, [row, column]))
        lanes = builder.insert_element(lanes, entry, _INDEX(lane))
    return lanes


@_compiled_as(_LANES, _emit_column)
def load_column(table: Array, first: int, column: int) -> Lanes:
    """Return entries of a column from row `first` on; the last row fills any rest."""
    return table[np.minimum(first + np.arange(WIDTH), len(table) - 1), column]


@_compiled_as(_LANES, lambda context, builder, _, args: _broadcast(builder, args[0]))
def full(value: float) -> Lanes:
    """Return a float in every lane."""
    return np.full(WIDTH, value).view(_Values)


def _emit_sum(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    [lanes], half = args, WIDTH // 2
    while half:
        order = ir.VectorType(_INDEX, WIDTH)([lane ^ half for lane in range(WIDTH)])
        lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, order))
        half //= 2
    return builder.extract_element(lanes, _INDEX(0))


@_compiled_as(types.float64, _emit_sum)
def add_up(lanes: Lanes) -> float:
    """Return the sum of the lanes."""
    return float(lanes.sum())


def _emit_maximum(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *args), *args)


@_compiled_as(_LANES, _emit_maximum)
def maximum(left: Lanes, right: Lanes) -> Lanes:
    """Return the larger value in each lane."""
    return np.where(left > right, left, right)


def _emit_exponent(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    integers = ir.VectorType(ir.IntType(64), WIDTH)
    bits = builder.shl(builder.bitcast(args[0], integers), integers(52))
    return builder.bitcast(bits, _VECTOR)


@_compiled_as(_LANES, _emit_exponent)
def to_exponent(lanes: Lanes) -> Lanes:
    """Return the floats whose sign and exponent are the lowest bits of these."""
    return (lanes.view(np.int64) << 52).view(float)


def _emit_where(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    is_above = builder.fcmp_ordered(">", args[0], _broadcast(builder, args[1]))
    return builder.select(is_above, args[2], _VECTOR(None))


@_compiled_as(_LANES, _emit_where)
def where_above(tested: Lanes, limit: float, lanes: Lanes) -> Lanes:
    """Return `lanes` where `tested` is above the limit, and zero elsewhere."""
    return np.where(tested > limit, lanes, 0.0)


def aligned(*shape: int) -> Array:
    """Return an uninitialised array that starts at the start of a cache line."""
    size = math.prod(shape)
    cells = np.empty(size + WIDTH)
    first = -cells.ctypes.data // 8 % WIDTH
    return cells[first : first + size].reshape(shape)


def align_rows(table: Array) -> Array:
    """Return a table with zeros appended, so that no load spans two cache lines.

    The count of lines in a row is odd, which spreads a column over the cache. A table
    that is too large to gain is left as it is.
    """
    if table.size > MAX_ALIGNED:
        return np.require(table, float, ["C", "A", "W"])
    n_rows, length = table.shape
    padded = aligned(n_rows, (-(-length // WIDTH) | 1) * WIDTH)
    padded[:, :length], padded[:, length:] = table, 0.0
    return padded


@subroutine
def pad(matrix: Array, out: Array) -> None:
    """Copy a square matrix into a wider one, whose further columns become zero."""
    for k in range(len(matrix)):
        for j in range(out.shape[1]):
            out[k, j] = matrix[k, j] if j < len(matrix) else 0.0


def unroll(n_states: int, n_rows: int) -> tuple:
    """Return a tuple as long as the count of states, or an empty one for any count.

    A tuple's length is part of its type, so a kernel that takes it is compiled for that
    count. Its entries are empty, so the machine code takes no argument for it.
    """
    is_unrolled = n_states <= WIDTH and n_rows >= LEAST_UNROLLED_ROWS
    return ((),) * n_states if is_unrolled else ()


def _define_operator(instruction: str, function: Callable) -> None:
    operands = {(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)}

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = [
            own if own.type == _VECTOR else _broadcast(builder, own) for own in args
        ]
        return getattr(builder, instruction)(*both, flags=["contract"])

    @type_callable(function)
    def find_type(context: Any) -> Callable:
        return lambda left, right: _LANES if (left, right) in operands else None

    for kinds in operands:
        lower_builtin(function, *kinds)(generate)


_define_operator("fadd", operator.add)
_define_operator("fadd", operator.iadd)
_define_operator("fsub", operator.sub)
_define_operator("fmul", operator.mul)
_define_operator("fdiv", operator.truediv)
