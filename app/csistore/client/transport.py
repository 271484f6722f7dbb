"""Requests that are retried when that is safe, and answers that become typed errors."""

import secrets
import time
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeAlias

import httpx
import tenacity

from csistore import errors
from csistore.client.connections import Connections
from csistore.client.keywords import given
from csistore.client.uploads import Upload
from csistore.errors import BusyError, CsiStoreError, NotFoundError, UnavailableError

# A function is called anew for each try, since a stream can be sent only once.
Content: TypeAlias = bytes | Callable[[], Iterable[bytes]] | None
Imported: TypeAlias = Literal["dataset", "compression"]

_BY_STATUS = {
    401: errors.UnauthorizedError,
    403: errors.ForbiddenError,
    404: NotFoundError,
    413: errors.TooLargeError,
    429: BusyError,
    **dict.fromkeys((502, 503, 504), UnavailableError),
}

_POLL_SECONDS = 0.5


class Transport:
    """Every request is safe to repeat: it reads, replaces, deletes, or has an Idempotency-Key."""

    def __init__(self, connections: Connections, retries: int) -> None:
        self.connections, self._retries = connections, retries

    def _retrying(self) -> tenacity.Retrying:
        return tenacity.Retrying(
            retry=tenacity.retry_if_exception_type((BusyError, UnavailableError)),
            wait=tenacity.wait_exponential(multiplier=0.1, max=10) + tenacity.wait_random(0, 0.1),
            stop=tenacity.stop_after_attempt(self._retries + 1),
            reraise=True,
        )

    def send(
        self,
        method: str,
        path: str,
        content: Content = None,
        consume: Callable[[httpx.Response], object] = httpx.Response.read,
        **options: Any,
    ) -> httpx.Response:
        """One request, repeated while the service is busy or cannot be reached.

        `consume` reads the body of a successful answer, and `options` are those of httpx. A refusal
        raises the class of `csistore.errors` that the service names.
        """
        for attempt in self._retrying():
            with attempt:
                gone_is_fine = method == "DELETE" and attempt.retry_state.attempt_number > 1
                response = self._try(method, path, content, consume, gone_is_fine, **options)
        return response

    def _try(
        self,
        method: str,
        path: str,
        content: Content = None,
        consume: Callable[[httpx.Response], object] = httpx.Response.read,
        gone_is_fine: bool = False,
        **options: Any,
    ) -> httpx.Response:
        body = content() if callable(content) else content
        try:
            with (
                self.connections.borrow() as http,
                http.stream(method, path, content=body, **options) as response,
            ):
                if not (gone_is_fine and response.status_code == 404):
                    _check(response)
                consume(response)
        except httpx.TransportError as error:
            raise UnavailableError(
                f"No answer from csistore at {self.connections.url}: {error}. Is it running?"
            ) from error
        return response

    def create(self, path: str, content: Content = None, **options: Any) -> dict[str, Any]:
        """POST with an Idempotency-Key, so that a repetition makes nothing twice."""
        headers = _new_key() | options.pop("headers", {})
        return dict(self.send("POST", path, content, headers=headers, **options).json())

    def import_body(self, upload: Upload, kind: Imported = "dataset") -> dict[str, Any]:
        """Import a file, and give the description of the data set or compression that it became.

        An import goes on when its answer is lost, so it is waited for before it is repeated.
        """
        key = _new_key()
        options: dict[str, Any] = {"params": upload.params, "headers": key | upload.headers}

        def attempt() -> dict[str, Any]:
            try:
                answer = self._try("POST", f"/v1/{kind}s/import", upload.content, **options)
                return dict(answer.json())
            except UnavailableError:
                if made := self._imported(key, kind):
                    return self.get(f"/v1/{kind}s/{made}")
                raise

        return self._retrying()(attempt)

    def _imported(self, key: dict[str, str], kind: Imported) -> str | None:
        """The id of what the import made once it has ended, or None if it made nothing."""
        try:
            found = self._try("GET", "/v1/imports", headers=key).json()
        except CsiStoreError:  # also from a service that is too old to have the route
            return None
        while found["status"] == "running":
            time.sleep(_POLL_SECONDS)
            found = self.send("GET", "/v1/imports", headers=key).json()
        made: str | None = found.get(f"{kind}_id")
        return made

    def get(self, path: str, **params: Any) -> dict[str, Any]:
        """The JSON answer to a GET, with those parameters that are not None."""
        return dict(self.send("GET", path, params=given(params)).json())

    def every(self, path: str, **params: Any) -> list[dict[str, Any]]:
        """The items on all pages of a listing."""
        items: list[dict[str, Any]] = []
        while page := self.get(path, limit=200, offset=len(items), **params)["items"]:
            items += page
        return items


def _new_key() -> dict[str, str]:
    return {"Idempotency-Key": secrets.token_hex(16)}


def _check(response: httpx.Response) -> None:
    if response.is_success:
        return
    response.read()
    ours = response.headers.get("content-type") == "application/problem+json"
    problem = (
        response.json() if ours else {"detail": f"HTTP {response.status_code} from {response.url}"}
    )
    kind = getattr(
        errors, problem.get("error") or "", _BY_STATUS.get(response.status_code, CsiStoreError)
    )
    raise kind(problem["detail"])
