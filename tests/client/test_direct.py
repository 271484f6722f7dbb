"""The client's own connection, against servers that close it, stall, or answer too early."""

import shutil
import ssl
import subprocess
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from csistore import errors
from csistore.client import direct
from csistore.client.connections import Connections
from csistore.client.transport import Transport
from csistore.client.uploads import file_upload
from tests.support.data import noise, npz

LARGE = np.random.default_rng(0).bytes(1_000_001)


class Handler(BaseHTTPRequestHandler):
    """The last part of the path names the method that answers."""

    protocol_version = "HTTP/1.1"

    def do_POST(self):
        self.server.seen.append((self.client_address[1], self.path))
        getattr(self, self.path.rpartition("/")[2])()

    def log_message(self, *_):
        pass

    def answer(self, body, status=200, length=None):
        self.send_response(status)
        self.send_header("Content-Length", length or len(body))
        self.end_headers()
        self.wfile.write(body)

    def echo(self):
        if "Content-Length" in self.headers:
            body = self.rfile.read(int(self.headers["Content-Length"]))
        else:
            body = b""
            while size := int(self.rfile.readline(), 16):
                body += self.rfile.read(size + 2)[:-2]
            self.rfile.readline()
        self.answer(body)

    def large(self):
        self.answer(LARGE)

    def close_unannounced(self):
        self.answer(b"{}")
        self.close_connection = True

    def cut_short(self):
        self.answer(b"1234", length=10)
        self.close_connection = True

    def cut_short_in_chunks(self):
        self.wfile.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n12\r\n")
        self.close_connection = True

    def no_http(self):
        self.wfile.write(b"SSH-2.0-OpenSSH\r\n")
        self.close_connection = True

    def stall(self):
        self.rfile.read()
        self.close_connection = True

    def refuse_at_once(self):
        self.answer(b"", 413)
        self.close_connection = True


class Server(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"127.0.0.1:{self.server_port}"
        self.seen, self.has_closed = [], threading.Event()

    def close_request(self, request):
        super().close_request(request)
        self.has_closed.set()

    @property
    def connections(self):
        return len({port for port, _ in self.seen})


@contextmanager
def serving(tls=None):
    with Server() as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield server
        finally:
            server.shutdown()


@pytest.fixture
def server():
    with serving() as running:
        yield running


def poster(url, timeout=60, key=None):
    """It never repeats a request, since that would hide a fault of the connection."""
    transport = Transport(Connections(url, key, timeout), retries=0)
    return lambda *arguments, **options: transport.send("POST", *arguments, **options)


def test_bodies_of_any_kind_go_there_and_back_on_one_connection(server):
    post = poster(server.url)
    parts = [b"a", b"", memoryview(LARGE), b"z"]
    whole = b"".join(parts)
    assert post("/echo").content == b""
    assert post("/echo", LARGE).content == LARGE
    assert post("/echo", lambda: iter(parts)).content == whole
    length = {"Content-Length": str(len(whole))}
    assert post("/echo", lambda: iter(parts), headers=length).content == whole
    assert server.connections == 1


def test_a_connection_that_the_server_closed_is_not_used_again(server):
    post = poster(server.url)
    post("/close_unannounced")
    assert server.has_closed.wait(60)
    assert post("/echo", b"again").content == b"again"


def test_a_connection_that_was_long_idle_is_not_used_again(server, monkeypatch):
    monkeypatch.setattr(direct, "_IDLE_SECONDS", -1)
    post = poster(server.url)
    post("/echo")
    post("/echo")
    assert server.connections == 2


def test_the_rest_of_an_unread_answer_is_not_taken_for_the_next_one(server):
    post = poster(server.url)
    post("/large", consume=lambda response: next(response.iter_raw()))
    assert post("/echo", b"next").content == b"next"


@pytest.mark.parametrize("fault", ["cut_short", "cut_short_in_chunks", "no_http", "stall"])
def test_a_broken_answer_is_an_error_and_the_next_request_works(server, fault):
    post = poster(server.url, timeout=1)
    with pytest.raises(errors.UnavailableError, match=server.url):
        post(f"/{fault}")
    assert post("/echo", b"next").content == b"next"


def test_a_refusal_that_comes_before_the_end_of_an_upload_is_read(server):
    with pytest.raises(errors.TooLargeError):
        poster(server.url)("/refuse_at_once", lambda: (LARGE for _ in range(1000)))


def test_a_file_that_cannot_be_read_is_not_blamed_on_the_service(server):
    def pieces():
        yield b"start"
        raise ConnectionResetError("the file server")

    with pytest.raises(ConnectionResetError, match="the file server"):
        poster(server.url)("/stall", pieces)
    assert server.has_closed.wait(60)


@pytest.mark.parametrize("change", ["grows", "grows by a piece", "shrinks"])
def test_a_file_that_changes_while_it_is_sent_is_not_imported(service, client, change):
    file, before = npz(channels=noise(2, 1, 2, 3, 2)), len(client.datasets())
    pieces = {"grows": [file + b"x"], "grows by a piece": [file, b"x"], "shrinks": [file[:-1]]}
    upload = file_upload(lambda: pieces[change], len(file), {})
    with pytest.raises(errors.InvalidInputError, match=f"had {len(file):,} bytes, and changed"):
        Transport(Connections(service.url, None, 60), retries=0).import_body(upload)
    assert len(client.datasets()) == before


def test_a_key_cannot_add_a_header_and_only_http_is_spoken(server):
    with pytest.raises(errors.UnavailableError, match="Invalid header value"):
        poster(server.url, key="key\r\nX-Other: 1")("/echo")
    with pytest.raises(errors.UnavailableError, match="must start with http"):
        poster(f"ftp://{server.url}")("/echo")
    assert not server.seen


@pytest.mark.parametrize("variable", ["http_proxy", "all_proxy"])
def test_a_proxy_of_the_environment_is_used_except_for_this_machine(server, monkeypatch, variable):
    for name in "http_proxy", "no_proxy":
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    monkeypatch.setenv(variable, f"http://{server.url}")
    assert poster("127.0.0.2:9")("/echo", json=[1]).content == b"[1]"
    poster(server.url)("/echo")
    assert [path for _, path in server.seen] == ["http://127.0.0.2:9/echo", "/echo"]


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl to make a certificate")
def test_https_checks_the_certificate_and_its_name(tmp_path, monkeypatch):
    command = (
        "openssl req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out certificate.pem "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate := tmp_path / "certificate.pem", tmp_path / "key.pem")
    with serving(tls) as server:
        with pytest.raises(errors.UnavailableError, match="certificate verify failed"):
            poster(f"https://{server.url}")("/echo")
        trusting = ssl.create_default_context(cafile=certificate)
        monkeypatch.setattr("httpx.create_ssl_context", lambda trust_env: trusting)
        with pytest.raises(errors.UnavailableError, match="not valid for 'localhost'"):
            poster(f"https://localhost:{server.server_port}")("/echo")
        post = poster(f"https://{server.url}")
        assert post("/echo", LARGE).content == post("/large").content == LARGE
        assert server.connections == 1
