"""Pointers to `Lanes`, and the way between them and the rows of a tensor."""

import operator
import platform
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from otfs_torch.kernels.cpu.compiling import inner
from otfs_torch.kernels.cpu.lanes import Lanes, define, real_type
from otfs_torch.kernels.operators import VECTOR_BYTES

# Numba infers the types of a kernel's arguments, so these only tell the reader.
Array: TypeAlias = Any
Pointer: TypeAlias = Any
Value: TypeAlias = Any
_INT32 = ir.IntType(32)
_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040


def _offset(pointer: Any, count: Any) -> Any:
    return pointer(pointer, count), lambda _, builder, __, at: builder.gep(at[0], at[1:])


define(operator.add, _offset, (types.CPointer, types.Integer))


def _address(source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        if isinstance(source, types.Array):
            value = context.make_array(source)(context, builder, value).data
        return builder.bitcast(value, context.get_value_type(signature.return_type))

    return types.CPointer(target)(source), generate


@intrinsic
def entries(_: Any, array: Any) -> Any:
    """A pointer to the entries of a contiguous array."""
    return _address(array, array.dtype)


@intrinsic
def numbers(_: Any, source: Any) -> Any:
    """An array or a pointer as a pointer to real numbers."""
    return _address(source, real_type(source))


@intrinsic
def real_lanes(_: Any, pointer: Any) -> Any:
    """The same memory, for real `Lanes`."""
    return _address(pointer, Lanes(real_type(pointer), 1))


@intrinsic
def lane_count(_: Any, like: Any) -> Any:
    width = Lanes(real_type(like), 1).width
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, width)


@inner
def workspace(count: int) -> Array:
    """Memory for `count` complex `Lanes`. Pass it to `keep` after the last use of a pointer."""
    return np.empty((2 * count + 2) * VECTOR_BYTES, np.uint8)


@intrinsic
def complex_lanes(_: Any, memory: Any, like: Any) -> Any:
    """The aligned start of a `workspace`, for values of the precision of `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = context.get_value_type(types.intp)
        start = builder.ptrtoint(context.make_array(memory)(context, builder, values[0]).data, word)
        aligned = builder.and_(builder.add(start, word(VECTOR_BYTES - 1)), word(-VECTOR_BYTES))
        return builder.inttoptr(aligned, context.get_value_type(signature.return_type))

    return types.CPointer(Lanes(real_type(like), 2))(memory, like), generate


@intrinsic
def keep(_: Any, memory: Any) -> Any:
    """Numba frees an array after the last mention of its name, whatever points into it."""
    return types.void(memory), lambda context, *_: context.get_dummy_value()


def _control_register(builder: Any, name: str, slot: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.x86.sse.{name}")
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])


@intrinsic
def _swap_mode(_: Any, kept: Any, added: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _IS_X86:
            return values[0]
        slot = cgutils.alloca_once(builder, _INT32)
        _control_register(builder, "stmxcsr", slot)
        before = builder.load(slot)
        builder.store(builder.or_(builder.and_(before, values[0]), values[1]), slot)
        _control_register(builder, "ldmxcsr", slot)
        return before

    return types.int32(types.int32, types.int32), generate


@inner
def flush_denormals() -> int:
    """Returns the mode to `restore`. A band's inverse decays into denormals, which stall x86."""
    mode: int = _swap_mode(-1, _FLUSH_TO_ZERO)
    return mode


@inner
def restore(mode: int) -> None:
    _swap_mode(0, mode)


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    width = len(vectors)
    half, index = width // 2, ir.VectorType(_INT32, width)
    orders = [
        index([start + lane // 2 + lane % 2 * width for lane in range(width)])
        for start in (0, half)
    ]
    for _ in range(width.bit_length() - 1):
        pairs = zip(vectors[:half], vectors[half:], strict=True)
        vectors = [builder.shuffle_vector(*pair, order) for pair in pairs for order in orders]
    return vectors


def _tile(inward: bool) -> Any:
    """Moves a square of numbers between `Lanes` and the rows at `offsets`, in registers."""

    def build(_: Any, lanes: Any, data: Any, offsets: Any) -> Any:
        kind = lanes.dtype

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            vector, steps = kind.vector.as_pointer(), [[_INT32(i)] for i in range(kind.width)]
            starts = [builder.load(builder.gep(values[2], step)) for step in steps]
            rows = [builder.bitcast(builder.gep(values[1], [start]), vector) for start in starts]
            columns = [builder.gep(builder.bitcast(values[0], vector), step) for step in steps]
            sources, targets = (rows, columns) if inward else (columns, rows)
            loaded = [builder.load(source, align=1) for source in sources]
            for value, target in zip(_transposed(builder, loaded), targets, strict=True):
                builder.store(value, target, align=1)
            return context.get_dummy_value()

        return types.void(lanes, data, offsets), generate

    return intrinsic(build)


@intrinsic
def _offsets(_: Any) -> Any:
    def generate(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.intp), VECTOR_BYTES)

    return types.CPointer(types.intp)(), generate


@intrinsic
def rows_of(_: Any, array: Any) -> Any:
    """A contiguous array as its numbers, its count of rows, their stride and their length."""
    data = types.CPointer(real_type(array))
    result = types.Tuple([data, *[types.intp] * 3])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        count, *shape = cgutils.unpack_tuple(builder, view.shape)
        length = reduce(builder.mul, shape, count.type(1 + isinstance(array.dtype, types.Complex)))
        start = builder.bitcast(view.data, context.get_value_type(data))
        return context.make_tuple(builder, result, [start, count, length, length])

    return result(array), generate


def _mover(move_tile: Any, inward: bool) -> Any:
    def move(lanes: Pointer, rows: Any, first: int, count: int) -> None:
        data, stored, stride, length = rows
        width, offsets = lane_count(data), _offsets()
        for lane in range(width):
            # Spare lanes repeat the last problem, so that they need no mask.
            problem = first + lane if first + lane < count else count - 1
            offsets[lane] = problem % stored * stride
        whole, flat = length - length % width, numbers(lanes)
        for start in range(0, whole, width):
            move_tile(real_lanes(lanes) + start, data + start, offsets)
        for column in range(whole, length):
            for lane in range(width):
                if inward:
                    flat[column * width + lane] = data[offsets[lane] + column]
                else:
                    data[offsets[lane] + column] = flat[column * width + lane]

    # Numba tells namesakes apart by the order in which a process compiled them. Kernels that two
    # processes had cached would then call each other's, and read where they should write.
    move.__qualname__ = "read" if inward else "write"
    return inner(move)


# `read(lanes, rows_of(array), first, count)` gives lane i the row of problem `first + i`, of
# `count` in all. An array with fewer rows is repeated. `write` is the reverse.
read, write = _mover(_tile(True), True), _mover(_tile(False), False)
