"""What an error in an interfering link costs.

Unlike in `sinr`, w is a receive filter here, and v a precoder.

Take a stream's receive filter w, scaled to let interference plus noise through at power 1. An
interfering stream with the precoder v *leaks* z = w^H H v through it. An error E in that link
changes the stream's log SINR by

    -2 Re(conj(z) w^H E v) - (1 - h) |w^H E v|^2,

where h = s^H (I + sum of s s^H)^-1 s, for the interferer s as it arrives over the noise amplitude.
That is near 1 for a stream that the receiver nulls, and would null again. So an error matters as
far as its link leaks, and along the directions of the filter and of the precoder.

An error dv in the precoder acts like E v = H dv. So the gradient on v is the sum of +-2 z H^H w
over all filters that it reaches, with the random signs of `serving_sensitivity`.

It takes two passes over the links. The first gives the filters and the leakage. The second sends
the filters back over the links, for H^H w.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from csistore.channel import Bases, Network
from csistore.channel.blocks import span_indices
from csistore.channel.linalg import Array, squared
from csistore.sinr.equalisation import equaliser_inputs
from csistore.sinr.interference import ReceivedInterference, interference_in_all_rows
from csistore.sinr.link_batches import LinkBatch, link_batches
from csistore.sinr.lmmse import filters, lmmse
from csistore.sinr.signals import Transmission, apply_channels_at
from csistore.sinr.streams import StreamIndex
from csistore.tucker.rate_control.grouping import Rectangle, along_bases, sums_by
from csistore.tucker.rate_control.serving_sensitivity import Gradients

_MOST_BATCH_ENTRIES = 1 << 19  # of the leakage and the filters that go back at once


class InterfererCosts(NamedTuple):
    """What some receivers add to the analysis of one slot."""

    gradients: Gradients
    users: Array  # (link,), of the links that interfere at those receivers
    stations: Array  # (link,)
    costs: Array  # float64 (link, column of the receiver's basis), summed over streams


def interferer_costs(
    source: Network,
    bases: Bases,
    energies: Array,
    target: float,
    indexes: Sequence[StreamIndex],
    transmissions: Sequence[Transmission],
    floors: Sequence[Array],
    receivers: Array,
) -> list[InterfererCosts]:
    """For each slot in `indexes`, the costs of the links that end at some `receivers`.

    Args:
        energies: (user, station): of the source's links.
        floors: For each slot, (connection,): the least SINR that an error is taken relative to.
    """
    interferences = interference_in_all_rows(source, indexes, transmissions, receivers)
    requests = [interference.required for interference in interferences]
    analyses = []
    for transmission, own_floors in zip(transmissions, floors, strict=True):
        interference = interferences.pop(0)  # so that its vectors are freed once they are used
        analyses.append(_SlotAnalysis(interference, transmission, energies))
        analyses[-1].equalise(interference, transmission.signals, bases, own_floors, target)
    for batch in link_batches(source, requests):
        analyses[batch.request].send_back(batch)
    return [analysis.result for analysis in analyses]


class _SlotAnalysis:
    """One slot at some receivers. A *row* is a receiver at an instant, as in `sinr.receivers`."""

    def __init__(
        self, interference: ReceivedInterference, transmission: Transmission, energies: Array
    ) -> None:
        self._streams, self._rows = interference.streams, interference.rows
        users, stations = interference.required.users, interference.required.stations
        costs = np.zeros((len(users), transmission.signals.shape[1]))
        self.result = InterfererCosts(Gradients.zero(transmission), users, stations, costs)
        self._energies = energies[users, stations]

        # What each transmitter sends at each instant at which it interferes, as (sender, layer).
        streams, slot = self._streams, self._streams.slot
        instants, connections, _ = np.nonzero(interferes := streams.interfering != streams.padding)
        senders = Rectangle.of(slot.transmitters[connections] * len(slot.instants) + instants)
        self._sender_keys = senders.keys
        self._sent = senders.filled(streams.interfering[interferes], streams.padding)

    def equalise(
        self,
        interference: ReceivedInterference,
        signals: Array,
        bases: Bases,
        floors: Array,
        target: float,
    ) -> None:
        """The first pass: each row's filters, what leaks through them, and the signals' gradients.

        The factor sqrt(highest power / noise) is moved from the leakage to the filters, so that the
        leakage is near 1 at most, whatever the units.
        """
        streams, slot = self._streams, self._streams.slot
        floors = np.maximum(streams.table_of(floors, 0), 1e-300)
        own_bases = slot.ends(bases.rx, bases.tx).receiver
        rows, columns, rank = interference.vectors.shape
        for inputs in equaliser_inputs(interference, signals):
            own, decoded = inputs.own_count, inputs.numbers[:, : inputs.own_count]
            if inputs.rows[0] == 0:  # the last column is for the padding
                self._leakage = np.zeros((rows, columns + 1, own), np.complex64)  # +-2 z
                self._biases = np.zeros((rows, columns + 1), np.float32)
                self._filters = np.zeros((rows, own, rank), np.complex64)  # w
                self._filter_spectra = np.zeros((rows, own, rank))  # |w|^2 along the basis

            sinr, all_filters = lmmse(inputs.vectors, own), filters(inputs.vectors)
            roots = np.sqrt(np.where(sinr > 0, sinr, np.inf))  # (row, own stream)
            w = all_filters[:, :own] * ((1 + sinr) / roots)[..., None]
            z = inputs.vectors @ w.conj().mT  # (row, stream, own stream)
            z[:, np.arange(own), np.arange(own)] = -1 / roots  # its own signal raises its SINR
            scales = inputs.amplitudes.max(1)[:, None]
            levels = inputs.amplitudes / scales  # (row, stream)
            signs = np.random.default_rng(decoded[0]).choice([-2, 2], sinr.shape)
            z *= levels[..., None] * signs[:, None]
            w *= (scales * sinr / np.maximum(sinr, floors[decoded]))[..., None]
            self.result.gradients.signals[decoded] = z[:, :own] @ w

            # The squared term adds up over other cells' links, to a bias of about the target.
            nulled = np.vecdot(inputs.vectors[:, own:], all_filters[:, own:]).real  # h
            stations = streams.stations[inputs.numbers]
            from_other_cell = stations[:, own:] != stations[:, :own].max(1, keepdims=True)
            biases = 2 * target * (1 - nulled).clip(0) * levels[:, own:] ** 2 * from_other_cell

            self._leakage[inputs.rows, :columns] = z[:, own:]
            self._biases[inputs.rows, :columns] = biases
            self._filters[inputs.rows] = w
            receivers = self._rows.receivers[inputs.rows]
            self._filter_spectra[inputs.rows] = squared(along_bases(w, own_bases, receivers))

    def send_back(self, batch: LinkBatch) -> None:
        """The second pass, over one batch of links: their costs, and the precoders' gradients."""
        slot, result = self._streams.slot, self.result
        ends = slot.ends(result.users[batch.positions], result.stations[batch.positions])
        # Each link in each row of its receiver in which its transmitter sends, as (pair,).
        links = np.argsort(ends.transmitter, kind="stable")
        links = links[batch.rows[links] >= 0]
        first = self._rows.receivers.searchsorted(ends.receiver[links])
        counts = self._rows.receivers.searchsorted(ends.receiver[links], side="right") - first
        links, rows = links.repeat(counts), span_indices(first, counts)
        keys = ends.transmitter[links] * len(slot.instants) + self._rows.instants[rows]
        senders = self._sender_keys.searchsorted(keys).clip(max=len(self._sender_keys) - 1)
        pairs = np.flatnonzero(self._sender_keys[senders] == keys)
        if not len(pairs):
            return
        _, own, rank = self._filters.shape
        entries = own * (self._sent.shape[1] + rank + result.gradients.precoders.shape[1])
        step = max(1, _MOST_BATCH_ENTRIES // entries)
        for part in np.split(pairs, range(step, len(pairs), step)):
            self._send_back(batch, links[part], rows[part], senders[part])

    def _send_back(self, batch: LinkBatch, links: Array, rows: Array, senders: Array) -> None:
        """`links` of the batch, each in one of `rows` and from one of `senders`, all (pair,)."""
        streams, gradients = self._streams, self.result.gradients
        instants, rank = self._rows.instants[rows], gradients.precoders.shape[1]
        to_station = not streams.slot.uplink
        returned = apply_channels_at(batch, links, instants, self._filters[rows], rank, to_station)

        # A sender's pairs side by side, so that the sums over them are matrix products.
        by_sender = Rectangle.of(senders)
        numbers = streams.as_layers(self._sent[by_sender.keys])  # (sender, layer)
        places = by_sender.filled(rows)[:, None] * self._biases.shape[1]
        places = places + streams.column_of[numbers][..., None]  # (sender, layer, pair)
        leakage = self._leakage.reshape(-1, self._leakage.shape[2]).take(places, axis=0)
        variances = squared(leakage) / 2 + self._biases.take(places)[..., None]
        flat = *numbers.shape, -1  # (sender, layer, pair and own stream)
        returned = by_sender.filled(returned).reshape(len(numbers), -1, rank)
        gradients.precoders[numbers] += leakage.reshape(flat) @ returned

        # A cost is for an error relative to its link's norm.
        positions, spectra = batch.positions[links], self._filter_spectra[rows]
        energies = self._energies[positions]
        gains = by_sender.filled(spectra.sum(2) * energies[:, None]).reshape(len(numbers), -1, 1)
        gradients.interference_costs[numbers] += (variances.reshape(flat) @ gains)[..., 0]
        by_filter = variances.sum(1)[by_sender.places]  # (pair, own stream)
        by_column = np.einsum("po,poc->pc", by_filter, spectra)
        distinct, link_of = np.unique(positions, return_inverse=True)
        self.result.costs[distinct] += sums_by(link_of, by_column, len(distinct), energies)
