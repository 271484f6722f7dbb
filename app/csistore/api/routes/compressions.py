"""Routes that start, watch, export and delete compressions."""

import asyncio
import time
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool

from csistore import tucker
from csistore.api.bodies import Body, Key, fields_body
from csistore.api.context import Served
from csistore.api.schemas.requests import CompressionFilter, NewCompression, WaitOptions
from csistore.api.schemas.views import CompressionView, Page
from csistore.queries.units import power_warnings
from csistore.store import compressions, datasets
from csistore.store.archives.exporting import export

router = APIRouter(prefix="/v1", tags=["compressions"])

_POLL_SECONDS = 0.05


@router.post(
    "/datasets/{id}/compressions", status_code=202, openapi_extra=fields_body(NewCompression)
)
def start_compression(
    service: Served, id: str, body: Body, response: Response, key: Key = None
) -> CompressionView:
    """Queue a compression. This seals the data set: its links can no longer change."""
    dataset = datasets.find(service.store, id)
    fields = body.fields(NewCompression)
    request = fields.resolved()
    tucker.Request.from_fields(request).check(dataset.shape)
    warnings = list(power_warnings(fields.conditions)) if fields.conditions else []
    compression = compressions.enqueue(service.store, id, request, key, warnings)
    response.headers["Location"] = f"/v1/compressions/{compression.id}"
    return CompressionView.model_validate(compression)


@router.get("/compressions")
def list_compressions(
    service: Served, options: Annotated[CompressionFilter, Query()]
) -> Page[CompressionView]:
    """Compressions, newest first."""
    found, total = compressions.page(service.store, **options.model_dump())
    items = [CompressionView.model_validate(each) for each in found]
    return Page(items=items, total=total, limit=options.limit, offset=options.offset)


@router.get("/compressions/{id}")
async def get_compression(
    service: Served, id: str, options: Annotated[WaitOptions, Query()], request: Request
) -> CompressionView:
    """The compression and its job. With `wait`, the answer comes as soon as the job ends."""
    deadline = time.monotonic() + options.wait
    while True:
        compression = await run_in_threadpool(compressions.find, service.store, id)
        over = time.monotonic() >= deadline or service.draining
        if compression.ended or over or await request.is_disconnected():
            return CompressionView.model_validate(compression)
        await asyncio.sleep(_POLL_SECONDS)


@router.delete("/compressions/{id}", status_code=204)
def delete_compression(service: Served, id: str) -> None:
    """Delete the compression, and cancel it if it has not ended."""
    compressions.delete(service.store, id)
    service.networks.forget(id)


@router.get(
    "/compressions/{id}/archive",
    response_class=StreamingResponse,
    responses={200: {"content": {"application/zip": {}}}},
)
def get_archive(service: Served, id: str) -> StreamingResponse:
    """The Zarr group as a zip, for an import, for `csistore.open`, or for zarr and xarray."""
    return StreamingResponse(
        export(service.store, id),
        headers={"Content-Disposition": f'attachment; filename="{id}.zarr.zip"'},
        media_type="application/zip",
    )
