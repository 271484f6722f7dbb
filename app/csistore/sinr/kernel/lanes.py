"""SIMD vector registers as Numba number types, with a problem of its own in each lane.

A *lane* is one position in a register. SINR has hundreds of small matrix problems of one shape, so
the kernel writes the arithmetic of one, and each instruction does it for all lanes.

| type | holds |
| --- | --- |
| FLOATS, COMPLEX_FLOATS | LANES numbers in single precision |
| DOUBLES, COMPLEX_DOUBLES | DOUBLE_LANES numbers in double precision: half as many |

They take + - * /, with each other at one precision and with plain numbers. A divisor must be real,
and -x is written 0 - x. Lanes cannot branch apart, so `if_less` stands in for `if`.

The first half of this file teaches Numba these types, by emitting LLVM instructions. The functions
from `filled` on are what the kernel calls, each without its first argument, which is Numba's.
LLVM's own vectoriser would keep no sums in registers. Its vector types do, on any processor.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

Lanes: TypeAlias = Any

_FEATURES = config.CPU_FEATURES
if _FEATURES is None:
    _FEATURES = codegen.get_host_cpu_features()

# One register with AVX-512 or AVX2, and two of ARM's, which has twice as many.
LANES = 16 if "+avx512f" in _FEATURES.split(",") else 8
DOUBLE_LANES = LANES // 2


class LanesType(types.Type):  # type: ignore[misc]
    """Complex lanes are two registers: all real parts, and all imaginary parts."""

    def __init__(self, double: bool, is_complex: bool) -> None:
        self.double, self.is_complex = double, is_complex
        super().__init__(
            f"{'complex' if is_complex else 'real'}_{'doubles' if double else 'floats'}"
        )

    @property
    def vector(self) -> Any:
        if self.double:
            return ir.VectorType(ir.DoubleType(), DOUBLE_LANES)
        return ir.VectorType(ir.FloatType(), LANES)


FLOATS, COMPLEX_FLOATS = LanesType(False, False), LanesType(False, True)
DOUBLES, COMPLEX_DOUBLES = LanesType(True, False), LanesType(True, True)


@register_model(LanesType)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        held = ir.ArrayType(kind.vector, 2) if kind.is_complex else kind.vector
        super().__init__(manager, kind, held)


def call_llvm(builder: Any, name: str, *arguments: Any) -> Any:
    """One of LLVM's own functions, whose result is of the type of the first argument."""
    vector = arguments[0].type
    name = f"llvm.{name}.v{vector.count}f{64 if vector.element == ir.DoubleType() else 32}"
    kind = ir.FunctionType(vector, [x.type for x in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    """A register of the lanes that `order` picks from `first` and `second`, laid end to end."""
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(first, second, mask)


def broadcast(builder: Any, scalar: Any, count: int) -> Any:
    """A register with the scalar in each of `count` lanes."""
    one = builder.insert_element(
        ir.VectorType(scalar.type, count)(ir.Undefined), scalar, ir.IntType(32)(0)
    )
    return shuffled(builder, one, one, [0] * count)


def registers_of(context: Any, builder: Any, value: Any, kind: Any, like: LanesType) -> list[Any]:
    """Lanes or a number as [real register] or [real, imaginary], at the precision of `like`."""
    is_complex = _is_complex(kind)
    found = [builder.extract_value(value, x) for x in (0, 1)] if is_complex else [value]
    if isinstance(kind, LanesType):
        return found
    given = kind.underlying_float if is_complex else kind
    wanted = types.float64 if like.double else types.float32
    return [
        broadcast(builder, context.cast(builder, x, given, wanted), like.vector.count)
        for x in found
    ]


def from_registers(builder: Any, registers: list[Any]) -> Any:
    """The reverse of `registers_of`: one value of a `LanesType`."""
    return cgutils.pack_array(builder, registers) if len(registers) == 2 else registers[0]


def _is_complex(kind: Any) -> bool:
    return isinstance(kind, types.Complex) or getattr(kind, "is_complex", False)


def _result_type(*kinds: Any) -> LanesType | None:
    """The type that arithmetic on these gives, or None unless they have lanes of one precision."""
    precisions = {kind.double for kind in kinds if isinstance(kind, LanesType)}
    if len(precisions) != 1 or not all(isinstance(x, LanesType | types.Number) for x in kinds):
        return None
    return LanesType(precisions.pop(), any(map(_is_complex, kinds)))


def _lowered(emit: Callable[..., list[Any]]) -> Callable[..., Any]:
    """Numba's code generator for `emit`, which takes and returns values as `registers_of` does."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        like = _result_type(*signature.args) or signature.return_type
        given = (
            registers_of(context, builder, *x, like)
            for x in zip(values, signature.args, strict=True)
        )
        return from_registers(builder, emit(builder, *given))

    return generate


def _with_imaginary(a: list[Any], b: list[Any]) -> list[Any]:
    """The registers of a, with an imaginary part of zero if a is real and b is complex."""
    return a if len(a) >= len(b) else [*a, a[0].type([0.0] * a[0].type.count)]


def _termwise(name: str) -> Callable[..., list[Any]]:
    """An emitter that applies this LLVM instruction to the real and to the imaginary parts."""

    def emit(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
        pairs = zip(_with_imaginary(a, b), _with_imaginary(b, a), strict=True)
        return [getattr(builder, name)(x, y) for x, y in pairs]

    return emit


def _product(builder: Any, a: list[Any], b: list[Any], start: list[Any] | None = None) -> list[Any]:
    """a b + start, in fused multiply-adds."""
    sums = dict(enumerate(start or []))
    for i, x in enumerate(a):
        for j, y in enumerate(b):
            factor, place = builder.fneg(x) if i + j == 2 else x, (i + j) % 2
            before = sums.get(place)
            sums[place] = (
                builder.fmul(factor, y)
                if before is None
                else call_llvm(builder, "fmuladd", factor, y, before)
            )
    return [sums[place] for place in sorted(sums)]


def _quotient(builder: Any, a: list[Any], real: list[Any]) -> list[Any]:
    (divisor,) = real
    return [builder.fdiv(x, divisor) for x in a]


class _Arithmetic(AbstractTemplate):  # type: ignore[misc]
    def generic(self, kinds: Any, _: Any) -> Any:
        return (result := _result_type(*kinds)) and result(*kinds)


_ARITHMETIC: dict[tuple[Any, Any], Callable[..., list[Any]]] = {
    (operator.add, operator.iadd): _termwise("fadd"),
    (operator.sub, operator.isub): _termwise("fsub"),
    (operator.mul, operator.imul): _product,
    (operator.truediv, operator.itruediv): _quotient,
}
for _operators, _emit in _ARITHMETIC.items():
    for _operator in _operators:
        infer_global(_operator)(_Arithmetic)
        for _kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
            lower_builtin(_operator, *_kinds)(_lowered(_emit))


def _real(kind: LanesType) -> LanesType:
    return LanesType(kind.double, False)


def builtin(definition: Callable[..., Any]) -> Any:
    """A function that is emitted where it is called: types in, a signature and an emitter out."""
    return intrinsic(definition)


@builtin
def filled(_: Any, kind: Any, number: Any) -> Any:
    """A number in every lane of this type."""
    like = kind.instance_type

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        found = registers_of(context, builder, values[1], number, like)
        return from_registers(builder, _with_imaginary(found, [0] * (1 + like.is_complex)))

    return like(kind, number), generate


@builtin
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c"""
    return c(a, b, c), _lowered(_product)


@builtin
def conj(_: Any, a: Any) -> Any:
    """The conjugate of complex lanes."""
    return a(a), _lowered(lambda builder, x: [x[0], builder.fneg(x[1])])


@builtin
def real(_: Any, a: Any) -> Any:
    """The real part of complex lanes."""
    return _real(a)(a), _lowered(lambda _, x: x[:1])


@builtin
def squared(_: Any, a: Any) -> Any:
    """|a|^2"""

    def emit(builder: Any, x: list[Any]) -> list[Any]:
        return _product(builder, x[:1], x[:1], _product(builder, x[1:], x[1:]))

    return _real(a)(a), _lowered(emit)


@builtin
def sqrt(_: Any, a: Any) -> Any:
    """The square root of real lanes."""
    return a(a), _lowered(lambda builder, x: [call_llvm(builder, "sqrt", *x)])


@builtin
def rint(_: Any, a: Any) -> Any:
    """Real lanes, rounded to the nearest whole number."""
    return a(a), _lowered(lambda builder, x: [call_llvm(builder, "rint", *x)])


def _bits(builder: Any, doubles: Any) -> Any:
    return builder.bitcast(doubles, ir.VectorType(ir.IntType(64), DOUBLE_LANES))


@builtin
def binary_exponent(_: Any, a: Any) -> Any:
    """The e of positive DOUBLES 2^e m with 1 <= m < 2, as DOUBLES."""

    def emit(builder: Any, x: list[Any]) -> list[Any]:
        bits = _bits(builder, x[0])
        # Among the last bits of 2^52, a whole number is that much more than 2^52.
        biased = builder.or_(builder.lshr(bits, bits.type(52)), bits.type(0x433 << 52))
        return [builder.fsub(builder.bitcast(biased, x[0].type), x[0].type(2.0**52 + 1023))]

    return a(a), _lowered(emit)


@builtin
def significand(_: Any, a: Any) -> Any:
    """The m of positive DOUBLES 2^e m with 1 <= m < 2."""

    def emit(builder: Any, x: list[Any]) -> list[Any]:
        bits = _bits(builder, x[0])
        fraction = builder.and_(bits, bits.type((1 << 52) - 1))
        return [builder.bitcast(builder.or_(fraction, bits.type(0x3FF << 52)), x[0].type)]

    return a(a), _lowered(emit)


@builtin
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a < b, and else `otherwise`. Both are always computed."""

    def emit(builder: Any, x: Any, y: Any, one: list[Any], other: list[Any]) -> list[Any]:
        less = builder.fcmp_ordered("<", *x, *y)
        pairs = zip(_with_imaginary(one, other), _with_imaginary(other, one), strict=True)
        return [builder.select(less, *pair) for pair in pairs]

    result = _result_type(a, b, then, otherwise)
    return result and (result(a, b, then, otherwise), _lowered(emit))


@builtin
def everywhere_less(_: Any, a: Any, b: Any) -> Any:
    """Whether a < b in every lane of b."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        (x,), (y,) = (
            registers_of(context, builder, *x, b) for x in zip(values, (a, b), strict=True)
        )
        bits = ir.IntType(b.vector.count)
        less = builder.bitcast(builder.fcmp_ordered("<", x, y), bits)
        return builder.icmp_signed("==", less, bits(-1))

    return types.boolean(a, b), generate
