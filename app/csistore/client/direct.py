"""HTTP with no proxy in between, through the standard library's `http.client`.

httpx's own transport parses a body in Python, 64 kB at a time, and copies each piece three times.
For channel matrices, that takes longer than the service needs to compute them.
"""

import http.client
import selectors
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager

import httpx

from csistore.errors import InvalidInputError

_PIECE_BYTES = 256 << 10  # still in the processor's cache when it is copied into its array
_IDLE_SECONDS = 5  # after longer, a firewall may have dropped the connection without telling us


class DirectTransport(httpx.BaseTransport):
    """One connection to the host of `url`, kept open for one request after another.

    `connect_timeout` bounds connecting, and `timeout` each later wait, both in seconds.
    """

    def __init__(
        self, url: httpx.URL, tls: ssl.SSLContext, connect_timeout: float, timeout: float | None
    ) -> None:
        host = url.raw_host.decode()
        self._connection = (
            http.client.HTTPSConnection(host, url.port or 443, timeout=connect_timeout, context=tls)
            if url.scheme == "https"
            else http.client.HTTPConnection(host, url.port or 80, timeout=connect_timeout)
        )
        self._timeout = timeout
        self._reusable_until = 0.0  # on the monotonic clock; 0 until an answer is read to its end

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        """Send a request, and give its answer as soon as the headers have come."""
        if request.url.scheme not in ("http", "https"):
            raise httpx.UnsupportedProtocol("The URL must start with http:// or https://")
        if not self._is_reusable():
            self._connect()
        self._reusable_until = 0.0
        try:
            self._send(request)
            with _as_transport_errors():
                answer = self._connection.getresponse()
        except BaseException:
            self.close()  # so that the service does not wait for the rest of an upload
            raise
        return httpx.Response(
            answer.status,
            headers=[(k.encode("latin-1"), v.encode("latin-1")) for k, v in answer.getheaders()],
            stream=_AnswerBody(answer, self),
        )

    def keep_open(self) -> None:
        """Let the next request use the connection. The last answer must have been read whole."""
        self._reusable_until = time.monotonic() + _IDLE_SECONDS

    def close(self) -> None:
        """Close the socket without sending anything. A later request opens a new one."""
        self._connection.close()

    def _is_reusable(self) -> bool:
        if self._connection.sock is None or time.monotonic() > self._reusable_until:
            return False
        with selectors.DefaultSelector() as selector:
            selector.register(self._connection.sock, selectors.EVENT_READ)
            return not selector.select(0)  # all that can come unasked is the server's close

    def _connect(self) -> None:
        self.close()
        with _as_transport_errors():
            self._connection.connect()
        self._connection.sock.settimeout(self._timeout)

    def _send(self, request: httpx.Request) -> None:
        """Errors of the body's own source, such as a file, pass as they are."""
        connection, target = self._connection, request.url.raw_path.decode()
        with _as_transport_errors():
            connection.putrequest(request.method, target, skip_host=True, skip_accept_encoding=True)
            for name, value in request.headers.raw:
                connection.putheader(name, value)
            connection.endheaders()
        for piece in _body_on_the_wire(request):
            with _as_transport_errors():
                try:
                    connection.send(piece)
                except (ConnectionError, ssl.SSLError):
                    return  # a server that refuses an upload may say why, and close before its end


def _body_on_the_wire(request: httpx.Request) -> Iterator[bytes | memoryview]:
    """The body in chunks if its length is unknown, and else held to the length that it declares."""
    assert isinstance(request.stream, httpx.SyncByteStream)
    pieces = (  # of bounded size, since the timeout is for the whole of one `send`
        memoryview(part)[start : start + _PIECE_BYTES]
        for part in request.stream
        for start in range(0, len(part), _PIECE_BYTES)
    )
    if "Transfer-Encoding" in request.headers:
        for piece in pieces:
            yield b"".join([b"%x\r\n" % len(piece), piece, b"\r\n"])
        yield b"0\r\n\r\n"
        return

    # The last piece waits for the check: with it, the service would import a file that was cut.
    declared, length = int(request.headers.get("Content-Length", 0)), 0
    held: bytes | memoryview = b""
    for piece in pieces:
        if (length := length + len(piece)) > declared:
            break
        if held:
            yield held
        held = piece
    if length != declared:
        raise InvalidInputError(
            f"The file had {declared:,} bytes, and changed while it was sent. Nothing was stored. "
            "Send it again once it has been written."
        )
    yield held


class _AnswerBody(httpx.SyncByteStream):
    def __init__(self, answer: http.client.HTTPResponse, transport: DirectTransport) -> None:
        self._answer, self._transport, self._is_read = answer, transport, False

    def __iter__(self) -> Iterator[bytes]:
        with _as_transport_errors():
            while piece := self._answer.read(_PIECE_BYTES):
                yield piece
        if missing := self._answer.length:  # `read` takes an early close for the end
            raise httpx.RemoteProtocolError(f"The answer lacks its last {missing:,} bytes")
        self._is_read = True

    def close(self) -> None:
        self._answer.close()
        if self._is_read:
            self._transport.keep_open()
        else:
            self._transport.close()


@contextmanager
def _as_transport_errors() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise httpx.TransportError(str(error)) from error
