"""Routes that take a whole network or a compression from one file, and tell what became of it."""

from collections.abc import Callable
from typing import Annotated

import anyio.from_thread
from fastapi import APIRouter, Query, Request, Response

from csistore.api.bodies import FILE_BODY, Body, Key
from csistore.api.context import Served, Service
from csistore.api.schemas.uploads import ArchiveOptions, ImportOptions
from csistore.api.schemas.views import CompressionView, DatasetView, ImportView
from csistore.errors import NotFoundError
from csistore.store import compressions, datasets, imports
from csistore.store.archives import importing
from csistore.store.catalogue.records import Dataset
from csistore.store.catalogue.request_keys import digest

router = APIRouter(prefix="/v1")


def _once(
    service: Service,
    request: Request,
    key: str | None,
    sent: str | None,
    attempt: Callable[[], Dataset],
) -> Dataset:
    """Make the attempt, unless this request has a key with which it was made before."""

    def awaited() -> bool:
        return not (service.draining or anyio.from_thread.run(request.is_disconnected))

    if key and sent:
        return imports.import_once(service.store, key, sent, attempt, awaited)
    return attempt()


@router.post("/datasets/import", status_code=201, openapi_extra=FILE_BODY, tags=["data sets"])
def import_dataset(
    service: Served,
    options: Annotated[ImportOptions, Query()],
    body: Body,
    request: Request,
    response: Response,
    key: Key = None,
) -> DatasetView:
    """Take a whole network from one file."""
    sent = body.digest(options) if key else None

    def attempt() -> Dataset:
        drop, merged = body.drop(options)
        return imports.import_drop(service.store, drop, merged.name, key, sent)

    dataset = _once(service, request, key, sent, attempt)
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return DatasetView.of(datasets.totals(service.store, dataset))


@router.post(
    "/compressions/import", status_code=201, openapi_extra=FILE_BODY, tags=["compressions"]
)
def import_archive(
    service: Served,
    options: Annotated[ArchiveOptions, Query()],
    body: Body,
    request: Request,
    response: Response,
    key: Key = None,
) -> CompressionView:
    """Take an exported archive, as a finished compression of a new data set without a source."""
    # The same body and key may have gone to the other import first, and have been refused there.
    sent = digest(["archive", body.digest(options)]) if key else None

    def attempt() -> Dataset:
        return importing.import_archive(service.store, body.archive(), options.name, key, sent)

    dataset = _once(service, request, key, sent, attempt)
    found, _ = compressions.page(service.store, dataset_id=dataset.id)
    if not found:
        raise NotFoundError("The compression was deleted meanwhile. Import it again.")
    response.headers["Location"] = f"/v1/compressions/{found[0].id}"
    return CompressionView.model_validate(found[0])


@router.get("/imports", response_model_exclude_defaults=True, tags=["data sets"])
def get_import(service: Served, response: Response, key: Key = None) -> ImportView:
    """What became of the import with this key, for a caller whose answer was lost."""
    response.headers["Cache-Control"] = "no-store"
    return ImportView.model_validate(imports.import_status(service.store, key or ""))
