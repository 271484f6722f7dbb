"""Pointers and working memory, as in C, and moving numbers between memory and lanes.

The kernel reads links where they lie, by their addresses, and so works with pointers in place of
arrays. A pointer is indexed like a flat array, and nothing checks the index. Its items are COMPLEX
(complex64), COMPLEX128, FLOAT (float32), DOUBLE (float64), INDEX (int64), a record, or a type of
`lanes`.

Memory holds complex numbers as *pairs* (real, imaginary), whereas complex lanes have all real parts
in one register and all imaginary parts in another. `transpose` turns the one form into the other.

Each `builtin` emits LLVM instructions where it is called. The kernel calls it without its first
argument, which is Numba's: `after(items, 3)`.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils

from csistore.sinr.kernel.lanes import (
    COMPLEX_DOUBLES,
    COMPLEX_FLOATS,
    DOUBLE_LANES,
    DOUBLES,
    FLOATS,
    LANES,
    broadcast,
    builtin,
    from_registers,
    registers_of,
    shuffled,
)

Pointer: TypeAlias = Any

COMPLEX, FLOAT, DOUBLE, INDEX = types.complex64, types.float32, types.float64, types.int64
COMPLEX128 = types.complex128

_ALIGNMENT = 64
_INDEX, _BYTES = ir.IntType(64), ir.IntType(8).as_pointer()


def _pointer_to(kind: Any) -> Any:
    return types.CPointer(kind.instance_type)


@builtin
def pointer(_: Any, kind: Any, place: Any) -> Any:
    """A pointer to items of type `kind`, from an address, another pointer or a C-ordered array."""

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
    """A pointer as an int64, which can be kept in a table."""
    return INDEX(items), lambda _, builder, __, values: builder.ptrtoint(values[0], _INDEX)


@builtin
def after(_: Any, items: Any, count: Any) -> Any:
    """The pointer to items[count]."""
    return items(items, INDEX), lambda _, builder, __, values: builder.gep(values[0], [values[1]])


def _malloc_slot(builder: Any, aligned: Any) -> Any:
    """Just before an aligned block: where the address that malloc gave for it is kept."""
    return builder.gep(builder.bitcast(aligned, _BYTES.as_pointer()), [_INDEX(-1)])


@builtin
def allocate(_: Any, kind: Any, count: Any) -> Any:
    """A pointer to `count` uninitialised items, to be given to `release`.

    It aligns a block from malloc by hand, since C's aligned_alloc is far slower.
    """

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
        aligned = builder.and_(past, _INDEX(-_ALIGNMENT))
        builder.store(given, _malloc_slot(builder, builder.inttoptr(aligned, _BYTES)))
        return builder.inttoptr(aligned, context.get_value_type(signature.return_type))

    return _pointer_to(kind)(kind, INDEX), generate


@builtin
def new_tile(_: Any) -> Any:
    """A *tile*, FLOATS (LANES,), on the stack. It lasts until the calling function returns."""

    def generate(_: Any, builder: Any, __: Any, ___: Any) -> Any:
        return cgutils.alloca_once(builder, FLOATS.vector, LANES)

    return types.CPointer(FLOATS)(), generate


@builtin
def release(_: Any, pointers: Any) -> Any:
    """Free each pointer in a tuple. All must come from `allocate`."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        function = ir.FunctionType(ir.VoidType(), [_BYTES])
        for each in cgutils.unpack_tuple(builder, values[0]):
            free = cgutils.get_or_insert_function(builder.module, function, "free")
            builder.call(free, [builder.load(_malloc_slot(builder, each))])
        return context.get_dummy_value()

    return types.none(pointers), generate


@builtin
def clear(_: Any, items: Any, count: Any) -> Any:
    """Set items[:count] to zero."""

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


