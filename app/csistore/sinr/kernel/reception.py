"""The entry points for what receivers get: vectors through channels, and the LMMSE equaliser.

`apply_channels` gives the received vector H w of each stream, at its own receiver or as
interference at others. `equalise` turns those vectors into SINR.

An *instant* is a time and a frequency. A *stream table* has a row for each sent stream, and a last
row of zeros, whose number is the *padding* index (see `StreamIndex`). All arrays are C-ordered.
Nothing here checks a shape or an index, so a wrong one corrupts memory.
"""

from typing import NamedTuple

from numba import types

from csistore.channel.linalg import Array
from csistore.sinr.kernel.applying import apply_link
from csistore.sinr.kernel.compiler import array, compiled
from csistore.sinr.kernel.equaliser import lmmse_sinr
from csistore.sinr.kernel.hermitian import CHUNK, add_gram, gather_doubles
from csistore.sinr.kernel.lanes import COMPLEX_DOUBLES, DOUBLE_LANES, DOUBLES, conj, filled, sqrt
from csistore.sinr.kernel.links import for_link
from csistore.sinr.kernel.memory import (
    COMPLEX,
    DOUBLE,
    INDEX,
    Pointer,
    address,
    after,
    allocate,
    clear,
    pointer,
    release,
)
from csistore.sinr.kernel.records import CoordinateRecord
from csistore.sinr.kernel.shared_precoders import first_equal_vector
from csistore.sinr.kernel.signatures import (
    ACTIVE_LINK,
    COORDINATE_RECORD,
    LINK_RECORD,
    RECEIVER_ROW,
    RECORD_TABLE,
    STREAM_PLACE,
    entry_point,
    record_type,
)


class _SentStream(NamedTuple):
    """A stream that a transmitter sends: the address of its vector, and its `StreamPlace`."""

    vector: int
    column: int
    group: int


class _SentSpan(NamedTuple):
    """Where in the list of `_SentStream` one instant's are, and which transmitter's those are."""

    transmitter: int
    first: int
    stop: int


_SENT_STREAM, _SENT_SPAN = record_type(_SentStream), record_type(_SentSpan)


