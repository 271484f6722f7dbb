"""Routes that answer with path coefficients and delays, in Sionna's layout."""

from typing import Any

from fastapi import APIRouter, Response

from csistore.api import query_work
from csistore.api.answers import Answer, answers
from csistore.api.bodies import Body, fields_body
from csistore.api.context import Served
from csistore.api.schemas.paths import PathAnswer, PathQuery
from csistore.store import datasets

router = APIRouter(prefix="/v1", tags=["queries"])

_PATHS: dict[str, Any] = {"responses": answers(PathAnswer), "openapi_extra": fields_body(PathQuery)}


@router.post("/compressions/{id}/paths", **_PATHS)
def compressed_paths(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Reconstructed path coefficients `a` and their delays `tau`, in Sionna's layout."""
    compression, query = service.networks.finished(id), body.fields(PathQuery)
    with service.networks.compressed(compression) as network:
        found = query_work.paths(service, answer, network, query)
    caveats = query_work.channel_caveats(compression, network, found)
    return answer(found | query_work.path_warnings(compression, network, query, caveats))


@router.post("/datasets/{id}/paths", **_PATHS)
def source_paths(service: Served, id: str, body: Body, answer: Answer) -> Response:
    """Exact path coefficients `a` and their delays `tau`, in Sionna's layout."""
    dataset, query = datasets.find(service.store, id), body.fields(PathQuery)
    with service.networks.source(dataset) as network:
        found = query_work.paths(service, answer, network, query)
    return answer(found | query_work.path_warnings(dataset, network, query))
