"""A method's keywords as a query's fields, read as the service reads what the client sends."""

from typing import Any, TypeVar

from csistore.client.encoding import query_body
from csistore.formats.containers.json_text import read_json
from csistore.formats.containers.npy import npz_in_memory
from csistore.limits import Limits
from csistore.queries.fields import Index, Strict, validated

Fields = TypeVar("Fields", bound=Strict)


class _LinkPath(Strict):
    user: Index
    station: Index


class _LinkQuery(Strict):
    snapshot: Index | None = None


class _LinkRequest(Strict):
    path: _LinkPath
    query: _LinkQuery


def query_fields(model: type[Fields], keywords: dict[str, Any], limits: Limits) -> Fields:
    """The keywords as the model of a query.

    They go through the body of a request, so that every value means what it does over HTTP.
    """
    body = query_body(keywords)
    limits.check("max_query_bytes", len(body), "The size of the body in bytes")
    if body.startswith(b"{"):
        return validated(model, read_json(body, limits))
    # Only now, because the readers of files load HDF5, which takes longer than many queries.
    from csistore.formats.containers.detection import Container
    from csistore.formats.fields import as_fields

    return validated(model, as_fields(Container(".npz", npz_in_memory(body))))


def link_fields(keywords: dict[str, Any]) -> tuple[int, int, int | None]:
    """The user, the station and the snapshot of a query for one link."""
    texts = {name: str(value) for name, value in keywords.items()}  # as in a URL
    query = {"snapshot": texts.pop("snapshot", None)}
    request = validated(_LinkRequest, {"path": texts, "query": query})
    return request.path.user, request.path.station, request.query.snapshot
