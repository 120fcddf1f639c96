"""Explicit SIMD values for numba: vectors that fill a processor's register, with arithmetic on all lanes at once.

LLVM's own vectoriser does not keep a block of accumulators in registers, which is where a matrix product gets its
speed. These are generic LLVM vectors, so they compile for any processor. A wide vector spans two registers.

Nothing here checks bounds. Arrays that are read or written by vectors come from `scratch` or `scratch_row`, which pad
them.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.extending import lower_builtin, models, register_model

from .compile import allocator, declare, helper

Vector = Any  # The annotation of a vector in compiled code.
SINGLE = np.dtype(np.float32)
DOUBLE = np.dtype(np.float64)
BLOCK = 4  # Rows that a matrix product works on together.

_CACHE_LINE = 64  # bytes
_INT32 = ir.IntType(32)
_FUSE_ONLY = ("contract",)  # A multiplication may fuse with an addition, but sums keep the order that is written.


def _register_bits() -> int:
    """numba keys its cache by the processor's features too, so machines of both widths can share one."""
    chosen = config.CPU_FEATURES  # type: ignore[attr-defined]
    features = codegen.get_host_cpu_features() if chosen is None else chosen
    return 512 if "+avx512f" in features.split(",") else 256


_REGISTER_BITS = _register_bits()


class _VectorType(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(name=f"Vector({dtype}, {count})")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.count))


def _vector_type(array: Any, registers: int) -> _VectorType:
    return _VectorType(array.dtype, registers * _REGISTER_BITS // array.dtype.bitwidth)


class _Call(NamedTuple):
    """What numba hands over at a call, where instructions are to be emitted."""

    context: Any
    builder: Any
    signature: Any
    args: Any

    def address(self, pointee: Any) -> Any:
        """Of the entry of the first argument, an array, that the next arguments index."""
        array_type, *index_types = self.signature.args
        array = self.context.make_array(array_type)(self.context, self.builder, self.args[0])
        index = [
            self.context.cast(self.builder, self.args[1 + axis], index_types[axis], types.intp)
            for axis in range(array_type.ndim)
        ]
        pointer = cgutils.get_item_pointer(self.context, self.builder, array_type, array, index)
        return self.builder.bitcast(pointer, pointee.as_pointer())

    def load(self) -> Any:
        vector = self.context.get_value_type(self.signature.return_type)
        return self.builder.load(self.address(vector), align=1)

    def as_vector(self, position: int) -> Any:
        """The argument at this position as a vector of the result's type. A number is repeated in every lane."""
        value = self.args[position]
        value_type = self.signature.args[position]
        if isinstance(value_type, _VectorType):
            return value
        vector = self.signature.return_type
        empty = ir.Constant(self.context.get_value_type(vector), ir.Undefined)
        number = self.context.cast(self.builder, value, value_type, vector.dtype)
        return self.shuffle(self.builder.insert_element(empty, number, _INT32(0)), empty, [0] * vector.count)

    def shuffle(self, left: Any, right: Any, order: list[int]) -> Any:
        """The lanes of two vectors, numbered through both, in this order."""
        return self.builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(_INT32, len(order)), order))

    def add_halves(self, vector: Any, count: int) -> Any:
        """Add a vector's two halves until `count` lanes are left."""
        while vector.type.count > count:
            half = vector.type.count // 2
            low = self.shuffle(vector, vector, list(range(half)))
            high = self.shuffle(vector, vector, list(range(half, 2 * half)))
            vector = self.builder.fadd(low, high)
        return vector

    def add_neighbours(self, left: Any, right: Any) -> Any:
        """In each group of four lanes, the sums of `left`'s two pairs and then of `right`'s."""
        count = left.type.count
        even = [group + offset for group in range(0, count, 4) for offset in (0, 2, count, count + 2)]
        odd = [lane + 1 for lane in even]
        return self.builder.fadd(self.shuffle(left, right, even), self.shuffle(left, right, odd))


class _Instructions(NamedTuple):
    result_type: Any
    emit: Callable[[_Call], Any]


def _define(function: Callable[..., Any], instructions_for: Callable[..., _Instructions]) -> None:
    """In compiled code, a call of `function` becomes the instructions for its arguments' types."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return instructions_for(*signature.args).emit(_Call(context, builder, signature, args))

    declare(function, lambda *argument_types: instructions_for(*argument_types).result_type(*argument_types))
    lower_builtin(function, types.VarArg(types.Any))(emit)


def _primitive(instructions_for: Callable[..., _Instructions]) -> Any:
    """An operation that only compiled code can call. Its definition is given the types of the arguments."""
    _define(instructions_for, instructions_for)
    return instructions_for


def lanes(like: np.ndarray | np.dtype) -> int:
    """How many values of this type, or of this array's, fit in a register. In compiled code it is a constant."""
    return _REGISTER_BITS // (8 * like.itemsize)


def _constant_lanes(like: Any) -> _Instructions:
    count = _vector_type(like, registers=1).count
    return _Instructions(types.intp, lambda call: call.context.get_constant(types.intp, count))


_define(lanes, _constant_lanes)


@_primitive
def load(array: Any, *index: Any) -> _Instructions:
    """A vector of the array's values, from this index on."""
    return _Instructions(_vector_type(array, registers=1), _Call.load)