def _load_or_store(builder: Any, items: Any, vector: Any, count: Any, stored: Any = None) -> Any:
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
    """LLVM's masked load of the first `count` lanes, or its masked store if `stored` is given."""
    word, double = ir.IntType(32), vector.element == ir.DoubleType()
    numbers = ir.VectorType(word, vector.count)(list(range(vector.count)))
    mask = builder.icmp_signed(
        "<", numbers, broadcast(builder, builder.trunc(count, word), vector.count)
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
        return _load_or_store(
            builder, values[0], kind.vector, builder.mul(values[1], _INDEX(width))
        )

    return kind(items, INDEX), generate


@builtin
def store(_: Any, items: Any, count: Any, lanes: Any) -> Any:
    """Up to `count` complex numbers, from pairs of floats or from complex doubles."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pairs = values[2]
        if lanes.is_complex:
            half = ir.VectorType(ir.FloatType(), DOUBLE_LANES)
            x, y = (
                builder.fptrunc(x, half)
                for x in registers_of(context, builder, pairs, lanes, lanes)
            )
            pairs = shuffled(builder, x, y, _interleaving(DOUBLE_LANES))
        _load_or_store(builder, values[0], FLOATS.vector, builder.mul(values[1], _INDEX(2)), pairs)
        return context.get_dummy_value()

    return types.none(items, INDEX, lanes), generate


def _interleaving(count: int) -> list[int]:
    """The order for `shuffled` that takes lanes from two registers in turn."""
    return [lane + side * count for lane in range(count) for side in (0, 1)]


@builtin
def times_j(_: Any, pairs: Any) -> Any:
    """Complex numbers as pairs of floats, each times j."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        order = [lane + 1 + LANES if lane % 2 == 0 else lane - 1 for lane in range(LANES)]
        return shuffled(builder, values[0], builder.fneg(values[0]), order)

    return pairs(pairs), generate


@builtin
def repeated_pair(_: Any, items: Any) -> Any:
    """FLOATS that hold the complex64 at this pointer again and again, as (real, imaginary)."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        pair = builder.load(builder.bitcast(values[0], ir.DoubleType().as_pointer()), align=4)
        return builder.bitcast(broadcast(builder, pair, DOUBLE_LANES), FLOATS.vector)

    return FLOATS(items), generate


@builtin
def multipliers(_: Any, x: Any, y: Any) -> Any:
    """From two `repeated_pair`, the lanes (Re x, -Im x, Im x, Re x), and then the same of y.

    Times the `repeated_pair` of a number a, neighbouring lanes add up to a x and a y as pairs.
    """

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        order = [0, 1, 1, 0, LANES, LANES + 1, LANES + 1, LANES] * (LANES // 8)
        signs = FLOATS.vector([1.0, -1.0, 1.0, 1.0] * (LANES // 4))
        return builder.fmul(shuffled(builder, values[0], values[1], order), signs)

    return FLOATS(x, y), generate


@builtin
def transpose(_: Any, tile: Any) -> Any:
    """Transpose a tile in place, as a square of floats.

    If register k held the pairs of row k, the tile becomes COMPLEX_FLOATS (LANES / 2,), with row k
    in lane k. A second call undoes that.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        start = builder.bitcast(values[0], FLOATS.vector.as_pointer())
        places = [builder.gep(start, [_INDEX(row)]) for row in range(LANES)]
        rows, half, order = [builder.load(x) for x in places], LANES // 2, _interleaving(LANES)
        for _ in range(LANES.bit_length() - 1):  # so many perfect shuffles make a transposition
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [shuffled(builder, *x, y) for x in pairs for y in (order[:LANES], order[LANES:])]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place)
        return context.get_dummy_value()

    return types.none(tile), generate


@builtin
def neighbour_sums(_: Any, a: Any, b: Any) -> Any:
    """FLOATS that start with the sums of lanes 0 and 1, ..., 6 and 7 of a, and then those of b."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        even = [side + lane for side in (0, LANES) for lane in (0, 2, 4, 6)] * (LANES // 8)
        odd = [lane + 1 for lane in even]
        return builder.fadd(*(shuffled(builder, values[0], values[1], x) for x in (even, odd)))

    return FLOATS(a, b), generate


@builtin
def widened(_: Any, items: Any, half: Any) -> Any:
    """Half 0 or 1 of the lanes of the COMPLEX_FLOATS at this pointer, as COMPLEX_DOUBLES."""

    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        start = builder.bitcast(values[0], ir.VectorType(ir.FloatType(), DOUBLE_LANES).as_pointer())
        places = (builder.gep(start, [builder.add(values[1], _INDEX(x))]) for x in (0, 2))
        return from_registers(
            builder, [builder.fpext(builder.load(x), DOUBLES.vector) for x in places]
        )

    return COMPLEX_DOUBLES(items, INDEX), generate


@builtin
def narrowed(_: Any, low: Any, high: Any) -> Any:
    """Two COMPLEX_DOUBLES, rounded to the low and the high half of one COMPLEX_FLOATS."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        half = ir.VectorType(ir.FloatType(), DOUBLE_LANES)
        halves = (
            [builder.fptrunc(x, half) for x in registers_of(context, builder, value, low, low)]
            for value in values
        )
        pairs = zip(*halves, strict=True)
        return from_registers(
            builder, [shuffled(builder, x, y, list(range(LANES))) for x, y in pairs]
        )

    return COMPLEX_FLOATS(low, high), generate
