"""Routes that put the queries of `csistore.queries` to a compression, or to a data set's source."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Path, Response

from csistore.api.answers import AnswerAndSnapshot, Negotiated, answers
from csistore.api.bodies import Body, fields_body
from csistore.api.context import Served, Service
from csistore.api.schemas.nr import CsiAnswer, GrantsAnswer
from csistore.api.schemas.paths import PathAnswer
from csistore.api.schemas.views import ChannelAnswer, GainAnswer, LinkAnswer, SinrAnswer, View
from csistore.queries import QUERIES, links
from csistore.queries.fields import Index
from csistore.store.catalogue.records import Compression, Dataset

router = APIRouter(prefix="/v1", tags=["queries"])

Number = Annotated[Index, Path()]


class _Documented(NamedTuple):
    """What the OpenAPI document says of a query: its answer, and its two routes' descriptions."""

    answer: type[View]
    compressed: str
    source: str


_DOCUMENTED = {
    "sinr": _Documented(
        SinrAnswer,
        "SINR of each stream, computed on the compressed data.",
        "Exact SINR of each stream, to compare with.",
    ),
    "channels": _Documented(
        ChannelAnswer, "Reconstructed channel matrices.", "Exact channel matrices."
    ),
    "gains": _Documented(
        GainAnswer,
        "The power gain of each link, computed on the compressed data.",
        "The exact power gain of each link.",
    ),
    "paths": _Documented(
        PathAnswer,
        "Reconstructed path coefficients `a` and their delays `tau`, in Sionna's layout.",
        "Exact path coefficients `a` and their delays `tau`, in Sionna's layout.",
    ),
    "csi": _Documented(
        CsiAnswer,
        "Each user's rank, Type I precoder and quality, computed on the compressed data.",
        "Each user's rank, Type I precoder and quality, on the exact channels.",
    ),
    "grants": _Documented(
        GrantsAnswer,
        "SINR of one slot's grants, computed on the compressed data.",
        "Exact SINR of one slot's grants.",
    ),
}
_LINK_DOCUMENTED = _Documented(
    LinkAnswer,
    "The reconstructed tensor. The header X-Relative-Error says how far it is from the source.",
    "The tensor as uploaded.",
)


def _add_routes(
    folder: str, kind: str, find: Callable[[Service, str], Compression | Dataset]
) -> None:
    """Every query's route below `folder`. `kind` is "compressed" or "source"."""

    def add_query(name: str) -> None:
        query, documented = QUERIES[name], _DOCUMENTED[name]

        @router.post(
            f"/{folder}/{{id}}/{name}",
            name=f"{kind}_{name}",
            description=getattr(documented, kind),
            responses=answers(documented.answer),
            openapi_extra=fields_body(query.fields),
        )
        def route(service: Served, id: str, body: Body, respond: Negotiated) -> Response:
            record, fields = find(service, id), body.fields(query.fields)
            with service.queried(record) as queried:
                return respond(query.answer(queried, fields, service.context(respond.form)))

    for name in QUERIES:
        add_query(name)

    @router.get(
        f"/{folder}/{{id}}/links/{{user}}/{{station}}",
        name=f"{kind}_link",
        description=getattr(_LINK_DOCUMENTED, kind),
        responses=answers(_LINK_DOCUMENTED.answer),
    )
    def link(
        service: Served, id: str, user: Number, station: Number, wanted: AnswerAndSnapshot
    ) -> Response:
        respond, snapshot = wanted
        with service.queried(find(service, id), (user, station)) as queried:
            found = links.answer(queried, user, station, snapshot, service.context(respond.form))
        if queried.accuracy is None:
            return respond(found)
        error = queried.accuracy.link_errors[user, station]
        return respond(found, {"X-Relative-Error": f"{error:.6g}"})


_add_routes("compressions", "compressed", lambda service, id: service.networks.finished(id))
_add_routes("datasets", "source", lambda service, id: service.networks.dataset(id))