@entry_point(
    links=RECORD_TABLE,
    active_links=RECORD_TABLE,
    coordinates=COORDINATE_RECORD,
    to_station=types.boolean,
    receiver_rows=RECORD_TABLE,
    connections=array(INDEX, 1),
    numbers=array(INDEX, 3),
    stream_places=RECORD_TABLE,
    vectors=array(COMPLEX, 2),
    out=array(COMPLEX, 2),
    first_output=INDEX,
)
def apply_channels(
    links: Array,
    active_links: Array,
    coordinates: CoordinateRecord,
    to_station: bool,
    receiver_rows: Array,
    connections: Array,
    numbers: Array,
    stream_places: Array,
    vectors: Array,
    out: Array,
    first_output: int,
) -> None:
    """Apply each active link's channel H to the vectors of the streams that are sent over it.

    For each receiver row of the link, and each stream s that the link's connections send at the
    row's instant, unless s is in the row's own group:

        out[row.output + stream_places[s].column - first_output] = H(row.instant) vectors[s]

    Args:
        links: A table of `LinkRecord`.
        active_links: A table of `ActiveLink`. Silent links are skipped.
        coordinates: Where the instants lie.
        to_station: Apply H^H in place of H.
        receiver_rows: A table of `ReceiverRow`.
        connections: int64 (connection,): the list in which each active link has a range.
        numbers: int64 (instant, connection, stream): rows of a stream table, or the padding.
        stream_places: A stream table of `StreamPlace`.
        vectors: A stream table, complex64 (stream, tx rank), or (stream, rx rank) `to_station`.
        out: complex64 (output, rx rank), or (output, tx rank) `to_station`. It must start as
            zeros: other rows, and the entries past a narrow link's own width, are not written.
        first_output: The output that row 0 of `out` stands for.

    The caller guarantees that every link comes from a `LinkTable` for these ranks, that
    the arrays behind all addresses are alive, and that every index and range is in bounds. The
    receiver rows of one link have different instants, and no two results share a row of `out`.
    """
    instant_count, _, streams = numbers.shape
    padding, size = len(vectors) - 1, vectors.shape[1]
    # Equal vectors at neighbouring instants get one address, by which `apply_link` knows them.
    first_equal = allocate(INDEX, len(vectors))
    clear(first_equal, len(vectors) if instant_count > 1 else 0)
    # What the present transmitter sends is looked up once for each instant, however many of its
    # links follow each other. Transmitters are counted from 1, so cleared spans are of none.
    sent, spans = allocate(_SENT_STREAM, padding), allocate(_SENT_SPAN, instant_count)
    clear(spans, instant_count)
    table, transmitter, listed_streams = pointer(COMPLEX, vectors), 0, 0
    first_connection = stop_connection = -1
    for position in range(len(active_links)):
        active = pointer(ACTIVE_LINK, active_links)[position]
        senders = active.stop_connection - active.first_connection
        capacity = (active.stop_row - active.first_row) * senders * streams
        if active.link < 0 or not capacity:
            continue
        if active.first_connection != first_connection or active.stop_connection != stop_connection:
            first_connection, stop_connection = active.first_connection, active.stop_connection
            transmitter, listed_streams = transmitter + 1, 0

        # List the address of each vector and of its result, instant after instant.
        sources = allocate(INDEX, 2 * capacity + 2 * instant_count)
        targets = after(sources, capacity)
        instants = after(targets, capacity)  # those at which anything is sent
        layer_counts = after(instants, instant_count)  # how many streams at each of those
        used_instants = layers = listed = 0
        for row_number in range(active.first_row, active.stop_row):
            row = pointer(RECEIVER_ROW, receiver_rows)[row_number]
            span = spans[row.instant]
            if span.transmitter != transmitter:
                first = listed_streams
                for sender in range(active.first_connection, active.stop_connection):
                    for stream in range(streams):
                        number = numbers[row.instant, connections[sender], stream]
                        if number == padding:
                            continue
                        place = pointer(STREAM_PLACE, stream_places)[number]
                        if row.instant > 0:
                            earlier = numbers[row.instant - 1, connections[sender], stream]
                            number = first_equal_vector(first_equal, table, size, number, earlier)
                        vector = address(after(table, number * size))
                        sent[listed_streams] = _SentStream(vector, place.column, place.group)
                        listed_streams += 1
                span = _SentSpan(transmitter, first, listed_streams)
                spans[row.instant] = span
            listed_before = listed
            for k in range(span.first, span.stop):
                if sent[k].group != row.own_group:
                    output = row.output + sent[k].column - first_output
                    sources[listed] = sent[k].vector
                    targets[listed] = address(after(pointer(COMPLEX, out), output * out.shape[1]))
                    listed += 1
            if listed > listed_before:
                instants[used_instants] = row.instant
                layer_counts[used_instants] = listed - listed_before
                layers = max(layers, listed - listed_before)
                used_instants += 1

        if used_instants:
            _pad_to_layers(sources, layer_counts, used_instants, layers, listed)
            _pad_to_layers(targets, layer_counts, used_instants, layers, listed)
            link = pointer(LINK_RECORD, links)[active.link]
            own = for_link(coordinates, active.link)
            apply_link(link, own, instants, used_instants, layers, to_station, sources, targets)
        release((sources,))
    release((first_equal, sent, spans))


@compiled
def _pad_to_layers(
    addresses: Pointer, layer_counts: Pointer, count: int, layers: int, listed: int
) -> None:
    """Spread a list of addresses out to int64 (count, layers), in place, and pad it with 0.

    Instant k has `layer_counts[k]` of the `listed` addresses. Going backwards overwrites none.
    """
    if listed == count * layers:
        return
    start = listed
    for instant in range(count - 1, -1, -1):
        used = layer_counts[instant]
        start -= used
        for layer in range(layers - 1, -1, -1):
            addresses[instant * layers + layer] = addresses[start + layer] if layer < used else 0


