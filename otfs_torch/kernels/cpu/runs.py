"""`Lanes` from consecutive entries of an array, for kernels that work along its last axis."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from otfs_torch.kernels.cpu.lanes import Lanes, real_type

_INT32 = ir.IntType(32)


def _kind(pointer: Any) -> Lanes:
    return Lanes(real_type(pointer), 1 + isinstance(pointer.dtype, types.Complex))


def _indices(values: Any) -> Any:
    values = list(values)
    return ir.VectorType(_INT32, len(values))(values)


def _window(builder: Any, kind: Lanes, pointer: Any, at: Any, size: Any) -> tuple[Any, Any, Any]:
    """The vector type of the numbers from entry `at`, their address, and which lie in `size`."""
    count = kind.width * kind.parts
    wide, index = ir.VectorType(kind.scalar, count), _indices(n // kind.parts for n in range(count))

    def each(value: Any) -> Any:
        vector = builder.insert_element(index.type(None), builder.trunc(value, _INT32), _INT32(0))
        return builder.shuffle_vector(vector, vector, index.type(None))

    # Without a sign, an entry before the start is past the end too.
    inside = builder.icmp_unsigned("<", builder.add(each(at), index), each(size))
    return wide, builder.bitcast(builder.gep(pointer, [at]), wide.as_pointer()), inside


def _is_whole(builder: Any, kind: Lanes, at: Any, size: Any) -> Any:
    fits = builder.icmp_signed("<=", builder.add(at, at.type(kind.width)), size)
    return builder.and_(builder.icmp_signed(">=", at, at.type(0)), fits)


def _masked(builder: Any, name: str, result: Any, wide: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    vector = f"v{wide.count}{wide.element.intrinsic_name}"
    name = f"llvm.masked.{name}.{vector}.p0{vector}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@intrinsic
def load(_: Any, pointer: Any, at: Any, size: Any) -> Any:
    """`pointer[at + lane]`, and 0 in the lanes where that index is outside `range(size)`."""
    kind = _kind(pointer)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide, address, inside = _window(builder, kind, *values)
        found = _masked(builder, "load", wide, wide, [address, _INT32(1), inside, wide(None)])
        picks = (_indices(range(part, wide.count, kind.parts)) for part in range(kind.parts))
        return cgutils.pack_array(builder, [builder.shuffle_vector(found, found, p) for p in picks])

    return kind(pointer, types.intp, types.intp), generate


@intrinsic
def store(_: Any, pointer: Any, at: Any, size: Any, value: Any) -> Any:
    """The reverse of `load`."""
    kind = _kind(pointer)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wide, address, inside = _window(builder, kind, *values[:3])
        parts = [builder.extract_value(values[3], part) for part in (0, kind.parts - 1)]
        order = _indices(n // kind.parts + n % kind.parts * kind.width for n in range(wide.count))
        woven = builder.shuffle_vector(*parts, order)
        # With AVX2, AMD's masked store is slow: it adds 15% to the denoiser's time.
        with builder.if_else(_is_whole(builder, kind, *values[1:3]), likely=True) as (whole, cut):
            with whole:
                builder.store(woven, address, align=1)
            with cut:
                _masked(builder, "store", ir.VoidType(), wide, [woven, address, _INT32(1), inside])
        return context.get_dummy_value()

    return types.void(pointer, types.intp, types.intp, kind), generate
