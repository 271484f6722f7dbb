"""Connections to the service that no two threads or processes ever use at once."""

# The standard library and NumPy import these on first use. A child that is forked while another
# thread is in such an import would wait for ever for that module's lock.
import encodings.cp437
import encodings.idna  # noqa: F401
import os
import ssl
import urllib.request
import weakref
import zipfile  # noqa: F401
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, Self

import httpx

from csistore.client.direct import DirectTransport

_LOOPBACK = "127.0.0.1", "localhost", "::1"
_CONNECT_SECONDS = 10

_forks = 0  # how many lie between the interpreter's start and this process


def _count_fork() -> None:
    global _forks
    _forks += 1


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_count_fork)


def _this_process() -> tuple[int, int]:
    """An ancestor's id may be given out again, and a fork in C code is not counted: so both."""
    return os.getpid(), _forks


class _Connection(NamedTuple):
    process: tuple[int, int]  # the one that opened it
    http: httpx.Client


class Connections:
    """Lends each request an httpx client of its own, and keeps it open for a later request.

    There is no lock here, since a fork could copy one while it is held: a deque's `pop` and
    `append` are atomic, and the locks inside an idle httpx client are free.

    A pickle holds the address, the timeout and `key`. Where that is None the key comes from the
    environment, and a process that loads the pickle reads its own.
    """

    def __init__(self, url: str, key: str | None, timeout: float | None) -> None:
        self._arguments = url, key, timeout
        self.url = httpx.URL(url if "://" in url else f"http://{url}")
        key = key or os.environ.get("CSISTORE_API_KEY") or os.environ.get("CSISTORE_READ_API_KEY")
        self._headers = {"Authorization": f"Bearer {key}"} if key else {}
        self._timeout = timeout
        self._trust_env = self.url.host not in _LOOPBACK  # no proxy for these
        proxies = urllib.request.getproxies() if self._trust_env else {}
        self._may_have_proxy = self.url.scheme in proxies or "all" in proxies
        self._tls_contexts: dict[tuple[int, int], ssl.SSLContext] = {}
        self._idle = deque([self._open()])  # at once, since httpx too imports on first use
        weakref.finalize(self, _close_all, self._idle)

    def __reduce__(self) -> tuple[type[Self], tuple[str, str | None, float | None]]:
        return type(self), self._arguments

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copies share the connections, and so keep the key whatever the environment says."""
        return self

    @contextmanager
    def borrow(self) -> Iterator[httpx.Client]:
        """An httpx client that only the caller uses until the block ends."""
        connection = self._take_idle() or self._open()
        try:
            yield connection.http
        finally:
            self._idle.append(connection)

    def close(self) -> None:
        """Close the idle connections. A later request opens a new one."""
        _close_all(self._idle)

    def _take_idle(self) -> _Connection | None:
        with suppress(IndexError):
            while (connection := self._idle.pop()).process != _this_process():
                connection.http.close()  # sends nothing: the parent's socket stays open
            return connection
        return None

    def _open(self) -> _Connection:
        process = _this_process()
        if process not in self._tls_contexts:
            # Loading the certificates takes longer than a query, and plain HTTP needs none.
            self._tls_contexts[process] = (
                httpx.create_ssl_context(trust_env=self._trust_env)
                if self.url.scheme == "https"
                else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            )
        tls = self._tls_contexts[process]
        direct = DirectTransport(self.url, tls, _CONNECT_SECONDS, self._timeout)
        http = httpx.Client(
            base_url=self.url,
            headers=self._headers,
            timeout=httpx.Timeout(self._timeout, connect=_CONNECT_SECONDS),
            trust_env=self._trust_env,
            verify=tls,
            transport=None if self._may_have_proxy else direct,  # httpx's own follows the proxies
        )
        return _Connection(process, http)


def _close_all(idle: deque[_Connection]) -> None:
    with suppress(IndexError):
        while True:
            idle.pop().http.close()
