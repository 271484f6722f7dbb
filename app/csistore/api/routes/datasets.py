"""Routes that create, fill and delete data sets."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Response

from csistore.api.answers import warning_header
from csistore.api.bodies import FILE_BODY, Body, Key, fields_body
from csistore.api.context import Served
from csistore.api.schemas.fields import Index
from csistore.api.schemas.requests import PageOptions
from csistore.api.schemas.uploads import AdditionOptions, LinkOptions, LinksOptions, NewDataset
from csistore.api.schemas.views import DatasetView, LinkView, Page
from csistore.store import compressions, datasets, uploads
from csistore.store.catalogue.records import Dataset
from csistore.store.catalogue.request_keys import RequestKey
from csistore.tucker.validation.query_warnings import uncovered_warnings

router = APIRouter(prefix="/v1/datasets", tags=["data sets"])


def _view(service: Served, dataset: Dataset) -> DatasetView:
    return DatasetView.of(datasets.totals(service.store, dataset))


@router.post("", status_code=201, openapi_extra=fields_body(NewDataset))
def create_dataset(service: Served, body: Body, response: Response, key: Key = None) -> DatasetView:
    """Declare a network, whose links are then uploaded, one or many at a time."""
    dataset = datasets.create(service.store, body.fields(NewDataset).record(service.settings), key)
    response.headers["Location"] = f"{router.prefix}/{dataset.id}"
    return _view(service, dataset)


@router.get("")
def list_datasets(service: Served, options: Annotated[PageOptions, Query()]) -> Page[DatasetView]:
    """List data sets, newest first."""
    found, total = datasets.page(service.store, options.limit, options.offset)
    return Page(items=[_view(service, each) for each in found], total=total, **options.model_dump())


@router.get("/{id}")
def get_dataset(service: Served, id: str) -> DatasetView:
    """A data set's shape, size and warnings, and the links that it still lacks."""
    return _view(service, datasets.find(service.store, id))


@router.delete("/{id}", status_code=204)
def delete_dataset(service: Served, id: str) -> None:
    """Delete the data set together with its compressions."""
    service.networks.forget(id, *datasets.delete(service.store, id))


@router.delete("/{id}/source", status_code=204)
def delete_source(service: Served, id: str, response: Response) -> None:
    """Free the uploaded tensors. Finished compressions go on working.

    The header X-Warnings names the uses in which none of them promises an SINR error.
    """
    datasets.delete_source(service.store, id)
    service.networks.forget(id)
    remaining, _ = compressions.page(service.store, dataset_id=id, status="done")
    warnings = uncovered_warnings([compressions.promise(each) for each in remaining])
    response.headers.update(warning_header(warnings))


@router.put("/{id}/links/{user}/{station}", openapi_extra=FILE_BODY)
def put_link(
    service: Served,
    id: str,
    user: Annotated[Index, Path()],
    station: Annotated[Index, Path()],
    options: Annotated[LinkOptions, Query()],
    body: Body,
) -> LinkView:
    """Upload one link, or a run of its snapshots. Uploads may be repeated, and run in parallel."""
    dataset = datasets.find(service.store, id)
    datasets.check_link_upload(dataset, user, station)
    drop, merged = body.drop(options, single=True, into=dataset.sampling)
    first = merged.first_snapshot or 0
    blocks = uploads.put_link(service.store, dataset, user, station, drop, first)
    size, warnings = sum(block.bytes for block in blocks), list(uploads.warnings_of(drop))
    return LinkView(user=user, station=station, bytes=size, warnings=warnings)


@router.put("/{id}/links", openapi_extra=FILE_BODY)
def put_links(
    service: Served, id: str, options: Annotated[LinksOptions, Query()], body: Body
) -> LinkView:
    """Upload the links of consecutive users and stations, all of them or none.

    The body is a file of a network, as for an import. Its links take the place of any that were
    there. The answer names the first user and station.
    """
    dataset = datasets.find(service.store, id)
    datasets.check_open(dataset)
    drop, merged = body.drop(options, into=dataset.sampling)
    user, station = merged.first_user or 0, merged.first_station or 0
    first = merged.first_snapshot or 0
    blocks = uploads.put_links(service.store, dataset, user, station, drop, first)
    size, warnings = sum(block.bytes for block in blocks), list(uploads.warnings_of(drop))
    return LinkView(user=user, station=station, bytes=size, warnings=warnings)


@router.post("/{id}/snapshots", openapi_extra=FILE_BODY)
def append_snapshots(
    service: Served,
    id: str,
    options: Annotated[AdditionOptions, Query()],
    body: Body,
    key: Key = None,
) -> DatasetView:
    """Append to a time series until it is sealed.

    The body is a file of the whole network. With only `times`, or a number of `snapshots`, it makes
    room for links that are uploaded with `first_snapshot`. Snapshots without times follow the last
    one at `snapshot_interval`, which is the data set's by default.
    """
    store, dataset = service.store, datasets.find(service.store, id)
    once = RequestKey(key, [id, key and body.digest(options)])
    if not (appended := uploads.appended_before(store, id, once)):
        uploads.check_appendable(dataset)
        drop, new = body.snapshots(options, dataset.sampling)
        times = new.times or uploads.next_times(store, dataset, new.count, new.snapshot_interval)
        appended = uploads.append(store, dataset, times, drop, once)
    totals = datasets.totals(store, appended.dataset)
    return DatasetView.of(totals, first_snapshot=appended.first_snapshot)
