"""Real and complex SIMD vectors as Numba types, so that a kernel reads as scalar code.

Each lane works on a problem of its own, such as one frame. Real and imaginary parts lie in
separate vectors. LLVM maps a vector to whatever registers the processor has.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from otfs_torch.kernels.operators import VECTOR_BYTES

Parts = list[Any]


class Lanes(types.Type):
    """One vector of `real` numbers, or two for complex ones."""

    def __init__(self, real: Any, parts: int) -> None:
        self.real, self.parts, self.width = real, parts, 8 * VECTOR_BYTES // real.bitwidth
        self.scalar = ir.FloatType() if real.bitwidth == 32 else ir.DoubleType()
        self.vector = ir.VectorType(self.scalar, self.width)
        super().__init__(f"Lanes({real}, {parts})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.ArrayType(kind.vector, kind.parts))


def real_type(kind: Any) -> Any:
    """The precision of an array, a pointer, a number or `Lanes`."""
    kind = getattr(kind, "dtype", kind)
    return kind.real if isinstance(kind, Lanes) else getattr(kind, "underlying_float", kind)


def _count(kind: Any) -> int:
    return kind.parts if isinstance(kind, Lanes) else 1 + isinstance(kind, types.Complex)


def _split(context: Any, builder: Any, value: Any, kind: Any, like: Lanes) -> Parts:
    """The vectors of `Lanes`, or of a number that is copied to every lane."""
    if isinstance(kind, Lanes):
        return [builder.extract_value(value, part) for part in range(kind.parts)]
    numbers = [builder.extract_value(value, i) for i in (0, 1)] if _count(kind) == 2 else [value]
    first, index = ir.IntType(32)(0), ir.VectorType(ir.IntType(32), like.width)(None)
    numbers = [context.cast(builder, number, real_type(kind), like.real) for number in numbers]
    vectors = [builder.insert_element(like.vector(None), number, first) for number in numbers]
    return [builder.shuffle_vector(vector, vector, index) for vector in vectors]


def _lanewise(emit: Callable[..., Parts], parts: int | None, *kinds: Any) -> Any:
    """Typing and code for `emit(builder, *parts of each argument)`; by default the widest type."""
    like = next(kind for kind in kinds if isinstance(kind, Lanes))
    result = Lanes(like.real, parts or max(map(_count, kinds)))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        operands = [_split(context, builder, *pair, like) for pair in pairs]
        return cgutils.pack_array(builder, emit(builder, *operands))

    return result(*kinds), generate


def _unary(emit: Callable[..., Parts], parts: int | None = None) -> Any:
    return intrinsic(lambda _, value: _lanewise(emit, parts, value))


def _binary(emit: Callable[..., Parts], parts: int | None = None) -> Any:
    return intrinsic(lambda _, left, right: _lanewise(emit, parts, left, right))


def _partwise(emit: Callable[..., Parts]) -> Callable[..., Parts]:
    """`emit` for real values, applied to the real parts and to the imaginary parts."""
    return lambda builder, *values: [
        emit(builder, *([part] for part in parts))[0] for parts in zip(*values, strict=True)
    ]


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=["contract"])


_add, _sub, _mul, _div = map(_arithmetic, ("fadd", "fsub", "fmul", "fdiv"))


def _sum(builder: Any, a: Parts, b: Parts) -> Parts:
    return [*(_add(builder, *pair) for pair in zip(a, b, strict=False)), *a[len(b) :], *b[len(a) :]]


def _negated(builder: Any, a: Parts) -> Parts:
    return [builder.fneg(part) for part in a]


def _product(builder: Any, a: Parts, b: Parts) -> Parts:
    if len(a) + len(b) < 4:
        return [_mul(builder, left, right) for left in a for right in b]
    real = _sub(builder, _mul(builder, a[0], b[0]), _mul(builder, a[1], b[1]))
    return [real, _add(builder, _mul(builder, a[0], b[1]), _mul(builder, a[1], b[0]))]


def _dot(builder: Any, a: Parts, b: Parts) -> Parts:
    return [_add(builder, _mul(builder, a[0], b[0]), _mul(builder, a[1], b[1]))]


def _plus_product(builder: Any, total: Parts, a: Parts, b: Parts) -> Parts:
    for factor, parts in zip(a, (b, [builder.fneg(b[1]), b[0]]), strict=True):
        total = _sum(builder, total, _product(builder, [factor], parts))
    return total


def _choose(builder: Any, a: Parts, b: Parts, yes: Parts, no: Parts) -> Parts:
    tests = [builder.fcmp_ordered(">", *pair) for pair in zip(a, b, strict=True)]
    return [builder.select(*parts) for parts in zip(cycle(tests), yes, no)]


def _call(builder: Any, name: str, vector: Any) -> Any:
    kind = vector.type
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
    return builder.call(function, [vector])


def _format(kind: Any) -> tuple[Any, int, int]:
    """The integer vector of the same size, the mantissa's bits and the exponent's bias."""
    bits, mantissa, bias = (32, 23, 127) if kind.element == ir.FloatType() else (64, 52, 1023)
    return ir.VectorType(ir.IntType(bits), kind.count), mantissa, bias


def _each(kind: Any, value: float) -> Any:
    return kind([value] * kind.count)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _each(x.type, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = _add(builder, _mul(builder, result, x), _each(x.type, coefficient))
    return result


def _log(builder: Any, a: Parts) -> Parts:
    """k·ln(2) + 2·atanh((m − 1)/(m + 1)) for 2ᵏ·m with √½ ≤ m < √2, exact to rounding."""
    kind = a[0].type
    (whole, mantissa, bias), each = _format(kind), partial(_each, kind)
    raised, shift = builder.fmul(a[0], each(math.sqrt(2))), _each(whole, mantissa)
    k = builder.sub(builder.lshr(builder.bitcast(raised, whole), shift), _each(whole, bias))
    scale = builder.bitcast(builder.shl(builder.sub(_each(whole, bias), k), shift), kind)
    m = builder.fmul(a[0], scale)
    z = builder.fdiv(builder.fsub(m, each(1.0)), builder.fadd(m, each(1.0)))
    terms = [2 / (2 * term + 1) for term in range(mantissa // 5 + 1)]
    series = _mul(builder, z, _polynomial(builder, _mul(builder, z, z), terms))
    return [_add(builder, _mul(builder, builder.sitofp(k, kind), each(math.log(2))), series)]


def _exp(builder: Any, a: Parts) -> Parts:
    """2ᵏ·exp(r) with |r| ≤ ln(2)/2, by a Taylor series that is exact to rounding."""
    kind = a[0].type
    (whole, mantissa, bias), each = _format(kind), partial(_each, kind)
    # Below the square root of the smallest number results are 0, so that products stay normal.
    lowest = [each(-bias * math.log(2) / 2)]
    (x,) = _choose(builder, lowest, a, lowest, a)
    # Adding this leaves the rounded k, plus the exponent's bias, in the lowest bits.
    rounding = each(1.5 * 2**mantissa + bias)
    shifted = builder.fadd(builder.fmul(x, each(1 / math.log(2))), rounding)
    rest = _sub(builder, x, _mul(builder, builder.fsub(shifted, rounding), each(math.log(2))))
    series = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(mantissa // 5 + 4)])
    scale = builder.shl(builder.bitcast(shifted, whole), _each(whole, mantissa))
    result = builder.fmul(series, builder.bitcast(scale, kind))
    return _choose(builder, lowest, a, [each(0.0)], [result])


conj = _unary(lambda builder, a: [a[0], builder.fneg(a[1])])
times_j = _unary(lambda builder, a: [builder.fneg(a[1]), a[0]])
real = _unary(lambda builder, a: a[:1], 1)
imag = _unary(lambda builder, a: a[1:], 1)
sqrt = _unary(lambda builder, a: [_call(builder, "sqrt", a[0])])
pair = _binary(lambda builder, a, b: [a[0], b[0]], 2)  # a + j·b
dot = _binary(_dot, 1)  # Re(conj(a)·b)
# These take a complex value as two real ones, such as a symbol's I and Q.
exp = _unary(_partwise(_exp))  # Of values up to 0.
log = _unary(_partwise(_log))  # Of normal numbers above 0.
maximum = _binary(lambda builder, a, b: _choose(builder, a, b, a, b))
times = _binary(_partwise(_product))
over = _binary(_partwise(lambda builder, a, b: [_div(builder, *a, *b)]))


@intrinsic
def plus_product(_: Any, total: Any, a: Any, b: Any) -> Any:
    """`total + a·b` for complex values, in four fused multiply-adds."""
    return _lanewise(_plus_product, 2, total, a, b)


@intrinsic
def where_above(_: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where a > b, and `no` in the others; part by part if a is complex."""
    return _lanewise(_choose, None, a, b, yes, no)


