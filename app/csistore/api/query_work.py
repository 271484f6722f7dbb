"""The questions that a network answers, each weighed against the limits before any work."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from csistore.api import query_costs
from csistore.api.answers import Answerer
from csistore.api.averaging import averaging_warnings
from csistore.api.context import Service
from csistore.api.schemas.paths import PathQuery
from csistore.api.schemas.queries import ChannelQuery, InstantFields, SinrQuery
from csistore.api.units import query_warnings
from csistore.channel import Network
from csistore.channel.averaging import Averaging
from csistore.channel.linalg import Array, decibels
from csistore.channel.network import indices, selection
from csistore.sinr import Slot, checks, effective_sinr, reconstruction, slot_sinr
from csistore.sinr.effective import transmitted_streams
from csistore.sinr.impulse_responses import check_paths, impulse_responses, work_of
from csistore.store.catalogue.records import Compression, Dataset, repeated
from csistore.store.reader import Compressed
from csistore.store.source import Source
from csistore.tucker import Request
from csistore.tucker.validation.query_warnings import channel_warnings


def link(
    service: Service, answer: Answerer, network: Network, pair: tuple[int, int], only: int | None
) -> dict[str, Any]:
    """A time series has its snapshots as a last axis, unless `only` one is asked for."""
    (_, _, rx, tx, paths), sampling = network.shape, network.sampling
    span = range(sampling.snapshots)
    if only is not None:
        indices(only, len(span), "snapshot", "snapshot")
        span = range(only, only + 1)
    answer.expect(2 * rx * tx * paths * len(span), width=4)
    if not sampling.is_series:
        return {"channel": network.antenna_link(*pair).tensor(paths)}
    tensor, length = np.empty((rx, tx, paths, len(span)), np.complex64), sampling.segment_length
    with service.computing:
        for part in sampling.cut(span):
            series = network.segment(part.start // length).antenna_link(*pair)
            for snapshot in part:
                tensor[..., snapshot - span.start] = series.at(snapshot % length).tensor(paths)
    return {"channel": tensor if only is None else tensor[..., 0]}


def channels(
    service: Service, answer: Answerer, network: Compressed | Source, query: ChannelQuery
) -> dict[str, Any]:
    shape, grid = network.shape, query.grid(network)
    users = selection(query.users, shape.users, "user")
    stations = selection(query.stations, shape.stations, "station")
    links, numbers = _weighed_links(users, stations), len(grid) * shape.rx * shape.tx
    answer.expect(2 * links * numbers, width=4)
    _expect_work(service, query_costs.channels(network, grid, links))
    with service.computing:
        found = reconstruction.channels(network, users, stations, grid, service.runner)
    return {"channels": grid.unflatten(found), "users": users, "stations": stations}


def paths(service: Service, answer: Answerer, network: Network, query: PathQuery) -> dict[str, Any]:
    check_paths(network.sampling)
    shape, grid = network.shape, network.sampling.grid(query.times)
    users = selection(query.users, shape.users, "user")
    stations = selection(query.stations, shape.stations, "station")
    links = _weighed_links(users, stations)
    answer.expect(2 * links * shape.paths * (shape.rx * shape.tx * len(grid) + 1), width=4)
    _expect_work(service, links * work_of(network, grid), "times, users or stations")
    with service.computing:
        a, tau, _ = impulse_responses(network, users, stations, grid, service.runner)
    return {"a": a, "tau": tau, "users": users, "stations": stations}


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
    links = _weighed_links(users, stations)
    answer.expect(len(grid) * links, width=8)
    _expect_work(service, query_costs.gains(stored, grid, links))
    network = service.networks.decoded(*version, stored)
    with service.computing:
        found = reconstruction.gains(network, users, stations, grid, service.runner)
    return {"gains": grid.unflatten(found), "users": users, "stations": stations}


def slot_of(
    service: Service, answer: Answerer, stored: Compressed | Source, query: SinrQuery
) -> Slot:
    """The query's slot, provided that its answer and its work are within the limits.

    An empty slot weighs as one user's, since its grid still takes room.
    """
    grid = query.grid(stored)
    users = stored.shape.users if query.users is None else max(len(query.users), 1)
    effective = 0 if query.eesm_beta is None else grid.shape[0] * users
    answer.expect(2 * len(grid) * users * query.stream_count(stored.shape) + effective, width=8)
    # The slot repeats the powers over the whole grid, so what is plainly too much stops here.
    _expect_work(service, int(query.share_on() * len(grid) * users) * query_costs.USER_WORK)
    slot = query.slot(stored, grid)
    if query.eesm_beta is not None:
        checks.eesm_beta(query.eesm_beta, len(slot.users))
    _expect_work(service, query_costs.slot(stored, slot))
    return slot


def sinr(
    service: Service,
    stored: Compressed | Source,
    version: tuple[str, int],
    slot: Slot,
    query: SinrQuery,
) -> dict[str, Any]:
    found, sent = np.zeros(slot.power.shape), slot.sent
    if len(slot.users):
        network = service.networks.decoded(*version, stored)
        with service.computing:
            found = slot_sinr(network, slot, service.runner)
            if query.eesm_beta is not None:
                sent = transmitted_streams(network, slot, found, service.runner)
    found, sent = map(query.grid(stored).unflatten, (found, sent))
    fields = {"sinr": found, "sinr_db": decibels(found), "users": slot.users}
    if (beta := query.eesm_beta) is not None:
        fields["effective_sinr"] = effective_sinr(found, sent, beta, count_zeros=True)
    return fields


def link_errors(network: Compressed, found: dict[str, Any]) -> Array:
    """Of the links that an answer is about."""
    return np.asarray(network.errors[np.ix_(found["users"], found["stations"])])


def channel_caveats(record: Compression, network: Compressed, found: dict[str, Any]) -> list[str]:
    return channel_warnings(Request.from_fields(record.request), link_errors(network, found))


def warnings(
    record: Compression | Dataset,
    network: Network,
    query: InstantFields,
    caveats: Sequence[str] = (),
) -> dict[str, list[str]]:
    """The data set's come last: if the header has no room for them, its view still has them."""
    units = query_warnings(query, record.max_doppler, network.sampling)
    averaged = averaging_warnings(query, network)
    return {"warnings": [*units, *averaged, *caveats, *repeated(record.warnings)]}


def path_warnings(
    record: Compression | Dataset, network: Network, query: PathQuery, caveats: Sequence[str] = ()
) -> dict[str, list[str]]:
    """The caller will apply `tau` at frequencies that the query does not name."""
    of_tau = Averaging(delays=network.averaging.delays).warnings()
    return warnings(record, network, InstantFields(times=query.times), [*of_tau, *caveats])


def _weighed_links(users: Array, stations: Array) -> int:
    """An empty axis weighs as one entry, since the axes before it still take room and work."""
    return max(len(users), 1) * max(len(stations), 1)


def _expect_work(service: Service, work: int, fewer: str = "times or frequencies") -> None:
    remedy = f"Ask for fewer {fewer} at once."
    service.settings.check("max_query_work", work, "The work in multiply-adds", remedy)
