"""Probes and metrics."""

import anyio
import anyio.to_thread
from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from csistore.api.context import Served
from csistore.errors import DamagedError, FormatVersionError, UnavailableError

router = APIRouter(tags=["operations"])

_NO_KEY = {"security": list[str]()}
_POLL_SECONDS = 0.05


@router.get("/healthz", openapi_extra=_NO_KEY)
async def healthz() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.get("/readyz", openapi_extra=_NO_KEY)
async def readyz(service: Served) -> dict[str, str]:
    """The catalogue and the store answer too, and the SINR kernel is loaded. Otherwise 503.

    While the kernel is being compiled or loaded, the answer waits for it.
    """
    (warm_up := service.warm_up).hurry()
    try:
        await anyio.to_thread.run_sync(service.store.check)
    except (DamagedError, FormatVersionError, OSError, UnavailableError) as error:
        # Anyone may ask, so the cause, which can name paths and hosts, goes only to the log.
        raise UnavailableError("The store is not ready. The service's log says why.") from error
    while not warm_up.loaded:
        if warm_up.failed:
            raise UnavailableError("The SINR kernel is not ready. The service's log says why.")
        if service.draining:
            raise UnavailableError("The service is stopping.")
        await anyio.sleep(_POLL_SECONDS)
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(service: Served) -> Response:
    """Requests, jobs, stored bytes and the cache, in the text format of Prometheus."""
    return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)
