"""Routes that answer with links, channels, gains and SINR, from compressions or sources."""

from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Path, Response

from csistore.api import query_work
from csistore.api.answers import Answer, AnswerAndSnapshot, answers
from csistore.api.bodies import Body, fields_body
from csistore.api.context import Served
from csistore.api.schemas.fields import Index
from csistore.api.schemas.queries import ChannelQuery, SinrQuery
from csistore.api.schemas.views import ChannelAnswer, GainAnswer, LinkAnswer, SinrAnswer
from csistore.store import compressions, datasets
from csistore.tucker.validation.query_warnings import gain_warnings, sinr_warnings

router = APIRouter(prefix="/v1", tags=["queries"])

Number = Annotated[Index, Path()]

_LINK: dict[str, Any] = {"responses": answers(LinkAnswer)}
_CHANNELS: dict[str, Any] = {
    "responses": answers(ChannelAnswer),
    "openapi_extra": fields_body(ChannelQuery),
}
_GAINS: dict[str, Any] = _CHANNELS | {"responses": answers(GainAnswer)}
_SINR: dict[str, Any] = {"responses": answers(SinrAnswer), "openapi_extra": fields_body(SinrQuery)}


@router.get("/compressions/{id}/links/{user}/{station}", **_LINK)
def compressed_link(
    service: Served, id: str, user: Number, station: Number, wanted: AnswerAndSnapshot
) -> Response:
    """The reconstructed tensor. The header X-Relative-Error says how far it is from the source."""
    answer, snapshot = wanted
    with service.networks.compressed(service.networks.finished(id)) as network:
        datasets.check_pair(network.shape, user, station)
        error = {"X-Relative-Error": f"{network.errors[user, station]:.6g}"}
        return answer(query_work.link(service, answer, network, (user, station), snapshot), error)


@router.post("/compressions/{id}/channels", **_CHANNELS)
def compressed_channels(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Reconstructed channel matrices."""
    compression, query = service.networks.finished(id), body.fields(ChannelQuery)
    with service.networks.compressed(compression) as network:
        found = query_work.channels(service, answer, network, query)
    warnings = query_work.channel_caveats(compression, network, found)
    return answer(found | query_work.warnings(compression, network, query, warnings))


@router.post("/compressions/{id}/gains", **_GAINS)
def compressed_gains(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """The power gain of each link, computed on the compressed data."""
    compression, query = service.networks.finished(id), body.fields(ChannelQuery)
    with service.networks.compressed(compression) as network:
        found = query_work.gains(service, answer, network, (id, 0), query)
    warnings = gain_warnings(query_work.link_errors(network, found))
    return answer(found | query_work.warnings(compression, network, query, warnings))


@router.post("/compressions/{id}/sinr", **_SINR)
def compressed_sinr(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """SINR of each stream, computed on the compressed data."""
    compression, query = service.networks.finished(id), body.fields(SinrQuery)
    promise = compressions.promise(compression)
    with service.networks.compressed(compression) as network:
        slot = query_work.slot_of(service, answer, network, query)
        promise.request.check_ranks(slot.power.shape[2])
        found = query_work.sinr(service, network, (id, 0), slot, query)
    energies = partial(datasets.energies, service.store, compression.dataset_id)
    warnings = sinr_warnings(promise, slot, network.serving, network.errors, energies)
    return answer(found | query_work.warnings(compression, network, query, warnings))


@router.get("/datasets/{id}/links/{user}/{station}", **_LINK)
def source_link(
    service: Served, id: str, user: Number, station: Number, wanted: AnswerAndSnapshot
) -> Response:
    """The tensor as uploaded."""
    dataset, (answer, snapshot) = datasets.find(service.store, id), wanted
    datasets.check_pair(dataset.shape, user, station)
    with service.networks.source(dataset, (user, station)) as network:
        return answer(query_work.link(service, answer, network, (user, station), snapshot))


@router.post("/datasets/{id}/channels", **_CHANNELS)
def source_channels(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Exact channel matrices."""
    dataset, query = datasets.find(service.store, id), body.fields(ChannelQuery)
    with service.networks.source(dataset) as network:
        found = query_work.channels(service, answer, network, query)
    return answer(found | query_work.warnings(dataset, network, query))


@router.post("/datasets/{id}/gains", **_GAINS)
def source_gains(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """The exact power gain of each link."""
    dataset, query = datasets.find(service.store, id), body.fields(ChannelQuery)
    with service.networks.source(dataset) as network:
        found = query_work.gains(service, answer, network, (id, dataset.revision), query)
    return answer(found | query_work.warnings(dataset, network, query))


@router.post("/datasets/{id}/sinr", **_SINR)
def source_sinr(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Exact SINR of each stream, to compare with."""
    dataset, query = datasets.find(service.store, id), body.fields(SinrQuery)
    with service.networks.source(dataset) as network:
        slot = query_work.slot_of(service, answer, network, query)
        found = query_work.sinr(service, network, (id, dataset.revision), slot, query)
    return answer(found | query_work.warnings(dataset, network, query))
