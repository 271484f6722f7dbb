"""Pointers, and moving numbers between memory and lanes.

A pointer is indexed like an array, to lanes as well. Nothing checks the index.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils

from csistore.channel.kernel.lanes import (
    COMPLEX_DOUBLES,
    COMPLEX_FLOATS,
    DOUBLE_LANES,
    DOUBLES,
    FLOATS,
    LANES,
    builtin,
    parts,
    shuffled,
    splat,
    whole,
)

Pointer: TypeAlias = Any

COMPLEX, DOUBLE, INDEX = types.complex64, types.float64, types.int64

_ALIGNMENT = 64
_INDEX, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()


def _pointer_to(kind: Any) -> Any:
    return types.CPointer(kind.instance_type)


@builtin
def pointer(_: Any, kind: Any, place: Any) -> Any:
    """To the items of this type at an address or another pointer, or in an array."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        wanted, value = context.get_value_type(signature.return_type), values[1]
        if isinstance(place, types.Array):
            value = context.make_array(place)(context, builder, value).data
        return (builder.inttoptr if isinstance(place, types.Integer) else builder.bitcast)(
            value, wanted
        )

    return _pointer_to(kind)(kind, place), generate


@builtin
def address(_: Any, items: Any) -> Any:
    return INDEX(items), lambda _, builder, __, values: builder.ptrtoint(values[0], _INDEX)


@builtin
def after(_: Any, items: Any, count: Any) -> Any:
    """The pointer, so many items on."""
    return items(items, INDEX), lambda _, builder, __, values: builder.gep(values[0], [values[1]])


def _before(builder: Any, room: Any) -> Any:
    """Where the address is kept that malloc gave for this room."""
    return builder.gep(builder.bitcast(room, _BYTES.as_pointer()), [_INDEX(-1)])


@builtin
def allocate(_: Any, kind: Any, count: Any) -> Any:
    """Room for so many items, to be given to `release`. C's aligned_alloc is far slower."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        size = context.get_abi_sizeof(context.get_data_type(kind.instance_type))
        wanted = builder.add(builder.mul(values[1], _INDEX(size)), _INDEX(2 * _ALIGNMENT))
        malloc = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_BYTES, [_INDEX]), "malloc"
        )
        given = builder.call(malloc, [wanted])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, given)):
            context.call_conv.return_user_exc(builder, MemoryError, ("in the SINR kernel",))
        past = builder.add(builder.ptrtoint(given, _INDEX), _INDEX(_ALIGNMENT))
        room = builder.and_(past, _INDEX(-_ALIGNMENT))
        builder.store(given, _before(builder, builder.inttoptr(room, _BYTES)))
        return builder.inttoptr(room, context.get_value_type(signature.return_type))

    return _pointer_to(kind)(kind, INDEX), generate


@builtin
def new_tile(_: Any) -> Any:
    """LANES registers on the stack, which last until the function returns."""

    def generate(_: Any, builder: Any, __: Any, ___: Any) -> Any:
        return cgutils.alloca_once(builder, FLOATS.vector, LANES)

    return types.CPointer(FLOATS)(), generate


@builtin
def release(_: Any, pointers: Any) -> Any:
    """A tuple of what was allocated."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [_BYTES])
        for each in cgutils.unpack_tuple(builder, values[0]):
            free = cgutils.get_or_insert_function(builder.module, function, "free")
            builder.call(free, [builder.load(_before(builder, each))])
        return context.get_dummy_value()

    return types.none(pointers), generate


