"""The questions that a network answers, each weighed against the limits before any work."""

from typing import Any

import numpy as np

from csistore import channel
from csistore.api.answers import Answerer
from csistore.api.context import Service
from csistore.api.schemas.queries import ChannelQuery, SinrQuery
from csistore.channel import Network, Slot
from csistore.channel.linalg import decibels
from csistore.channel.network import selection
from csistore.channel.radio import checks
from csistore.store.reader import Compressed
from csistore.store.source import Source

# What NumPy's overhead costs, in multiply-adds: for a user at an instant, and for reading a link.
_USER_WORK = 10**5
_LINK_WORK = 10**7


def link(answer: Answerer, network: Network, user: int, station: int) -> dict[str, Any]:
    _, _, rx, tx, paths = network.shape
    answer.expect(2 * rx * tx * paths, width=4)
    return {"channel": network.antenna_link(user, station).tensor(paths)}


def channels(
    service: Service, answer: Answerer, network: Network, query: ChannelQuery
) -> dict[str, Any]:
    shape, grid = network.shape, query.grid(network)
    users = selection(query.users, shape.users, "user")
    stations = selection(query.stations, shape.stations, "station")
    links, numbers = len(users) * len(stations), len(grid) * shape.rx * shape.tx
    answer.expect(2 * links * numbers, width=4)
    _expect_work(service, links * (numbers * shape.paths + _LINK_WORK))
    with service.computing:
        found = channel.channels(network, users, stations, grid, service.runner)
    return {"channels": grid.unflatten(found), "users": users, "stations": stations}


def gains(
    service: Service,
    answer: Answerer,
    stored: Compressed | Source,
    version: tuple[str, int],
    query: ChannelQuery,
) -> dict[str, Any]:
    shape, grid = stored.shape, query.grid(stored)
    users = selection(query.users, shape.users, "user")
    stations = selection(query.stations, shape.stations, "station")
    values = len(grid) * len(users) * len(stations)
    answer.expect(values, width=8)
    each = stored.nbytes // (8 * shape.users * shape.stations) + shape.rx * shape.tx
    _expect_work(service, values * each)
    network = service.networks.decoded(*version, stored)
    with service.computing:
        found = channel.gains(network, users, stations, grid, service.runner)
    return {"gains": grid.unflatten(found), "users": users, "stations": stations}


def slot_of(
    service: Service, answer: Answerer, stored: Compressed | Source, query: SinrQuery
) -> Slot:
    """The query's slot, provided that its answer and its work are within the limits."""
    grid, users = query.grid(stored), len(query.users or stored.serving)
    effective = 0 if query.eesm_beta is None else grid.shape[0] * users
    answer.expect(2 * len(grid) * users * query.stream_count(stored.shape) + effective, width=8)
    # The slot repeats the powers over the whole grid, so what is plainly too much stops here.
    _expect_work(service, int(query.share_on() * len(grid) * users) * _USER_WORK)
    slot = query.slot(stored, grid)
    if query.eesm_beta is not None:
        checks.eesm_beta(query.eesm_beta, users)
    _expect_work(service, _slot_work(stored, slot))
    return slot


def sinr(
    service: Service,
    stored: Compressed | Source,
    version: tuple[str, int],
    slot: Slot,
    query: SinrQuery,
) -> dict[str, Any]:
    network, grid = service.networks.decoded(*version, stored), query.grid(stored)
    with service.computing:
        found = grid.unflatten(channel.slot_sinr(network, slot, service.runner))
    fields = {"sinr": found, "sinr_db": decibels(found), "users": slot.users}
    if query.eesm_beta is not None:
        sent = grid.unflatten(slot.sent)
        fields["effective_sinr"] = channel.effective_sinr(found, sent, query.eesm_beta)
    return fields


def _slot_work(stored: Compressed | Source, slot: Slot) -> int:
    """Multiply-adds, as they follow what is sent."""
    (rx, tx), sent, stations = stored.ranks, slot.sent, len(np.unique(slot.stations))
    served = int(np.count_nonzero(slot.on))  # users, summed over instants
    streams = int(sent.sum((1, 2), np.int32).max())  # at the fullest instant
    links = stored.nbytes // (8 * stored.shape.users) * (1 if slot.csi is None else 2)
    work = served * (links + rx**2 * (8 * rx + streams) + _USER_WORK) + 8 * sent.size
    if slot.uplink:
        solves = min(served, len(sent) * stations) if slot.interference == "all" else served
        work += solves * tx * streams * min(tx, streams)
    if slot.precoder.startswith("rzf"):
        cell = min(streams, int(np.bincount(slot.stations).max()) * sent.shape[2])
        work += min(served, len(sent) * stations) * tx * cell * min(tx, cell)
    if slot.codebook is not None:
        entries, antennas, width = slot.codebook.shape
        senders = len(slot.users) if slot.uplink else stations
        work += min(served, entries * senders) * width * antennas**2
    return work


def _expect_work(service: Service, work: int) -> None:
    remedy = "Ask for fewer times or frequencies at once."
    service.settings.check("max_query_work", work, "The work in multiply-adds", remedy)
