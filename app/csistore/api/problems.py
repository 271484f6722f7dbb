"""The one place where errors become HTTP answers."""

from collections.abc import Mapping, Sequence
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from csistore.api.views import Problem
from csistore.errors import CsiStoreError

MEDIA_TYPE = "application/problem+json"

_FAULTS_LISTED = 8


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    # A detail may quote the caller, whose text may be long or no valid Unicode.
    detail = detail[:4000].encode(errors="replace").decode()
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)
    return JSONResponse(body.model_dump(), status, headers, MEDIA_TYPE)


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
    @app.exception_handler(CsiStoreError)
    async def known(_: Request, error: CsiStoreError) -> JSONResponse:
        return problem(error.status, str(error))

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        return problem(422, describe(error.errors()))

    @app.exception_handler(HTTPException)
    async def unrouted(request: Request, error: HTTPException) -> JSONResponse:
        detail = f"{request.method} {request.url.path}: {error.detail}. /docs lists the routes."
        return problem(error.status_code, detail, error.headers)

    @app.exception_handler(ClientDisconnect)
    async def disconnected(_: Request, __: ClientDisconnect) -> JSONResponse:
        return problem(400, "The connection closed before the body was complete.")

    @app.exception_handler(Exception)
    async def unexpected(_: Request, error: Exception) -> JSONResponse:
        return problem(500, f"An unexpected {type(error).__name__}. The service's log has more.")