@builtin
def clear(_: Any, items: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        size = context.get_abi_sizeof(context.get_data_type(items.dtype))
        cgutils.memset(builder, values[0], builder.mul(values[1], _INDEX(size)), 0)
        return context.get_dummy_value()

    return types.none(items, INDEX), generate


@builtin
def prefetch(_: Any, items: Any) -> Any:
    """A hint that this will soon be read. Any address will do."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [_BYTES, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(values[0], _BYTES), word(0), word(2), word(1)])
        return context.get_dummy_value()

    return types.none(items), generate


def _partly(builder: Any, items: Any, vector: Any, count: Any, stored: Any = None) -> Any:
    """A load, or a store, of a register's first `count` lanes. Memory past those is not touched.

    Masks are slow without AVX-512, and everywhere on an address that is not ours, such as 0.
    """
    place = builder.bitcast(items, vector.as_pointer())
    found = cgutils.alloca_once_value(builder, vector([0.0] * vector.count))
    with builder.if_else(builder.icmp_signed(">=", count, _INDEX(vector.count))) as (full, short):
        with full:
            if stored is None:
                builder.store(builder.load(place, align=4), found)
            else:
                builder.store(stored, place, align=4)
        with short, builder.if_then(builder.icmp_signed(">", count, _INDEX(0))):
            masked = _masked(builder, place, vector, count, stored)
            if stored is None:
                builder.store(masked, found)
    return builder.load(found)


def _masked(builder: Any, place: Any, vector: Any, count: Any, stored: Any) -> Any:
    word, double = ir.IntType(32), vector.element == ir.DoubleType()
    numbers = ir.VectorType(word, vector.count)(list(range(vector.count)))
    mask = builder.icmp_signed(
        "<", numbers, splat(builder, builder.trunc(count, word), vector.count)
    )
    arguments = [place, word(4), mask]
    if stored is None:
        name, result, arguments = "load", vector, [*arguments, vector([0.0] * vector.count)]
    else:
        name, result, arguments = "store", ir.VoidType(), [stored, *arguments]
    name = f"llvm.masked.{name}.v{vector.count}f{64 if double else 32}.p0"
    function = ir.FunctionType(result, [x.type for x in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function, name), arguments)


@builtin
def load(_: Any, items: Any, count: Any) -> Any:
    """Up to `count` doubles, or complex numbers as pairs of floats. The other lanes are 0."""
    kind, width = (DOUBLES, 1) if items.dtype == DOUBLE else (FLOATS, 2)

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        return _partly(builder, values[0], kind.vector, builder.mul(values[1], _INDEX(width)))

    return kind(items, INDEX), generate


@builtin
def store(_: Any, items: Any, count: Any, lanes: Any) -> Any:
    """Up to `count` complex numbers, from pairs of floats or from complex doubles."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = values[2]
        if lanes.is_complex:
            half = ir.VectorType(ir.FloatType(), DOUBLE_LANES)
            x, y = (builder.fptrunc(x, half) for x in parts(context, builder, pairs, lanes, lanes))
            pairs = shuffled(builder, x, y, _zipped(DOUBLE_LANES))
        _partly(builder, values[0], FLOATS.vector, builder.mul(values[1], _INDEX(2)), pairs)
        return context.get_dummy_value()

    return types.none(items, INDEX, lanes), generate


def _zipped(count: int) -> list[int]:
    return [lane + side * count for lane in range(count) for side in (0, 1)]


@builtin
def times_j(_: Any, pairs: Any) -> Any:
    """Complex numbers as pairs of floats, each times j."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        order = [lane + 1 + LANES if lane % 2 == 0 else lane - 1 for lane in range(LANES)]
        return shuffled(builder, values[0], builder.fneg(values[0]), order)

    return pairs(pairs), generate


@builtin
def transpose(_: Any, tile: Any) -> Any:
    """A square of LANES registers, in place. Rows of complex numbers become complex lanes."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = builder.bitcast(values[0], FLOATS.vector.as_pointer())
        places = [builder.gep(start, [_INDEX(row)]) for row in range(LANES)]
        rows, half, order = [builder.load(x) for x in places], LANES // 2, _zipped(LANES)
        for _ in range(LANES.bit_length() - 1):  # so many perfect shuffles make a transposition
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [shuffled(builder, *x, y) for x in pairs for y in (order[:LANES], order[LANES:])]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place)
        return context.get_dummy_value()

    return types.none(tile), generate


@builtin
def widened(_: Any, items: Any, half: Any) -> Any:
    """Half 0 or 1 of the complex floats at this pointer, as complex doubles."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        start = builder.bitcast(values[0], ir.VectorType(ir.FloatType(), DOUBLE_LANES).as_pointer())
        places = (builder.gep(start, [builder.add(values[1], _INDEX(x))]) for x in (0, 2))
        return whole(builder, [builder.fpext(builder.load(x), DOUBLES.vector) for x in places])

    return COMPLEX_DOUBLES(items, INDEX), generate


@builtin
def narrowed(_: Any, low: Any, high: Any) -> Any:
    """Two lots of complex doubles, as the halves of complex floats."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        half = ir.VectorType(ir.FloatType(), DOUBLE_LANES)
        halves = (
            [builder.fptrunc(x, half) for x in parts(context, builder, value, low, low)]
            for value in values
        )
        pairs = zip(*halves, strict=True)
        return whole(builder, [shuffled(builder, x, y, list(range(LANES))) for x, y in pairs])

    return COMPLEX_FLOATS(low, high), generate
