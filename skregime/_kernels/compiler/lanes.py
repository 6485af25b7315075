"""Eight floats that a kernel works on at once, in SIMD registers.

The compiler vectorises only a loop's innermost level, and keeps its sums in memory.
With these, a kernel can hold several sums in registers, or take the states as a vector.
They have ``+``, ``-``, ``*`` and ``/``, with each other and with a float. LLVM splits
them to suit the processor. The Python bodies say what each function does, and run only
under ``NUMBA_DISABLE_JIT``. Indices are not checked, and must not be negative.
"""

import math
import operator
from collections.abc import Callable, Sized
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from skregime._kernels.compiler.intrinsics import compiled_as
from skregime._kernels.typing import Array

WIDTH = 8

# A shorter series would not repay compiling the kernels for its count of states.
MIN_UNROLLED_ROWS = 250

# For these counts of states, unrolled scalar code is faster than lanes.
_SCALAR_COUNTS = range(1, 4)

# A table with more entries than this gains nothing from an aligned copy.
MAX_ALIGNED = 2**23

Lanes: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)
_ALIGNMENT = _INDEX(8)  # bytes
_TWO_TO_52 = (1023 + 52) << 52  # the bits of that float


class _Values(np.ndarray):
    """Lanes in Python. As with a float, ``+=`` makes a new object."""

    __iadd__ = np.ndarray.__add__  # type: ignore[assignment]


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _broadcast(builder: Any, value: Any) -> Any:
    kind = ir.VectorType(value.type, WIDTH)
    first = builder.insert_element(kind(ir.Undefined), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))


def _locate(context: Any, builder: Any, kind: Any, array: Any, index: list) -> Any:
    array = context.make_array(kind)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, kind, array, index)


def _call_masked(builder: Any, action: str, *args: Any) -> Any:
    result = _VECTOR if action == "load" else ir.VoidType()
    kind = ir.FunctionType(result, [arg.type for arg in args])
    name = f"llvm.masked.{action}.v{WIDTH}f64.p0"
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, name), args
    )


