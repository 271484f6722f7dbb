"""Step 3 of SINR: what receivers get of the streams that are meant for others.

For each receiver row and each interfering stream, that is the vector H w: the stream's precoder
through the channel from its transmitter to this receiver. Most of SINR's time is spent here.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from csistore.channel.instants import runs_of
from csistore.channel.linalg import Array
from csistore.channel.network import Network
from csistore.sinr import kernel
from csistore.sinr.kernel.records import ActiveLink, ReceiverRow, StreamPlace, table_of
from csistore.sinr.link_batches import LinkBatch, RequiredLinks, is_one_batch, link_batches
from csistore.sinr.receivers import ReceiverRows
from csistore.sinr.signals import Transmission
from csistore.sinr.streams import StreamIndex

_SPAN_BYTES = 4 << 20  # of received vectors, so that they are equalised from the processor's cache


class ReceivedInterference:
    """The interference at some receivers in one slot, for a *span* of their rows at a time.

    Attributes:
        rows: The receiver rows.
        required: The links over which any interference arrives.
        span: The rows that `vectors` holds at present.
        vectors: H w for streams of 1 W, as complex64 (row of the span, column, receiver's rank).
            The columns are those of `streams.interfering_columns`. Those of a row's own group of
            streams stay zero.
    """

    def __init__(self, streams: StreamIndex, transmission: Transmission, receivers: Array) -> None:
        self.streams, self._precoders, slot = streams, transmission.precoders, streams.slot
        self.rows = rows = ReceiverRows(streams, receivers)
        receiving, transmitting = rows.interfering_links()
        users, stations = slot.users_and_stations(transmitter=transmitting, receiver=receiving)
        self.required = RequiredLinks(slot.instants, users, stations, streams.instants_of_users)
        self._links = rows.active_links(receiving, transmitting)

        columns, rank = streams.interfering_columns.shape[1], transmission.signals.shape[1]
        self._groups = streams.table_of(rows.group_of_connection, -1)
        self._place_table = table_of(StreamPlace(streams.column_of, self._groups))
        self._row_table = table_of(
            ReceiverRow(rows.instants, output=columns * np.arange(len(rows)), own_group=rows.groups)
        )
        self.span = range(0)
        self.vectors = self._buffer = np.zeros((0, columns, rank), np.complex64)

    def small_spans(self) -> list[range]:
        """All rows, cut between receivers into spans that stay in the processor's cache."""
        _, columns, rank = self.vectors.shape
        size = max(_SPAN_BYTES // (8 * max(1, columns * rank)), kernel.POOLED)
        receivers_first_row = self.rows.receivers.searchsorted(self.rows.receivers)  # (row,)
        runs = runs_of(receivers_first_row // size)
        return [range(run[0], run[-1] + 1) for run in runs if len(run)]

    def start(self, span: range) -> None:
        """Make `vectors` the zeros of these rows, for `add` to fill."""
        self.span = span
        if len(span) > len(self._buffer):  # fresh pages cost more than clearing used ones
            self._buffer = np.empty((len(span), *self._buffer.shape[1:]), np.complex64)
        self.vectors = self._buffer[: len(span)]
        self.vectors.view(np.uint8).fill(0)

    def add(self, batch: LinkBatch) -> None:
        """Apply those links of the batch that end in the span to the precoders sent over them."""
        first_rows = self._links.first_row[batch.positions]
        in_span = np.arange(*first_rows.searchsorted([self.span.start, self.span.stop]))
        if len(in_span) > 1:  # transmitter by transmitter, whose precoders then stay in the cache
            transmitters = self._links.first_connection[batch.positions[in_span]]
            in_span = in_span[transmitters.argsort(kind="stable")]
        positions = batch.positions[in_span]
        links = ActiveLink(*(field[positions] for field in self._links))
        rows, columns, rank = self.vectors.shape
        kernel.load().apply_channels(
            batch.records.table,
            table_of(links._replace(link=batch.rows[in_span])),
            batch.coordinates,
            self.streams.slot.uplink,
            self._row_table,
            self.rows.by_transmitter,
            self.streams.interfering,
            self._place_table,
            self._precoders,
            self.vectors.reshape(rows * columns, rank),
            self.span.start * columns,
        )


def received_interference(
    network: Network,
    indexes: Sequence[StreamIndex],
    transmissions: Sequence[Transmission],
    receivers: Array,
) -> Iterator[tuple[int, ReceivedInterference]]:
    """The interference at `receivers` in each slot of `indexes`, with the number of that slot.

    Links that are in memory cost nothing to go over again, so a slot then comes once for each small
    span of its rows, and each must be used before the next is asked for.
    """
    if not is_one_batch(network, [streams.slot.instants for streams in indexes]):
        yield from enumerate(interference_in_all_rows(network, indexes, transmissions, receivers))
        return
    for number, (streams, transmission) in enumerate(zip(indexes, transmissions, strict=True)):
        interference = ReceivedInterference(streams, transmission, receivers)
        (batch,) = link_batches(network, [interference.required])
        for span in interference.small_spans():
            interference.start(span)
            interference.add(batch)
            yield number, interference


def interference_in_all_rows(
    network: Network,
    indexes: Sequence[StreamIndex],
    transmissions: Sequence[Transmission],
    receivers: Array,
) -> list[ReceivedInterference]:
    """The interference at `receivers` in each slot, all at once, so that each link is read once."""
    found = [
        ReceivedInterference(streams, transmission, receivers)
        for streams, transmission in zip(indexes, transmissions, strict=True)
    ]
    for interference in found:
        interference.start(range(len(interference.rows)))
    for batch in link_batches(network, [interference.required for interference in found]):
        found[batch.request].add(batch)
    return found
