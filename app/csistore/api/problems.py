"""The one place where errors become HTTP answers."""

import logging
from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from csistore.api.schemas.views import Problem
from csistore.errors import CsiStoreError, InvalidInputError
from csistore.store.faults import understood

MEDIA_TYPE = "application/problem+json"

_FAULTS_LISTED = 8


log = logging.getLogger(__name__)


def problem(
    status: int, detail: str, headers: Mapping[str, str] | None = None, error: str | None = None
) -> JSONResponse:
    # A detail may quote the caller, whose text may be long or no valid Unicode.
    detail = detail[:4000].encode(errors="replace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, error=error)
    return JSONResponse(body.model_dump(), status, headers, MEDIA_TYPE)


def answer_for(request: Request, error: Exception) -> JSONResponse:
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


def describe(faults: Sequence[Any]) -> str:
    """Pydantic's findings as sentences."""
    sentences = []
    for fault in faults[:_FAULTS_LISTED]:
        field = ".".join(map(str, fault["loc"]))
        message = fault["msg"].removeprefix("Value error, ").removesuffix(".")
        if fault["type"] == "extra_forbidden":
            message = "unknown field; /docs lists the known ones"
        elif isinstance(fault["input"], int | float | str):
            message += f" (got {fault['input']!r:.60})"
        sentences.append(f"{field or 'The request'}: {message}.")
    return " ".join(sentences)


def answer_errors(app: FastAPI) -> None:
    """For what FastAPI raises itself. `Gate` gives everything else to `answer_for`."""

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        return problem(422, describe(error.errors()), error=InvalidInputError.__name__)

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> JSONResponse:
        detail = f"{request.method} {request.url.path}: {error.detail}. /docs lists the routes."
        return problem(error.status_code, detail, error.headers)