@_primitive
def load_wide(array: Any, *index: Any) -> _Instructions:
    return _Instructions(_vector_type(array, registers=2), _Call.load)


@_primitive
def full(like: Any, number: Any) -> _Instructions:
    """A vector of this array's type, with the number in every lane."""
    return _Instructions(_vector_type(like, registers=1), lambda call: call.as_vector(1))


@_primitive
def full_wide(like: Any, number: Any) -> _Instructions:
    return _Instructions(_vector_type(like, registers=2), lambda call: call.as_vector(1))


@_primitive
def store(array: Any, *index_and_vector: Any) -> _Instructions:
    """Write the last argument, a vector of any length, to the array from the index on."""

    def emit(call: _Call) -> None:
        vector = call.args[-1]
        call.builder.store(vector, call.address(vector.type), align=1)

    return _Instructions(types.none, emit)


@_primitive
def prefetch(array: Any, *index: Any) -> _Instructions:
    """Have the processor fetch this entry's cache line while it goes on working."""

    def emit(call: _Call) -> None:
        address = call.address(ir.IntType(8))
        function_type = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(call.builder.module, function_type, "llvm.prefetch.p0")
        for_reading = _INT32(0)
        into_second_level = _INT32(2)
        as_data = _INT32(1)
        call.builder.call(function, [address, for_reading, into_second_level, as_data])

    return _Instructions(types.none, emit)


@_primitive
def total(vector: Any) -> _Instructions:
    """The sum of a vector's lanes."""

    def emit(call: _Call) -> Any:
        return call.builder.extract_element(call.add_halves(call.args[0], 1), _INT32(0))

    return _Instructions(vector.dtype, emit)


@_primitive
def totals(first: Any, second: Any, third: Any, fourth: Any) -> _Instructions:
    """The sums of four vectors, as a vector of four, in a third of the instructions of four `total`s."""

    def emit(call: _Call) -> Any:
        first_two = call.add_neighbours(*call.args[:2])
        last_two = call.add_neighbours(*call.args[2:])
        return call.add_halves(call.add_neighbours(first_two, last_two), 4)

    return _Instructions(_VectorType(first.dtype, 4), emit)


@_primitive
def where_above(left: Any, right: Any, yes: Any, no: Any) -> _Instructions:
    """`yes` in the lanes where `left > right`, and `no` in the others. All but `left` may be numbers."""

    def emit(call: _Call) -> Any:
        above = call.builder.fcmp_ordered(">", call.as_vector(0), call.as_vector(1))
        return call.builder.select(above, call.as_vector(2), call.as_vector(3))

    return _Instructions(left, emit)


@_primitive
def at_least(vector: Any, floor: Any) -> _Instructions:
    """The greater of the two in each lane, and the floor where the vector is NaN. The floor may be a number."""

    def emit(call: _Call) -> Any:
        values = call.as_vector(0)
        floors = call.as_vector(1)
        return call.builder.select(call.builder.fcmp_ordered(">", values, floors), values, floors)

    return _Instructions(vector, emit)


def _define_arithmetic(operation: Callable[..., Any], instruction: str) -> None:
    """Let an operator take vectors, or a vector and a number."""

    def signature_for(*operands: Any) -> Any:
        vectors = [operand for operand in operands if isinstance(operand, _VectorType)]
        return vectors[0](*operands) if vectors else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        call = _Call(context, builder, signature, args)
        operands = [call.as_vector(position) for position in range(len(args))]
        return getattr(builder, instruction)(*operands, flags=_FUSE_ONLY)

    declare(operation, signature_for)
    lower_builtin(operation, _VectorType)(emit)
    lower_builtin(operation, _VectorType, _VectorType)(emit)
    lower_builtin(operation, _VectorType, types.Number)(emit)
    lower_builtin(operation, types.Number, _VectorType)(emit)


_define_arithmetic(operator.add, "fadd")
_define_arithmetic(operator.iadd, "fadd")
_define_arithmetic(operator.sub, "fsub")
_define_arithmetic(operator.isub, "fsub")
_define_arithmetic(operator.mul, "fmul")
_define_arithmetic(operator.imul, "fmul")
_define_arithmetic(operator.truediv, "fdiv")
_define_arithmetic(operator.neg, "fneg")


@helper
def prefetch_row(array: np.ndarray, row: int) -> None:
    for j in range(0, array.shape[1], _CACHE_LINE // array.itemsize):
        prefetch(array, row, j)


@helper
def round_up(count: int, multiple: int) -> int:
    return (count + multiple - 1) // multiple * multiple


@allocator
def scratch_row(length: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, and are padded to whole wide vectors. Python can call it too."""
    wide = 2 * lanes(dtype)
    padded = round_up(length, wide)
    memory = np.zeros(padded + wide, dtype)
    start = (-np.int64(memory.ctypes.data) % _CACHE_LINE) // memory.itemsize
    return memory[start : start + padded]


@allocator
def scratch(rows: int, columns: int, dtype: np.dtype) -> np.ndarray:
    """A matrix of zeros, padded to whole blocks of rows, each like a `scratch_row`. Python can call it too."""
    height = round_up(rows, BLOCK)
    width = round_up(columns, 2 * lanes(dtype))
    return scratch_row(height * width, dtype).reshape(height, width)
