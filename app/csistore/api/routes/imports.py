"""Routes that take a whole network from one file, and tell what became of it."""

from typing import Annotated

import anyio.from_thread
from fastapi import APIRouter, Query, Request, Response

from csistore.api.bodies import FILE_BODY, Body, Key
from csistore.api.context import Served
from csistore.api.schemas.uploads import ImportOptions
from csistore.api.schemas.views import DatasetView, ImportView
from csistore.formats.drops import Drop
from csistore.store import datasets, imports

router = APIRouter(prefix="/v1", tags=["data sets"])


@router.post("/datasets/import", status_code=201, openapi_extra=FILE_BODY)
def import_dataset(
    service: Served,
    options: Annotated[ImportOptions, Query()],
    body: Body,
    request: Request,
    response: Response,
    key: Key = None,
) -> DatasetView:
    """Take a whole network from one file."""

    def read() -> tuple[Drop, str | None]:
        drop, merged = body.drop(options)
        return drop, merged.name

    def awaited() -> bool:
        return not (service.draining or anyio.from_thread.run(request.is_disconnected))

    if key:
        dataset = imports.import_once(service.store, key, body.digest(options), read, awaited)
    else:
        dataset = imports.import_drop(service.store, *read())
    response.headers["Location"] = f"/v1/datasets/{dataset.id}"
    return DatasetView.of(datasets.totals(service.store, dataset))


@router.get("/imports")
def get_import(service: Served, response: Response, key: Key = None) -> ImportView:
    """What became of the import with this key, for a caller whose answer was lost."""
    response.headers["Cache-Control"] = "no-store"
    status, dataset_id = imports.import_status(service.store, key or "")
    return ImportView(status=status, dataset_id=dataset_id)
