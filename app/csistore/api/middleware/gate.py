"""What every request passes through: an id, access rules, admission, a log line and metrics."""

import logging
import re
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from csistore import logs
from csistore.api.context import Service
from csistore.api.middleware.access import PROBES
from csistore.api.middleware.prefix import route_path
from csistore.api.problems import answer_for
from csistore.errors import BusyError
from csistore.limits import Limits
from csistore.wording import counted

log = logging.getLogger(__name__)

_REQUEST_ID = re.compile(r"[\w.-]{1,64}", re.ASCII)
_HEAVY_PATH = re.compile(r".*/(links/.*|archive|source)")
_METHODS = "GET", "HEAD", "POST", "PUT", "DELETE"


class Gate:
    """The middleware that admits each request, and turns its errors into answers."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service, self._heavy = app, service, 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        request, started, status = Request(scope), time.perf_counter(), 0
        offered = request.headers.get("x-request-id", "")
        logs.request_id.set(
            id := offered if _REQUEST_ID.fullmatch(offered) else secrets.token_hex(8)
        )

        async def answer(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                MutableHeaders(scope=message).update(
                    {"X-Request-Id": id, "X-Content-Type-Options": "nosniff"}
                )
            await send(message)

        try:
            self._service.access.check(request)
            with self._admitted(request):
                await self._app(scope, receive, answer)
        except Exception as error:
            if status:
                raise  # too late for an answer: the connection is cut, so no body looks whole
            await answer_for(request, error)(scope, receive, answer)
        finally:
            self._note(request, status, time.perf_counter() - started)

    @contextmanager
    def _admitted(self, request: Request) -> Iterator[None]:
        heavy = request.method in ("POST", "PUT") or bool(
            _HEAVY_PATH.fullmatch(route_path(request.scope))
        )
        if heavy and self._heavy >= self._service.settings.max_heavy_requests:
            cause = (
                counted(self._heavy, "upload or query is", "uploads and queries are")
                + " under way."
            )
            raise BusyError(Limits.refusal("max_heavy_requests", cause, "Try again shortly."))
        self._heavy += heavy
        try:
            yield
        finally:
            self._heavy -= heavy

    def _note(self, request: Request, status: int, seconds: float) -> None:
        """Headers and query strings are left out: a key could be in either."""
        method = request.method if request.method in _METHODS else "other"
        route = getattr(request.scope.get("route"), "path", "other")
        self._service.metrics.observe(method, route, status, seconds)
        routine = status == 200 and route in (*PROBES, "/metrics", "/")
        fields = {"method": method, "path": request.scope["path"], "status": status}
        log.log(
            logging.DEBUG if routine else logging.INFO,
            "request",
            extra=fields | {"seconds": round(seconds, 4)},
        )