def _emit_access(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit `load` or `store`. A mask is slow on some processors, so it is avoided."""
    array, *index, count = args[:4]
    stored = args[4:]
    kind = signature.args[0]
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


@compiled_as(_LANES, _emit_access)
def load(table: Array, row: int, first: int, count: int) -> Lanes:
    """Return entries of a row from `first` on; lanes beyond `count` are zero."""
    count = min(max(count, 0), WIDTH)
    lanes = np.zeros(WIDTH)
    lanes[:count] = table[row, first : first + count]
    return lanes


@compiled_as(types.none, _emit_access)
def store(table: Array, row: int, first: int, count: int, lanes: Lanes) -> None:
    """Write at most `count` lanes to a row, from `first` on."""
    count = min(max(count, 0), WIDTH)
    table[row, first : first + count] = lanes[:count]


def _emit_width(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return cgutils.intp_t(group_width(signature.args[0]))


@compiled_as(types.intp, _emit_width)
def group_width(states: Sized) -> int:
    """Return how many states a pass takes at once, for a result of `unroll`.

    A group of one state is a float and a wider one is lanes, so the same source
    compiles to scalar code for few states, and to vector code for more.
    """
    return 1 if len(states) in _SCALAR_COUNTS else WIDTH


def _group_type(*kinds: Any) -> Any:
    """Return the type of a group, for a function whose last argument is `states`."""
    return types.float64 if group_width(kinds[-1]) == 1 else _LANES


def _emit_zero(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return context.get_value_type(signature.return_type)(-0.0)


@compiled_as(_group_type, _emit_zero)
def zero_group(states: Sized) -> Lanes:
    """Return a group of -0.0. Unlike adding 0.0, adding that can be optimised away."""
    return np.full(group_width(states), -0.0)


def _emit_group(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit `load_group` or `store_group`."""
    first = _locate(context, builder, signature.args[0], args[0], list(args[1:3]))
    kind = context.get_value_type(_group_type(*signature.args[:4]))
    address = builder.bitcast(first, kind.as_pointer())
    if len(args) == 4:
        return builder.load(address, align=8)
    builder.store(args[4], address, align=8)
    return context.get_dummy_value()


@compiled_as(_group_type, _emit_group)
def load_group(table: Array, row: int, first: int, states: Sized) -> Lanes:
    """Return `group_width` entries of a row, from `first` on."""
    return table[row, first : first + group_width(states)].copy()


@compiled_as(types.none, _emit_group)
def store_group(table: Array, row: int, first: int, states: Sized, new: Lanes) -> None:
    """Write `group_width` entries of a row, from `first` on."""
    table[row, first : first + group_width(states)] = new


def _emit_column(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array, first, column, _ = args
    kind = signature.args[0]
    shape = context.make_array(kind)(context, builder, array).shape
    last = builder.sub(builder.extract_value(shape, 0), first.type(1))
    if signature.return_type != _LANES:
        return builder.load(_locate(context, builder, kind, array, [first, column]))
    lanes = _VECTOR(None)
    for lane in range(WIDTH):
        row = builder.add(first, first.type(lane))
        row = builder.select(builder.icmp_signed("<", row, last), row, last)
        entry = builder.load(_locate(context, builder, kind, array, [row, column]))
        lanes = builder.insert_element(lanes, entry, _INDEX(lane))
    return lanes


@compiled_as(_group_type, _emit_column)
def load_column(table: Array, first: int, column: int, states: Sized) -> Lanes:
    """Return `group_width` entries of a column, repeating the last row if need be."""
    return table[:, column].take(first + np.arange(group_width(states)), mode="clip")


@compiled_as(_LANES, lambda context, builder, _, args: _broadcast(builder, args[0]))
def full(value: float) -> Lanes:
    """Return a float in every lane."""
    return np.full(WIDTH, value).view(_Values)


def _emit_sum(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    [lanes] = args
    for half in 4, 2, 1:
        order = ir.VectorType(_INDEX, WIDTH)([lane ^ half for lane in range(WIDTH)])
        lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, order))
    return builder.extract_element(lanes, _INDEX(0))


@compiled_as(types.float64, _emit_sum)
def add_up(lanes: Lanes) -> float:
    """Return the sum of the lanes."""
    return float(lanes.sum())


def _emit_maximum(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", *args), *args)


@compiled_as(lambda left, right: left, _emit_maximum)
def maximum(left: Lanes, right: Lanes) -> Lanes:
    """Return the larger value in each lane, or the larger of two floats."""
    return np.where(left > right, left, right)


def _as_bits(builder: Any, lanes: Any) -> Any:
    bits = ir.IntType(64)
    kind = ir.VectorType(bits, WIDTH) if lanes.type == _VECTOR else bits
    return builder.bitcast(lanes, kind)


def _emit_exponent(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    bits = _as_bits(builder, args[0])
    return builder.bitcast(builder.shl(bits, bits.type(52)), args[0].type)


@compiled_as(lambda lanes: lanes, _emit_exponent)
def to_exponent(lanes: Lanes) -> Lanes:
    """Move the lowest bits of a float, or of each lane, into its sign and exponent."""
    return (np.asarray(lanes).view(np.int64) << 52).view(float)


def _emit_lowest(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    bits = _as_bits(builder, args[0])
    exponent = builder.lshr(bits, bits.type(52))
    return builder.bitcast(builder.or_(exponent, bits.type(_TWO_TO_52)), args[0].type)


@compiled_as(lambda lanes: lanes, _emit_lowest)
def from_exponent(lanes: Lanes) -> Lanes:
    """Return 2**52 plus the biased exponent of a positive float, or of each lane."""
    return (np.asarray(lanes).view(np.int64) >> 52) + 2.0**52


def _emit_where(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    tested, limit, lanes = args
    limit = _broadcast(builder, limit) if lanes.type == _VECTOR else limit
    is_above = builder.fcmp_ordered(">", tested, limit)
    return builder.select(is_above, lanes, lanes.type(None))


@compiled_as(lambda tested, limit, lanes: lanes, _emit_where)
def where_above(tested: Lanes, limit: float, lanes: Lanes) -> Lanes:
    """Return `lanes`, or a float, where `tested` is above the limit, and else zero."""
    return np.where(tested > limit, lanes, 0.0)[()]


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
    padded[:, :length] = table
    padded[:, length:] = 0.0
    return padded


def unroll(n_states: int, n_rows: int) -> tuple:
    """Return a tuple as long as the count of states, or an empty one for any count.

    A tuple's length is part of its type, so a kernel that takes it is compiled for that
    count. Its entries are empty, so the machine code takes no argument for it.
    """
    is_unrolled = n_states <= WIDTH and n_rows >= MIN_UNROLLED_ROWS
    return ((),) * n_states if is_unrolled else ()


def _define_operator(instruction: str, function: Callable) -> None:
    operands = {(_LANES, _LANES), (_LANES, types.float64), (types.float64, _LANES)}

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        both = [x if x.type == _VECTOR else _broadcast(builder, x) for x in args]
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
