"""Requests that are retried when that is safe, and answers that become typed errors."""

import io
import secrets
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import httpx
import numpy as np
import tenacity

from csistore import errors
from csistore.errors import BusyError, CsiStoreError, NotFoundError, UnavailableError

# A function is called anew for each try, since a stream can be sent only once.
Content: TypeAlias = bytes | Callable[[], Iterable[bytes]] | None

_BY_STATUS = {
    404: NotFoundError,
    429: BusyError,
    **dict.fromkeys((502, 503, 504), UnavailableError),
}


class Transport:
    """Every request is safe to repeat: it reads, replaces, deletes, or has an Idempotency-Key."""

    def __init__(self, http: httpx.Client, retries: int) -> None:
        self.http = http
        self._retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception_type((BusyError, UnavailableError)),
            wait=tenacity.wait_exponential(multiplier=0.1, max=10) + tenacity.wait_random(0, 0.1),
            stop=tenacity.stop_after_attempt(retries + 1),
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
        for attempt in self._retrying.copy():
            with attempt:
                body = content() if callable(content) else content
                try:
                    with self.http.stream(method, path, content=body, **options) as response:
                        repeated = attempt.retry_state.attempt_number > 1
                        if not (repeated and (method, response.status_code) == ("DELETE", 404)):
                            _check(response)
                        consume(response)
                except httpx.TransportError as error:
                    raise UnavailableError(
                        f"No answer from csistore at {self.http.base_url}: {error}. Is it running?"
                    ) from error
        return response

    def create(self, path: str, content: Content = None, **options: Any) -> dict[str, Any]:
        headers = {"Idempotency-Key": secrets.token_hex(16), **options.pop("headers", {})}
        return dict(self.send("POST", path, content, headers=headers, **options).json())

    def get(self, path: str, **params: Any) -> dict[str, Any]:
        return dict(self.send("GET", path, params=given(params)).json())

    def every(self, path: str, **params: Any) -> list[dict[str, Any]]:
        items: list[dict[str, Any]] = []
        while page := self.get(path, limit=200, offset=len(items), **params)["items"]:
            items += page
        return items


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


def given(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def plain(value: Any) -> Any:
    """NumPy values and ranges as what JSON can hold."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in given(value).items()}
    return np.asarray(value).tolist()


def npz(fields: dict[str, Any]) -> bytes:
    np.savez(file := io.BytesIO(), **given(fields))
    return file.getvalue()
