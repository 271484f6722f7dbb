"""Steps 3 and 4 of SINR for a downlink with far more streams than its stations have dimensions.

Taking every stream to every user would grow with the square of the users. But all that a user gets
from station k is settled by the station's *transmit covariance*, which is formed once:

    Q_k = sum over its streams of p w w^H,    R = sum over k of H_k Q_k H_k^H - S S^H,

where S are the user's own streams as they arrive, and R is the covariance of its interference.
Subtracting S S^H cancels digits, so all of this is in double precision.
"""

from collections.abc import Iterator

import numpy as np

from csistore.channel.linalg import Array, adjoint, squared
from csistore.channel.network import Network
from csistore.sinr.link_batches import RequiredLinks, link_batches
from csistore.sinr.lmmse import NOISE_FLOOR, lmmse_from_covariance
from csistore.sinr.reconstruction import form_channels
from csistore.sinr.streams import StreamIndex

_MOST_BATCH_ENTRIES = 1 << 17  # of the channels or precoders that NumPy takes at once


def sinr_from_covariances(
    network: Network, streams: StreamIndex, precoders: Array, receivers: Array, out: Array
) -> None:
    """Work out the SINR of the streams that are sent to some consecutive users.

    Args:
        precoders: A stream table of w, complex64 (stream, tx rank).
        receivers: The users, ascending.
        out: A stream table, float64 (stream,), into which the linear SINR is written.
    """
    slot, (rx, _) = streams.slot, network.ranks
    wanted = streams.connections_received_by(receivers)
    numbers = streams.numbers[:, wanted]  # (instant, wanted connection, stream)
    signals = np.zeros((*numbers.shape, rx), np.complex128)  # the columns of S, as rows
    covariance = np.zeros((*numbers.shape[:2], rx, rx), np.complex128)
    largest_term = np.zeros(numbers.shape[:2])  # of the sums, which sets their rounding error

    def with_power(numbers: Array) -> Array:
        """sqrt(p) w of these streams, in a new last axis."""
        return np.asarray(precoders[numbers] * np.sqrt(streams.power[numbers])[..., None])

    for station, cell in streams.cells.items():
        sent = streams.as_layers(streams.numbers[:, cell])  # (instant, layer)
        step = max(1, _MOST_BATCH_ENTRIES // (len(sent) * precoders.shape[1]))
        parts = (
            with_power(sent[:, start : start + step]) for start in range(0, sent.shape[1], step)
        )
        transmit_covariance = np.asarray(sum(w.mT @ w.conj() for w in parts))  # (instant, tx, tx)
        total_power = np.einsum("nii->n", transmit_covariance).real

        for positions, h in _channels(network, streams, slot.users[wanted], station):
            instants, links, _, tx = h.shape  # (instant, link, rx, tx)
            weighted = (h.reshape(instants, links * rx, tx) @ transmit_covariance).reshape(h.shape)
            covariance[:, positions] += weighted @ adjoint(h)
            largest_term[:, positions] += total_power[:, None] * squared(h).sum((2, 3))
            is_served = slot.stations[wanted[positions]] == station
            served = positions[is_served]
            signals[:, served] = with_power(numbers[:, served]) @ h[:, is_served].mT

    on = streams.on[:, wanted]
    signals, covariance = signals[on], covariance[on]  # (equaliser, ...)
    covariance -= signals.mT @ signals.conj()
    noise = np.maximum(slot.noise[wanted], NOISE_FLOOR * largest_term)[on][:, None, None]
    out[numbers[on]] = lmmse_from_covariance(signals / np.sqrt(noise), covariance / noise)


def _channels(
    network: Network, streams: StreamIndex, users: Array, station: int
) -> Iterator[tuple[Array, Array]]:
    """The station's links to `users` that are not silent, a few at a time.

    It gives their positions in `users`, and their channels as complex128 (instant, link, rx, tx).
    """
    instants, (rx, tx) = streams.slot.instants, network.ranks
    request = RequiredLinks(instants, users, np.full(len(users), station))
    step = max(1, _MOST_BATCH_ENTRIES // max(len(instants) * rx * tx, 1))
    for batch in link_batches(network, [request]):
        stored = np.flatnonzero(batch.rows >= 0)
        for start in range(0, len(stored), step):
            part = stored[start : start + step]
            h = np.zeros((len(instants), len(part), rx, tx), np.complex64)
            targets = np.arange(len(part)), len(part) * np.arange(len(instants))
            form_channels(batch._replace(rows=batch.rows[part]), *targets, h.reshape(-1, rx, tx))
            yield batch.positions[part], h.astype(np.complex128)
