"""Routes that answer with links, channels and SINR, from a compression or from the source."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Response

from csistore import tucker
from csistore.api import query_work
from csistore.api.answers import Answer, answers
from csistore.api.bodies import Body, fields_body
from csistore.api.context import Served
from csistore.api.schemas.fields import Index
from csistore.api.schemas.requests import ChannelQuery, SinrQuery
from csistore.api.schemas.views import ChannelAnswer, LinkAnswer, SinrAnswer
from csistore.channel import Schedule
from csistore.store import compressions, datasets
from csistore.tucker.targets.caveats import channel_warnings, sinr_warnings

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
        return answer(query_work.link(answer, network, user, station), error)


@router.post("/compressions/{id}/channels", **_CHANNELS)
def compressed_channels(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Reconstructed channel matrices."""
    compression = compressions.finished(service.store, id)
    with service.networks.compressed(compression) as network:
        found = query_work.channels(service, answer, network, body.fields(ChannelQuery))
    errors = network.errors[found["users"]][:, found["stations"]]
    warnings = channel_warnings(tucker.Request.from_fields(compression.request), errors)
    return answer(found | {"warnings": warnings})


@router.post("/compressions/{id}/sinr", **_SINR)
def compressed_sinr(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """SINR of each stream, computed on the compressed data."""
    compression, query = compressions.finished(service.store, id), body.fields(SinrQuery)
    request = tucker.Request.from_fields(compression.request)
    with service.networks.compressed(compression) as network:
        schedule = Schedule.of(network, query.conditions(), query.users, query.serving)
        request.check_streams(schedule.conditions)
        found = query_work.sinr(service, answer, network, (id, 0), schedule, query)
    return answer(found | {"warnings": sinr_warnings(request, network.serving, schedule)})


@router.get("/datasets/{id}/links/{user}/{station}", **_LINK)
def source_link(
    service: Served, id: str, user: Number, station: Number, answer: Answer
) -> Response:
    """The tensor as uploaded."""
    dataset = datasets.find(service.store, id)
    datasets.check_pair(dataset.shape, user, station)
    with service.networks.source(dataset, (user, station)) as network:
        return answer(query_work.link(answer, network, user, station))


@router.post("/datasets/{id}/channels", **_CHANNELS)
def source_channels(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Exact channel matrices."""
    with service.networks.source(datasets.find(service.store, id)) as network:
        found = query_work.channels(service, answer, network, body.fields(ChannelQuery))
    return answer(found | {"warnings": []})


@router.post("/datasets/{id}/sinr", **_SINR)
def source_sinr(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Exact SINR of each stream, to compare with."""
    dataset, query = datasets.find(service.store, id), body.fields(SinrQuery)
    with service.networks.source(dataset) as network:
        schedule = Schedule.of(network, query.conditions(), query.users, query.serving)
        found = query_work.sinr(service, answer, network, (id, dataset.revision), schedule, query)
    return answer(found | {"warnings": []})
