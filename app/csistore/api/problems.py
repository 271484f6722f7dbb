"""The one place where errors become HTTP answers."""

import logging
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from csistore.api.schemas.views import Problem
from csistore.errors import CsiStoreError, InvalidInputError
from csistore.queries.fields import describe
from csistore.store.faults import understood

MEDIA_TYPE = "application/problem+json"

log = logging.getLogger(__name__)


def problem(
    status: int, detail: str, headers: Mapping[str, str] | None = None, error: str | None = None
) -> JSONResponse:
    """An error answer as in RFC 9457. `error` is the class that the Python client raises."""
    # A detail may quote the caller, whose text may be long or no valid Unicode.
    detail = detail[:4000].encode(errors="replace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, error=error)
    return JSONResponse(body.model_dump(), status, headers, MEDIA_TYPE)


def answer_for(request: Request, error: Exception) -> JSONResponse:
    """The answer to a request that raised `error`. Faults of the service are logged."""
    cause = understood(error)
    if isinstance(cause, ClientDisconnect):
        return problem(400, "The connection closed before the body was complete.")
    if getattr(cause, "status", 500) >= 500:
        log.error("request failed", exc_info=error)
    if not isinstance(cause, CsiStoreError):
        return problem(500, f"An unexpected {type(error).__name__}. The service's log has more.")
    headers = {"Retry-After": "1"} if cause.status in (429, 503) else {}
    if cause.status == 401:
        browser = "text/html" in request.headers.get("accept", "")
        headers["WWW-Authenticate"] = f'{"Basic" if browser else "Bearer"} realm="csistore"'
    return problem(cause.status, str(cause), headers, type(cause).__name__)


def answer_errors(app: FastAPI) -> None:
    """For what FastAPI raises itself. `Gate` gives everything else to `answer_for`."""

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        return problem(422, describe(error.errors()), error=InvalidInputError.__name__)

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> JSONResponse:
        detail = f"{request.method} {request.url.path}: {error.detail}. /docs lists the routes."
        return problem(error.status_code, detail, error.headers)
