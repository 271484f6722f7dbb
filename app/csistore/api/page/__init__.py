"""The page at /."""

import secrets
from typing import Annotated

from fastapi import APIRouter, Query
from fastapi.responses import HTMLResponse
from jinja2 import Environment, PackageLoader, StrictUndefined

from csistore.api.context import Served
from csistore.api.page import charts
from csistore.api.schemas.fields import Index
from csistore.api.schemas.views import DatasetView
from csistore.store import compressions, datasets
from csistore.wording import counted, in_full

router = APIRouter(include_in_schema=False)

_DATASETS_SHOWN = 10
_COMPRESSIONS_SHOWN = 10

_TEMPLATES = Environment(
    loader=PackageLoader(__name__, "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals.update(counted=counted, in_full=in_full)


@router.get("/")
def page(service: Served, offset: Annotated[Index, Query()] = 0) -> HTMLResponse:
    """Ten data sets from `offset` on, newest first, with their compressions."""
    store, nonce = service.store, secrets.token_hex(16)
    found, total = datasets.page(store, _DATASETS_SHOWN, offset)
    html = _TEMPLATES.get_template("page.html").render(
        datasets=[DatasetView.of(datasets.totals(store, each), lists=False) for each in found],
        compressions_of=lambda id: compressions.page(store, _COMPRESSIONS_SHOWN, dataset_id=id),
        charts_of=lambda job, users: charts.draw(
            job.report,
            job.request["max_sinr_error"],
            users=users,
            **compressions.charts(store, job.id),
        ),
        promise_of=compressions.promise,
        newer=max(offset - _DATASETS_SHOWN, 0) if offset else None,
        older=offset + len(found) if offset + len(found) < total else None,
        nonce=nonce,
    )
    policy = (
        f"default-src 'none'; style-src 'nonce-{nonce}'; script-src 'nonce-{nonce}'; "
        "connect-src 'self'; img-src data:; frame-ancestors 'none'"
    )
    return HTMLResponse(
        html, headers={"Content-Security-Policy": policy, "Cache-Control": "no-store"}
    )