@intrinsic
def zero(_: Any, pointer: Any) -> Any:
    """0 in the type that `pointer` points to."""
    kind = pointer.dtype
    return kind(pointer), lambda context, *_: context.get_value_type(kind)(None)


@intrinsic
def ones(_: Any, pointer: Any) -> Any:
    """1 in every part of the type that `pointer` points to."""
    kind = pointer.dtype
    parts = [_each(kind.vector, 1.0)] * kind.parts
    return kind(pointer), lambda context, *_: context.get_value_type(kind)(parts)


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum over the lanes of a real value."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, width = builder.extract_value(values[0], 0), value.width
        while (width := width // 2) > 0:
            order = [(lane + width) % value.width for lane in range(value.width)]
            index = ir.VectorType(ir.IntType(32), value.width)(order)
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, index))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return value.real(value), generate


def define(symbol: Any, build: Callable[[Any, Any], Any], *patterns: tuple[Any, Any]) -> None:
    """Give an operator the typing and code of `build`, for operands of these classes.

    Numba's `overload` would compile a function for each pair of types, which takes seconds in all.
    """

    def typer(left: Any, right: Any) -> Any:
        fits = any(isinstance(left, a) and isinstance(right, b) for a, b in patterns)
        return build(left, right)[0].return_type if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(*signature.args)[1](context, builder, signature, values)

    type_callable(symbol)(lambda _: typer)
    for pattern in patterns:
        lower_builtin(symbol, *pattern)(lower)


for _name, _emit in {
    "add": _sum,
    "sub": lambda builder, a, b: _sum(builder, a, _negated(builder, b)),
    "mul": _product,
    "truediv": lambda builder, a, b: [_div(builder, part, b[0]) for part in a],
}.items():
    for _symbol in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _pairs = (Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)
        define(_symbol, partial(_lanewise, _emit, None), *_pairs)
