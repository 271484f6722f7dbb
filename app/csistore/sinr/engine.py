"""From a slot to the SINR of its streams, in four steps.

With H the channel from a stream's transmitter to a receiver, and p the stream's power:

1. `precoding` gives each stream its precoder w.
2. `signals` applies the serving channel: the stream's own receiver gets s = sqrt(p) H w.
3. `interference` applies every other channel, and so gives what the other receivers get of it.
4. `equalisation` gives the SINR at each LMMSE receiver, from its signals and its interference.

Steps 1 and 2 (`transmit`) need only a cell's serving links. Steps 3 and 4 (`receive`) need the
precoders of all cells, and the links that end at one receiver. How that work is cut up and shared
among threads or processes is the business of `partition` alone. In a downlink with very many
streams, `covariances` does steps 3 and 4 without taking each stream to each user. Where a
precoder serves many neighbouring instants, `allocations` does all four for such a run at a time.

All vectors are in the coordinates of the network's bases A and B, which cancel in SINR. So a
vector has an entry for each column of A, or of B, and no antenna channel is ever formed.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from csistore.channel.instants import Instants
from csistore.channel.linalg import Array
from csistore.channel.network import Network
from csistore.channel.runner import Runner
from csistore.errors import InvalidInputError
from csistore.sinr import allocations, partition
from csistore.sinr.covariances import sinr_from_covariances
from csistore.sinr.decoded import Decoded
from csistore.sinr.equalisation import equalise
from csistore.sinr.interference import received_interference
from csistore.sinr.precoding import form_precoders
from csistore.sinr.schedule import Schedule
from csistore.sinr.signals import Transmission, apply_serving_channels
from csistore.sinr.slot import Slot
from csistore.sinr.streams import StreamIndex


def sinr(
    network: Network,
    schedule: Schedule,
    instants: Instants,
    runner: Runner | None = None,
    listeners: Array | None = None,
) -> Array:
    """Linear SINR as (instant, user, stream), when all scheduled users are sent at all instants.

    The answer is for the schedule's users in their order, or only for those in `listeners`.
    """
    slot = Slot.steady(schedule, network.sampling.locate(instants))
    if listeners is None:
        return slot_sinr(network, slot, runner)
    connection_of = {user: connection for connection, user in enumerate(slot.users.tolist())}
    found = slot_sinr(network, replace(slot, listeners=np.isin(slot.users, listeners)), runner)
    return found[:, [connection_of[user] for user in listeners.tolist()]]


def slot_sinr(network: Network, slot: Slot, runner: Runner | None = None) -> Array:
    """Linear SINR as float64 (instant, connection, stream). It is 0 for a stream that is not sent.

    A `runner` must share this process's memory.
    """
    if not slot.power.size:
        return np.zeros(slot.power.shape)
    return partition.over_instants(_sinr_in_one_segment, network, slot, runner or Runner())


def _sinr_in_one_segment(network: Network, slot: Slot, runner: Runner) -> Array:
    """`slot_sinr` by allocations where that is less work, and else stream by stream."""
    number, _ = slot.instants.place
    if slot.measured.place[0] == number and isinstance(segment := network.segment(number), Decoded):
        by_allocations = allocations.planned(segment, slot)
        if by_allocations:
            return _finite(by_allocations(runner))
    return sinr_of_slots(network, [slot], runner)[0]


def sinr_of_slots(network: Network, slots: Sequence[Slot], runner: Runner) -> list[Array]:
    """`slot_sinr` of several slots at once, so that they share each reading of a link."""
    answers = [np.zeros(slot.power.shape) for slot in slots]
    for group in partition.slot_groups(network, slots, runner):
        transmissions = partition.over_cells(transmit, group, runner)
        tables = partition.over_receivers(receive, group, transmissions, runner)
        for part, table in zip(group.parts, tables, strict=True):
            answers[part.slot_number][part.instants] = _finite(table)[part.streams.numbers]
    return answers


def _finite(sinr: Array) -> Array:
    if not np.isfinite(sinr).all():
        raise InvalidInputError(
            "A received amplitude is beyond single precision (3e38). Scale down the channels, "
            "coefficients or codebook, and the noise with them."
        )
    return sinr


def transmit(network: Network, csi_network: Network, streams: StreamIndex) -> Transmission:
    """Steps 1 and 2: each stream's precoder, and its signal at its own receiver.

    The precoders are made from the links of `csi_network`. That is `network`, unless the CSI was
    measured in another segment of a time series.
    """
    slot = streams.slot
    precoders, signals = form_precoders(csi_network, streams)
    if signals is None:
        signals = apply_serving_channels(
            network, streams, slot.instants, precoders, to_station=slot.uplink
        )
    return Transmission(precoders, signals)


def receive(
    network: Network,
    indexes: Sequence[StreamIndex],
    transmissions: Sequence[Transmission],
    receivers: Array,
) -> list[Array]:
    """Steps 3 and 4 for some `receivers`, which are consecutive users, or stations in the uplink.

    For each slot in `indexes` it gives a stream table of SINR, with 0 for other receivers' streams.
    """
    tables = [np.zeros(streams.count + 1) for streams in indexes]
    stream_by_stream = []  # the numbers of the slots that have few enough streams for that
    for number, (streams, sent) in enumerate(zip(indexes, transmissions, strict=True)):
        if streams.has_many_streams(network.ranks[1]):
            sinr_from_covariances(network, streams, sent.precoders, receivers, out=tables[number])
        else:
            stream_by_stream.append(number)

    indexes = [indexes[number] for number in stream_by_stream]
    transmissions = [transmissions[number] for number in stream_by_stream]
    for k, interference in received_interference(network, indexes, transmissions, receivers):
        equalise(interference, transmissions[k].signals, out=tables[stream_by_stream[k]])
    return tables