@entry_point(
    interference=array(COMPLEX, 3),
    rows=array(INDEX, 1),
    own=array(INDEX, 2),
    instants=array(INDEX, 1),
    interfering_columns=array(INDEX, 2),
    noise=array(DOUBLE, 1),
    signals=array(COMPLEX, 2),
    power=array(DOUBLE, 1),
    sinr=array(DOUBLE, 1),
)
def equalise(
    interference: Array,
    rows: Array,
    own: Array,
    instants: Array,
    interfering_columns: Array,
    noise: Array,
    signals: Array,
    power: Array,
    sinr: Array,
) -> None:
    """The SINR behind LMMSE equalisers, from the smaller of the two matrices of `equaliser`.

    Args:
        interference: H w for 1 W, complex64 (row, column, rank): `ReceivedInterference.vectors`.
        rows: int64 (equaliser,): its row in `interference`.
        own: int64 (equaliser, layer): the numbers of the streams that it decodes, or the padding.
        instants: int64 (equaliser,): its row in `interfering_columns`.
        interfering_columns: int64 (instant, column): the number of the stream in each column.
        noise: float64 (equaliser,) in watts.
        signals: A stream table of H w for 1 W at the stream's receiver, complex64 (stream, rank).
        power: A stream table of watts, float64 (stream,).
        sinr: A stream table, float64 (stream,). The linear SINR is written at the numbers `own`.

    The caller guarantees that axes of one name are equally long, that every index is in bounds,
    that the noise is positive, and that the padding has no power and no signal.
    """
    equalisers, layers = own.shape
    _, columns, rank = interference.shape
    all_columns = columns + layers  # of [Z, S]
    by_streams = columns < rank  # the first of the two matrices
    pivots = columns if by_streams else rank
    size = pivots + layers
    matrix = allocate(COMPLEX_DOUBLES, size * size + CHUNK * size)
    chunk = after(matrix, size * size)  # the part of [Z, S] that is in lanes
    vectors = allocate(INDEX, all_columns * DOUBLE_LANES)  # addresses, as (column, lane)
    snr = allocate(DOUBLES, all_columns + layers)  # power / noise of each column
    result = after(snr, all_columns)
    for start in range(0, equalisers, DOUBLE_LANES):
        lanes = min(DOUBLE_LANES, equalisers - start)

        # Find each column of [Z, S], and its power.
        clear(snr, all_columns)
        for lane in range(lanes):
            equaliser = start + lane
            for column in range(all_columns):
                if column < columns:
                    number = interfering_columns[instants[equaliser], column]
                    offset = (rows[equaliser] * columns + column) * rank
                    vector = after(pointer(COMPLEX, interference), offset)
                else:
                    number = own[equaliser, column - columns]
                    vector = after(pointer(COMPLEX, signals), number * rank)
                vectors[column * DOUBLE_LANES + lane] = address(vector)
                pointer(DOUBLE, after(snr, column))[lane] = power[number] / noise[equaliser]

        # Form the matrix, still without I.
        clear(matrix, size * size)
        if by_streams:  # `add_gram` gives the conjugate of the formula's, which has the same SINR
            for first in range(0, rank, CHUNK):
                width = min(CHUNK, rank - first)
                _gather_columns(chunk, vectors, snr, 0, all_columns, lanes, first, first + width)
                add_gram(matrix, size, chunk, all_columns, width, width, 1)
        else:
            for first in range(0, columns, CHUNK):
                width = min(CHUNK, columns - first)
                adjacent = after(vectors, first * DOUBLE_LANES)  # Z's columns follow in memory
                gather_doubles(chunk, adjacent, lanes, 0, width * rank, filled(DOUBLES, 1))
                for column in range(width):
                    amplitude = sqrt(snr[first + column])
                    for k in range(column * rank, (column + 1) * rank):
                        chunk[k] *= amplitude
                add_gram(matrix, size, chunk, rank, width, 1, rank)
            for layer in range(layers):
                border = after(matrix, (rank + layer) * size)  # a row of S^H
                column = columns + layer
                _gather_columns(border, vectors, snr, column, column + 1, lanes, 0, rank)
                for k in range(rank):
                    border[k] = conj(border[k])

        lmmse_sinr(result, matrix, pivots, layers, by_streams)
        for layer in range(layers):
            by_lane = pointer(DOUBLE, after(result, layer))
            for lane in range(lanes):
                pointer(DOUBLE, sinr)[own[start + lane, layer]] = by_lane[lane]
    release((matrix, vectors, snr))


@compiled
def _gather_columns(
    out: Pointer,
    vectors: Pointer,
    snr: Pointer,
    first_column: int,
    stop_column: int,
    lanes: int,
    first_entry: int,
    stop_entry: int,
) -> None:
    """A block of [Z, S]: some entries of some received vectors, each times sqrt(power / noise).

    Args:
        out: COMPLEX_DOUBLES (column, entry) of the block.
        vectors: int64 (column, DOUBLE_LANES): addresses of complex64 vectors, `lanes` in a column.
        snr: DOUBLES (column,): power / noise.
    """
    for column in range(first_column, stop_column):
        target = after(out, (column - first_column) * (stop_entry - first_entry))
        addresses = after(vectors, column * DOUBLE_LANES)
        gather_doubles(target, addresses, lanes, first_entry, stop_entry, sqrt(snr[column]))
