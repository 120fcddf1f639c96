"""Explicit SIMD values for numba.

LLVM's own vectoriser does not keep a block of accumulators in registers, which is where a matrix product gets its
speed. These are generic LLVM vectors, so they compile for any processor. Nothing here checks bounds: callers
pad the rows of their C-ordered 2-D arrays with `scratch`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.extending import intrinsic, models, overload, register_model

from .compile import helper, kernel

# numba keys its cache by these features too, so machines of both widths can share one.
_CHOSEN = config.CPU_FEATURES  # type: ignore[attr-defined]
_BITS = 512 if "+avx512f" in (codegen.get_host_cpu_features() if _CHOSEN is None else _CHOSEN).split(",") else 256
_FLAGS = ("contract",)


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Vector({dtype}, {count})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.count))


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Any) -> Any:
    kind = signature.args[0]
    array = context.make_array(kind)(context, builder, args[0])
    index = [context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2)]
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, array, index), vector.as_pointer())


def _shuffle(builder: Any, left: Any, right: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _halve(builder: Any, value: Any, count: int) -> Any:
    """Add a vector's two halves until `count` lanes are left."""
    while (half := value.type.count // 2) >= count:
        value = builder.fadd(*(_shuffle(builder, value, value, list(range(at, at + half))) for at in (0, half)))
    return value


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: _Vector) -> Any:
    """`value` as a `vector`, repeating it if it is a number."""
    if isinstance(kind, _Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), ir.IntType(32)(0))
    return _shuffle(builder, first, empty, [0] * vector.count)


def _sources(registers: int) -> tuple[Any, Any]:
    @intrinsic
    def load(_: Any, array: Any, row: Any, column: Any) -> Any:
        vector = _Vector(array.dtype, registers * _BITS // array.dtype.bitwidth)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, context.get_value_type(vector)), align=1)

        return vector(array, row, column), build

    @intrinsic
    def full(_: Any, array: Any, value: Any) -> Any:
        vector = _Vector(array.dtype, registers * _BITS // array.dtype.bitwidth)
        return vector(array, value), lambda context, builder, _, args: _widen(context, builder, args[1], value, vector)

    return load, full


# load(array, row, column) reads one register, and full(array, value) fills one. The wide ones span two.
load, full = _sources(1)
load_wide, full_wide = _sources(2)


def _store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[3], _address(context, builder, signature, args, args[3].type), align=1)

    return types.none(array, row, column, value), build


def _prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address, number = _address(context, builder, signature, args, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, number, number, number])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, number(0), number(2), number(1)])  # To read, into level 2, data.

    return types.none(array, row, column), build


def _lanes(_: Any, array: Any) -> Any:
    """How many of the array's values fit in a register."""
    return types.intp(array), lambda context, *_: context.get_constant(types.intp, _BITS // array.dtype.bitwidth)


def _total(_: Any, vector: Any) -> Any:
    """The sum of a vector's lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_halve(builder, args[0], 1), ir.IntType(32)(0))

    return vector.dtype(vector), build


def _totals(_: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sums of four registers, as a vector of four, in a third of the instructions of four `total`s."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        even = [start + offset for start in range(0, a.count, 4) for offset in (0, 2, a.count, a.count + 2)]

        def fold(left: Any, right: Any) -> Any:
            return builder.fadd(*(_shuffle(builder, left, right, [i + odd for i in even]) for odd in (0, 1)))

        return _halve(builder, fold(fold(args[0], args[1]), fold(args[2], args[3])), 4)

    return _Vector(a.dtype, 4)(a, b, c, d), build


def _where_above(_: Any, left: Any, right: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `left > right`, else `no`. All but `left` may be numbers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (_widen(context, builder, *pair, left) for pair in zip(args, signature.args, strict=True))
        return builder.select(builder.fcmp_ordered(">", a, b), c, d)

    return left(left, right, yes, no), build


store: Any = intrinsic(_store)
prefetch: Any = intrinsic(_prefetch)
lanes: Any = intrinsic(_lanes)
total: Any = intrinsic(_total)
totals: Any = intrinsic(_totals)
where_above: Any = intrinsic(_where_above)


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, _Vector) else right

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = (_widen(context, builder, *pair, vector) for pair in zip(args, signature.args, strict=True))
            return getattr(builder, instruction)(*values, flags=_FLAGS)

        return vector(left, right), build

    # numba compares the signatures of an overload and its implementation, annotations included.
    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)  # type: ignore[call-arg]

    def choose(left: Any, right: Any) -> Any:
        return implementation if isinstance(left, _Vector) or isinstance(right, _Vector) else None

    for each in operators:
        overload(each)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@helper
def prefetch_row(array: np.ndarray, row: int) -> None:
    for j in range(0, array.shape[1], 64 // array.itemsize):
        prefetch(array, row, j)


@kernel
def scratch(rows: int, columns: int, like: np.ndarray) -> np.ndarray:
    """Zeros of `like`'s type on a cache line, with rows padded to a multiple of four and columns to wide vectors."""
    wide = 2 * lanes(like)
    rows, columns = -(-rows // 4) * 4, -(-columns // wide) * wide
    flat = np.zeros(rows * columns + wide, like.dtype)
    start = (-np.int64(flat.ctypes.data) % 64) // flat.itemsize
    return flat[start : start + rows * columns].reshape(rows, columns)
