"""The three questions that a network answers, each weighed against the limits before any work."""

from typing import Any

from csistore import channel
from csistore.api.answers import Answerer
from csistore.api.context import Service
from csistore.api.schemas.requests import ChannelQuery, SinrQuery
from csistore.channel import Network, Schedule
from csistore.channel.network import selection
from csistore.channel.radio.lmmse import decibels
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
    shape, grid = network.shape, query.grid(network.shape)
    users = selection(query.users, shape.users, "user")
    stations = selection(query.stations, shape.stations, "station")
    links, numbers = len(users) * len(stations), len(grid) * shape.rx * shape.tx
    answer.expect(2 * links * numbers, width=4)
    _expect_work(service, links * (numbers * shape.paths + _LINK_WORK))
    with service.computing:
        found = channel.channels(network, users, stations, grid, service.runner)
    return {"channels": grid.unflatten(found), "users": users, "stations": stations}


def sinr(
    service: Service,
    answer: Answerer,
    stored: Compressed | Source,
    version: tuple[str, int],
    schedule: Schedule,
    query: SinrQuery,
) -> dict[str, Any]:
    grid, users, rx = query.grid(stored.shape), len(schedule.users), stored.ranks[0]
    streams = users * schedule.conditions.streams
    answer.expect(2 * len(grid) * streams, width=8)
    _expect_work(
        service,
        len(grid) * (stored.nbytes // 8 + users * (rx**2 * (8 * rx + streams) + _USER_WORK)),
    )
    network = service.networks.decoded(*version, stored)
    with service.computing:
        found = grid.unflatten(channel.sinr(network, schedule, grid, service.runner))
    return {"sinr": found, "sinr_db": decibels(found), "users": schedule.users}


def _expect_work(service: Service, work: int) -> None:
    remedy = "Ask for fewer times or frequencies at once."
    service.settings.check("max_query_work", work, "The work in multiply-adds", remedy)
