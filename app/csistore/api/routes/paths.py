"""Routes that answer with path coefficients and delays, in Sionna's layout."""

from collections.abc import Sequence
from typing import Any

from fastapi import APIRouter, Response

from csistore import tucker
from csistore.api.answers import Answer, Answerer, answers
from csistore.api.bodies import Body, fields_body
from csistore.api.context import Served, Service
from csistore.api.schemas.paths import PathAnswer, PathQuery
from csistore.api.schemas.queries import InstantFields
from csistore.api.units import query_warnings
from csistore.channel import Network
from csistore.channel.impulse_responses import check_paths, impulse_responses, work_of
from csistore.channel.network import selection
from csistore.store import compressions, datasets
from csistore.store.catalogue.records import Compression, Dataset, repeated
from csistore.tucker.targets.caveats import channel_warnings

router = APIRouter(prefix="/v1", tags=["queries"])

_PATHS: dict[str, Any] = {"responses": answers(PathAnswer), "openapi_extra": fields_body(PathQuery)}


@router.post("/compressions/{id}/paths", **_PATHS)
def compressed_paths(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Reconstructed path coefficients `a` and their delays `tau`, in Sionna's layout."""
    compression, query = compressions.finished(service.store, id), body.fields(PathQuery)
    with service.networks.compressed(compression) as network:
        found = _paths(service, answer, network, query)
    errors = network.errors[found["users"]][:, found["stations"]]
    caveats = channel_warnings(tucker.Request.from_fields(compression.request), errors)
    return answer(found | _warnings(compression, query, caveats))


@router.post("/datasets/{id}/paths", **_PATHS)
def source_paths(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Exact path coefficients `a` and their delays `tau`, in Sionna's layout."""
    dataset, query = datasets.find(service.store, id), body.fields(PathQuery)
    with service.networks.source(dataset) as network:
        found = _paths(service, answer, network, query)
    return answer(found | _warnings(dataset, query))


def _paths(
    service: Service, answer: Answerer, network: Network, query: PathQuery
) -> dict[str, Any]:
    check_paths(network.sampling)
    shape, grid = network.shape, network.sampling.grid(query.times)
    users = selection(query.users, shape.users, "user")
    stations = selection(query.stations, shape.stations, "station")
    links = len(users) * len(stations)
    answer.expect(2 * links * shape.paths * (shape.rx * shape.tx * len(grid) + 1), width=4)
    work, remedy = links * work_of(network, grid), "Ask for fewer times, users or stations at once."
    service.settings.check("max_query_work", work, "The work in multiply-adds", remedy)
    with service.computing:
        a, tau = impulse_responses(network, users, stations, grid, service.runner)
    return {"a": a, "tau": tau, "users": users, "stations": stations}


def _warnings(
    record: Compression | Dataset, query: PathQuery, caveats: Sequence[str] = ()
) -> dict[str, list[str]]:
    units = query_warnings(InstantFields(times=query.times), record.max_doppler)
    return {"warnings": [*units, *caveats, *repeated(record.warnings)]}
