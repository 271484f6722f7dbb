"""Probes and metrics."""

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from csistore.api.context import Served
from csistore.errors import DamagedError, FormatVersionError, UnavailableError

router = APIRouter(tags=["operations"])

_NO_KEY = {"security": list[str]()}


@router.get("/healthz", openapi_extra=_NO_KEY)
async def healthz() -> dict[str, str]:
    """The process answers."""
    return {"status": "ok"}


@router.get("/readyz", openapi_extra=_NO_KEY)
def readyz(service: Served) -> dict[str, str]:
    """The catalogue and the store answer too. Otherwise 503."""
    try:
        service.store.check()
    except (DamagedError, FormatVersionError, OSError, UnavailableError) as error:
        # Anyone may ask, so the cause, which can name paths and hosts, goes only to the log.
        raise UnavailableError("The store is not ready. The service's log says why.") from error
    return {"status": "ready"}


@router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
def metrics(service: Served) -> Response:
    return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)
