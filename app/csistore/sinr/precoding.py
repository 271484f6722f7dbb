"""Step 1 of SINR: the precoder w of every stream that is sent.

Except from a codebook, a precoder starts from the stream's *direction* d = H^H t, where H is the
serving channel and t a unit vector at the user. Each w is then brought to norm 1.

| precoder | t of stream r | w |
| --- | --- | --- |
| `svd` | left singular vector r of H | d |
| `conjugate` | the user's antenna r | d |
| `rzf` | left singular vector r of H | regularised zero forcing over the cell's directions |
| `rzf_antennas` | the user's antenna r | likewise |
| `codebook` | | the caller's, used as given |

In the uplink the user sends, and `svd` gives it w = t. The uplink's channel H^T is handled as H^H
with conjugated precoders, which gives every SINR the same value.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from csistore.channel.instants import runs_of
from csistore.channel.linalg import Array, times
from csistore.channel.link import Link
from csistore.channel.network import Network
from csistore.sinr import kernel
from csistore.sinr.link_batches import link_batches
from csistore.sinr.precoder_formulas import (
    NULL_EIGENVALUE,
    norms,
    regularised_zero_forcing,
    singular_vectors,
    unit,
)
from csistore.sinr.signals import apply_serving_channels, required_serving_links, serving_links
from csistore.sinr.streams import StreamIndex

_LARGEST_KERNEL_MATRIX = 128  # rows; LAPACK is faster on a larger one


class Directions(NamedTuple):
    """Stream tables of t, and of d = H^H t as a unit vector and a norm. For an SVD: u, v, sigma."""

    at_user: Array  # t, complex64 (stream, rx rank)
    at_station: Array  # d / |d|, complex64 (stream, tx rank)
    norms: Array  # |d|, float64 (stream,)

    @property
    def unnormalised(self) -> Array:
        """d, as complex128 (stream, tx rank)."""
        return np.asarray(self.at_station * self.norms[:, None], np.complex128)


class JointStreams(NamedTuple):
    """The streams that zero forcing keeps apart from each other, wherever there are any."""

    numbers: Array  # (set of streams, layer): rows of a stream table
    alpha: Array  # (set of streams,): the regularisation


def form_precoders(network: Network, streams: StreamIndex) -> tuple[Array, Array | None]:
    """The precoders, from the links of `network` at the instants of the slot's CSI.

    Returns:
        A stream table of w, complex64 (stream, transmitter's rank). And one of the signals H w if
        those came for free, as they do from an SVD of the very channel that is sent over.
    """
    slot = streams.slot
    if slot.codebook is not None and slot.codebook_index is not None:
        return _from_codebook(network, streams, slot.codebook, slot.codebook_index), None

    directions = stream_directions(network, streams)
    vectors = slot.ends(user=directions.at_user, station=directions.at_station)
    # One user's singular vectors are orthogonal already, so RZF would leave them as they are.
    is_svd = slot.precoder == "svd" or (slot.precoder == "rzf" and not streams.is_multi_user)
    if is_svd and slot.csi is None:  # H v = sigma u, and H^H u = sigma v
        return vectors.transmitter, vectors.receiver * directions.norms[:, None].astype(np.float32)
    if is_svd or slot.precoder == "conjugate":
        return vectors.transmitter, None
    return _zero_forcing(streams, directions), None


def stream_directions(network: Network, streams: StreamIndex) -> Directions:
    """t and d of every stream, at the instants of the slot's CSI."""
    slot, (rx_rank, tx_rank) = streams.slot, network.ranks
    at_user = streams.zero_table(rx_rank)
    if slot.precoder in ("svd", "rzf"):
        found = Directions(at_user, streams.zero_table(tx_rank), np.zeros(streams.count + 1))
        decompose = _svd_in_kernel if rx_rank <= _LARGEST_KERNEL_MATRIX else _svd_in_lapack
        decompose(network, streams, out=found)
        return found

    # In the coordinates of the user's basis A, its antenna r is the conjugate of row r of A.
    _, connections, antennas = streams.positions  # of each stream
    at_user[:-1] = network.rx_bases(slot.users)[connections, antennas].conj()
    d = apply_serving_channels(network, streams, slot.measured, at_user, to_station=True)
    d = d.astype(np.complex128)
    return Directions(at_user, unit(d).astype(np.complex64), norms(d)[:, 0])


def _svd_in_kernel(network: Network, streams: StreamIndex, out: Directions) -> None:
    slot = streams.slot
    for batch in link_batches(network, [required_serving_links(streams, slot.measured)]):
        connections = streams.active_connections[batch.positions]
        kernel.load().singular_vectors(
            batch.records.table,
            batch.rows,
            connections,
            batch.coordinates,
            streams.numbers,
            out.at_user,
            out.at_station,
            out.norms,
        )
        for position in np.flatnonzero(batch.records.has_own_bases(batch.rows)).tolist():
            link = batch.records.link(batch.rows[position])
            _expand_in_own_bases(link, streams.numbers[:, connections[position]], out)


def _svd_in_lapack(network: Network, streams: StreamIndex, out: Directions) -> None:
    for serving in serving_links(network, streams, streams.slot.measured):
        channels = serving.link.core_channels(serving.coefficients).astype(np.complex128)
        u, d = singular_vectors(channels, serving.numbers.shape[1])
        out.at_user[serving.numbers, : u.shape[2]] = u
        out.at_station[serving.numbers, : d.shape[2]] = unit(d)
        out.norms[serving.numbers] = norms(d)[..., 0]
        _expand_in_own_bases(serving.link, serving.numbers, out)
    for table in out:
        table[streams.padding] = 0


def _expand_in_own_bases(link: Link, numbers: Array, directions: Directions) -> None:
    """Turn a core's singular vectors, in the rows `numbers`, into its link's: A u and B v."""
    sides = (directions.at_user, link.rx_basis), (directions.at_station, link.tx_basis)
    for table, basis in sides:
        if basis is not None:
            table[numbers] = table[numbers, : basis.shape[1]] @ basis.T


def _zero_forcing(streams: StreamIndex, directions: Directions) -> Array:
    """The stream table of RZF precoders. It may take the place of `directions.at_station`."""
    cells = list(jointly_precoded(streams))
    if not cells:
        return directions.at_station
    # All cells and instants as one array (problem, layer), for a single call of the kernel.
    alpha = np.concatenate([cell.alpha for cell in cells])
    layers = max(cell.numbers.shape[1] for cell in cells)
    numbers, start = np.full((len(alpha), layers), streams.padding), 0
    for cell in cells:
        instants, own_layers = cell.numbers.shape
        numbers[start : start + instants, :own_layers] = cell.numbers
        start += instants

    traces = (directions.norms[numbers] ** 2).sum(1)
    needs_pseudo_inverse = (alpha <= NULL_EIGENVALUE * traces).any()
    if needs_pseudo_inverse or 2 * layers > _LARGEST_KERNEL_MATRIX:  # its matrix is twice as wide
        return unit(unnormalised_precoders(streams, directions.unnormalised)).astype(np.complex64)
    kernel.load().regularised_zero_forcing(numbers, alpha, directions.at_station, directions.norms)
    return directions.at_station


def unnormalised_precoders(streams: StreamIndex, directions: Array) -> Array:
    """From a stream table of d, complex128 (stream, tx rank), one of w at any norm. In NumPy."""
    if not streams.slot.precoder.startswith("rzf"):
        return directions
    precoders = np.zeros_like(directions)
    for numbers, alpha in jointly_precoded(streams):
        precoders[numbers] = regularised_zero_forcing(directions[numbers], alpha)
    return precoders


def jointly_precoded(streams: StreamIndex) -> Iterator[JointStreams]:
    """Each cell's streams at each instant, or each user's where users do not interfere.

    Unless the slot gives it, alpha is the sum of the streams' noise over the sum of their powers.
    """
    slot = streams.slot
    noise = streams.table_of(slot.noise, 0)
    if slot.interference == "none":
        groups = [streams.numbers[streams.on]] if streams.count else []
    else:
        by_cell = (
            (streams.numbers[:, cell], streams.on[:, cell]) for cell in streams.cells.values()
        )
        groups = [numbers[on.any(1)] for numbers, on in by_cell]
    for numbers in map(streams.as_layers, groups):
        if slot.regularization is None:
            alpha = noise[numbers].sum(1) / streams.power[numbers].sum(1)
        else:
            alpha = np.full(len(numbers), float(slot.regularization))
        yield JointStreams(numbers, alpha)


def _from_codebook(network: Network, streams: StreamIndex, codebook: Array, index: Array) -> Array:
    """B^H W, worked out once for each entry that a station uses. In the uplink, A^H conj(W).

    `codebook` is (entry, transmit antenna, stream), and `index` is (instant, connection).
    """
    slot = streams.slot
    precoders = streams.zero_table(slot.ends(*network.ranks).transmitter)
    if not streams.count:
        return precoders
    instants, connections, layers = streams.positions
    entries = index[instants, connections]
    if slot.uplink:
        weights = codebook[entries, :, layers]  # (stream, rx)
        precoders[:-1] = (weights[:, None] @ network.rx_bases(slot.users[connections]))[:, 0].conj()
        return precoders

    pairs, pair_of = np.unique(
        slot.stations[connections] * len(codebook) + entries, return_inverse=True
    )
    stations, used = np.divmod(pairs, len(codebook))
    weights = np.ascontiguousarray(codebook[used].mT)  # (pair, stream, tx)
    if network.bases is not None:
        by_station = runs_of(stations)
        bases = (network.tx_basis(stations[run[0]]).conj() for run in by_station)
        weights = np.concatenate(
            [times(weights[x], b) for x, b in zip(by_station, bases, strict=True)]
        )
    precoders[:-1] = weights[pair_of, layers]
    return precoders
