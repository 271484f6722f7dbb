"""The records that Python hands to the kernel. Every field is a 64-bit integer.

A *table* of records is an int64 array (record, field), which the kernel reads in place by the
fields' names. This module does not load Numba.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np

from csistore.channel.linalg import Array

# In Python a record's fields may be whole columns, of which `table_of` makes a table.
Field = TypeVar("Field", int, Array)


class LinkRecord(NamedTuple):
    """One `Link`: its sizes, and the addresses of its C-ordered arrays, with 0 for none.

    A *tap* is a run of slices that can be merged into one: those of one delay, or in a time series
    those of one *owner*, which is a path or a column of C.
    """

    paths: int
    slices: int
    rx: int  # the rows of the core
    tx: int  # its columns
    rank: int  # of path factors; 0 for a dense core
    core: int  # complex64 (slice, rx, tx), or the left factors (slice, rank, rx)
    right: int  # complex64 (slice, rank, tx), the right factors; 0 if it has `steering` instead
    steering: int  # complex64 (slice, element): half of each steering vector. See `steering`.
    tx_ports: int  # int64 (rank, element), with `steering`: the port of each polarisation
    path_basis: int  # complex64 (path, slice)
    rx_basis: int  # complex64 (rx_antennas, rx), where the link has bases of its own
    tx_basis: int  # complex64 (tx_antennas, tx)
    rx_antennas: int
    tx_antennas: int
    delays: int  # float64 (path,) in seconds
    dopplers: int  # float64 (path,) in hertz
    taps: int
    tap_bounds: int  # int64 (tap + 1,): tap k has the slices from entry k up to entry k + 1
    tap_delays: int  # float64 (tap,) in seconds
    time_basis: int  # complex64 (snapshot, slice), in a time series
    delays_change: int  # 1 if `delays` has a row for each snapshot
    dopplers_change: int  # likewise


class CoordinateRecord(NamedTuple):
    """Where some instants of one snapshot lie, as the addresses of arrays (instant,).

    They are given by `seconds` and `hertz`, or by `samples`, or by `coefficients`. The other
    addresses are 0.

    `coefficients` leads to a link's own through two arrays of addresses: one with an entry for each
    row of the table of links, and then one for each instant. They are complex64 (path,).
    """

    snapshot: int  # its number within the segment
    seconds: int  # float64
    hertz: int  # float64, from the carrier
    samples: int  # int64: the numbers of stored frequencies
    coefficients: int  # addresses by link, and then by instant


class ActiveLink(NamedTuple, Generic[Field]):
    """A link, with the receiver rows at its one end and the connections that send at its other."""

    link: Field  # its row in the table of `LinkRecord`; -1 for a silent link
    first_row: Field  # in the table of `ReceiverRow`
    stop_row: Field  # one past the last
    first_connection: Field  # in the list of connections that is ordered by transmitter
    stop_connection: Field


class ReceiverRow(NamedTuple, Generic[Field]):
    """One receiver at one instant."""

    instant: Field
    output: Field  # where its vectors start in the output
    own_group: Field  # streams of this group are not applied: they do not interfere here


class StreamPlace(NamedTuple, Generic[Field]):
    """Where a stream's received vector goes."""

    column: Field  # added to the `output` of a receiver row
    group: Field


class Allocation(NamedTuple, Generic[Field]):
    """A run of instants over which one connection keeps its powers and its precoders."""

    cell: Field  # its station's position among those that send
    connection: Field
    first_instant: Field
    stop_instant: Field  # one past the last
    first_stream: Field  # in a stream table; its other streams follow
    layers: Field  # how many streams it has


def table_of(columns: tuple[Array, ...]) -> Array:
    """A record of columns as a table: int64 (record, field)."""
    return np.column_stack(columns).astype(np.int64, copy=False)


def address(values: Array | None) -> int:
    """Where an array's first number lies, or 0 for no array. The caller keeps the array alive."""
    return 0 if values is None else int(values.__array_interface__["data"][0])
