"""Step 4 of SINR: each receiver's signals and interference go through its LMMSE equaliser.

`lmmse` has the formula. This module gathers its inputs, and hands them to the kernel, or to NumPy
where the matrices are large.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array
from csistore.sinr import kernel
from csistore.sinr.interference import ReceivedInterference
from csistore.sinr.lmmse import lmmse

_LARGEST_KERNEL_MATRIX = 256  # rows; LAPACK is faster on a larger one
_FEW_LAYERS = 16
_MOST_BATCH_ENTRIES = 1 << 18  # of the received vectors that NumPy takes at once


class EqualiserInputs(NamedTuple):
    """What some equalisers receive: first the streams that each decodes, then the interference."""

    rows: Array  # (equaliser,): its row in the span of the interference
    numbers: Array  # (equaliser, column): rows of a stream table
    own_count: int  # how many of the columns are decoded
    amplitudes: Array  # (equaliser, column): the root of a stream's power over the noise power
    vectors: Array  # complex128 (equaliser, column, rank): H w times that amplitude


class _Problems(NamedTuple):
    """The equalisers of a span."""

    rows: Array  # (equaliser,): its row in the span
    own: Array  # (equaliser, layer): the numbers of the streams that it decodes
    instants: Array  # (equaliser,)
    noise: Array  # (equaliser,) in watts


def equalise(interference: ReceivedInterference, signals: Array, out: Array) -> None:
    """Work out the SINR of the streams that are decoded in the span of `interference`.

    Args:
        signals: A stream table of H w at each stream's own receiver, complex64 (stream, rank).
        out: A stream table, float64 (stream,), into which the linear SINR is written.
    """
    streams, problems = interference.streams, _problems(interference)
    _, columns, rank = interference.vectors.shape
    layers = problems.own.shape[1]
    is_crowded = layers > max(2 * rank, _FEW_LAYERS)  # the kernel's work grows with their cube
    if is_crowded or min(columns, rank) + layers > _LARGEST_KERNEL_MATRIX:
        for inputs in equaliser_inputs(interference, signals):
            out[inputs.numbers[:, : inputs.own_count]] = lmmse(inputs.vectors, inputs.own_count)
        return
    kernel.load().equalise(
        interference.vectors,
        problems.rows,
        problems.own,
        problems.instants,
        streams.interfering_columns,
        problems.noise,
        signals,
        streams.power,
        out,
    )


def equaliser_inputs(
    interference: ReceivedInterference, signals: Array
) -> Iterator[EqualiserInputs]:
    """The equalisers of the span as `lmmse` takes them, in batches of bounded size."""
    streams, problems = interference.streams, _problems(interference)
    (_, columns, rank), layers = interference.vectors.shape, problems.own.shape[1]
    step = max(1, _MOST_BATCH_ENTRIES // max((columns + layers) * rank, 1))
    for start in range(0, len(problems.rows), step):
        rows, own, instants, noise = (field[start : start + step] for field in problems)
        numbers = np.hstack([own, streams.interfering_columns[instants]])
        amplitudes = np.sqrt(streams.power[numbers] / noise[:, None])
        vectors = np.concatenate([signals[own], interference.vectors[rows]], 1, dtype=np.complex128)
        vectors *= amplitudes[..., None]
        yield EqualiserInputs(rows, numbers, layers, amplitudes, vectors)


def _problems(interference: ReceivedInterference) -> _Problems:
    streams, span, equalisers = (
        interference.streams,
        interference.span,
        interference.rows.equalisers,
    )
    in_span = slice(*equalisers.rows.searchsorted([span.start, span.stop]))
    rows, instants, connections = (field[in_span] for field in equalisers)
    slot, own = streams.slot, streams.numbers[instants, connections]
    if slot.decodes_cells_jointly and len(own):
        in_cell = slot.stations[connections, None] == slot.stations  # (equaliser, connection)
        own = np.where(in_cell[..., None], streams.numbers[instants], streams.padding)
        own = streams.as_layers(own)
    return _Problems(rows - span.start, own, instants, slot.noise[connections])
