"""Routes that answer with links, channels and SINR, from a compression or from the source."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Response

from csistore import channel, tucker
from csistore.api.answers import Answer, answers
from csistore.api.bodies import Body, fields_body
from csistore.api.context import Served
from csistore.api.fields import Index
from csistore.api.requests import ChannelQuery, SinrQuery
from csistore.api.views import ChannelAnswer, LinkAnswer, SinrAnswer
from csistore.channel import Grid, Network, Schedule
from csistore.channel.lmmse import decibels
from csistore.channel.network import selection
from csistore.store import compressions, datasets
from csistore.tucker.scope import channel_warnings, sinr_warnings

router = APIRouter(prefix="/v1", tags=["queries"])

Number = Annotated[Index, Path()]

_LINK: dict[str, Any] = {"responses": answers(LinkAnswer)}
_CHANNELS: dict[str, Any] = {
    "responses": answers(ChannelAnswer),
    "openapi_extra": fields_body(ChannelQuery),
}
_SINR: dict[str, Any] = {"responses": answers(SinrAnswer), "openapi_extra": fields_body(SinrQuery)}


@router.get("/compressions/{id}/links/{user}/{station}", **_LINK)
def compressed_link(
    service: Served, id: str, user: Number, station: Number, answer: Answer
) -> Response:
    """The reconstructed tensor. The header X-Relative-Error says how far it is from the source."""
    with service.networks.compressed(compressions.finished(service.store, id)) as network:
        datasets.check_pair(network.shape, user, station)
        error = {"X-Relative-Error": f"{network.errors[user, station]:.6g}"}
        return answer(_link(network, user, station), error)


@router.post("/compressions/{id}/channels", **_CHANNELS)
def compressed_channels(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Reconstructed channel matrices."""
    compression = compressions.finished(service.store, id)
    with service.networks.compressed(compression) as network:
        found = _channels(service, network, body.fields(ChannelQuery))
        errors = network.errors[found["users"]][:, found["stations"]]
        warnings = channel_warnings(tucker.Request.from_fields(compression.request), errors)
        return answer(found | {"warnings": warnings})


@router.post("/compressions/{id}/sinr", **_SINR)
def compressed_sinr(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """SINR of each stream, computed on the compressed data."""
    compression = compressions.finished(service.store, id)
    with service.networks.compressed(compression) as stored:
        schedule, grid = _question(stored, body.fields(SinrQuery))
        request = tucker.Request.from_fields(compression.request)
        request.check_streams(schedule.conditions)
        network = service.networks.decoded(id, 0, stored)
        warnings = sinr_warnings(request, stored.serving, schedule)
        return answer(_sinr(service, network, schedule, grid) | {"warnings": warnings})


@router.get("/datasets/{id}/links/{user}/{station}", **_LINK)
def source_link(
    service: Served, id: str, user: Number, station: Number, answer: Answer
) -> Response:
    """The tensor as uploaded."""
    dataset = datasets.find(service.store, id)
    datasets.check_pair(dataset.shape, user, station)
    with service.networks.source(dataset, (user, station)) as network:
        return answer(_link(network, user, station))


@router.post("/datasets/{id}/channels", **_CHANNELS)
def source_channels(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Exact channel matrices."""
    with service.networks.source(datasets.find(service.store, id)) as network:
        return answer(_channels(service, network, body.fields(ChannelQuery)) | {"warnings": []})


@router.post("/datasets/{id}/sinr", **_SINR)
def source_sinr(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Exact SINR of each stream, to compare with."""
    dataset = datasets.find(service.store, id)
    with service.networks.source(dataset) as stored:
        schedule, grid = _question(stored, body.fields(SinrQuery))
        network = service.networks.decoded(id, dataset.revision, stored)
        return answer(_sinr(service, network, schedule, grid) | {"warnings": []})


def _link(network: Network, user: int, station: int) -> dict[str, Any]:
    return {"channel": network.antenna_link(user, station).tensor(network.shape.paths)}


def _channels(service: Served, network: Network, query: ChannelQuery) -> dict[str, Any]:
    users = selection(query.users, network.shape.users, "user")
    stations = selection(query.stations, network.shape.stations, "station")
    grid = query.grid(network.shape)
    found = channel.channels(network, users, stations, grid, service.runner)
    return {"channels": grid.unflatten(found), "users": users, "stations": stations}


def _question(network: Network, query: SinrQuery) -> tuple[Schedule, Grid]:
    schedule = Schedule.of(network, query.conditions(), query.users, query.serving)
    return schedule, query.grid(network.shape)


def _sinr(service: Served, network: Network, schedule: Schedule, grid: Grid) -> dict[str, Any]:
    found = grid.unflatten(channel.sinr(network, schedule, grid, service.runner))
    return {"sinr": found, "sinr_db": decibels(found), "users": schedule.users}
