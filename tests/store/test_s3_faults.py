"""Answers and links that no real server gives on demand, from a stand-in on 127.0.0.1."""

import os
import secrets
import threading
import time
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from csistore.errors import DamagedError, StorageFullError, StoreRefusedError, UnavailableError
from csistore.store import s3_client
from csistore.store.bucket import Bucket

pytestmark = pytest.mark.slow

PROTOTYPE = default_buffer_prototype()
SILENCE, PIECES, PIECE = 2, 25, b"x" * 1000
ACTIONS = {
    "get": lambda bucket: bucket.get("file"),
    "put": lambda bucket: bucket.put("file", b"data"),
    "list": lambda bucket: bucket.sizes("folder/"),
    "delete": lambda bucket: bucket.delete("file"),
    "zarr get": lambda bucket: sync(bucket.zarr_store("").get("file", PROTOTYPE)),
    "zarr set": lambda bucket: zarr_put(bucket, "file", b"data"),
}


def zarr_put(bucket, key, data):
    sync(bucket.zarr_store("").set(key, PROTOTYPE.buffer.from_bytes(data)))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.act(self)

    do_HEAD = do_PUT = do_POST = do_GET

    def begin(self, status, length):
        self.send_response(status)
        self.send_header("Content-Length", length)
        self.send_header("ETag", '"tag"')
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def server(monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        for name in [x for x in os.environ if x.startswith("AWS_") or x.lower().endswith("_proxy")]:
            monkeypatch.delenv(name)
        for name in "ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "REGION":
            monkeypatch.setenv(f"AWS_{name}", "test")
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
        monkeypatch.setattr(s3_client, "_PATIENCE", timedelta(0))
        monkeypatch.setattr(s3_client, "_SILENCE", timedelta(seconds=SILENCE))
        monkeypatch.setattr(s3_client, "_LEAST_BYTES", len(PIECE))
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


@pytest.fixture
def bucket(server):
    return Bucket(f"s3://channels/{secrets.token_hex(4)}")


def answer(status, code):
    def act(request):
        request.rfile.read(int(request.headers.get("Content-Length", 0)))
        body = f"<Error><Code>{code}</Code><AWSAccessKeyId>private</AWSAccessKeyId></Error>"
        request.begin(status, len(body))
        if request.command != "HEAD":
            request.wfile.write(body.encode())

    return act


@pytest.mark.parametrize("action", ACTIONS)
@pytest.mark.parametrize(
    ("status", "code", "kind", "words"),
    [
        (301, "PermanentRedirect", StoreRefusedError, "AWS_REGION"),
        (400, "ExpiredToken", StoreRefusedError, "ExpiredToken"),
        (401, "Unauthorized", StoreRefusedError, "401"),
        (403, "AccessDenied", StoreRefusedError, "AccessDenied"),
        (501, "NotImplemented", StoreRefusedError, "NotImplemented"),
        (507, "StorageFull", StorageFullError, "full"),
        (400, "RequestTimeout", UnavailableError, "400"),
        (429, "TooManyRequests", UnavailableError, "429"),
        (502, "", UnavailableError, "502"),
        (503, "SlowDown", UnavailableError, "503"),
    ],
)
def test_only_what_passes_by_itself_is_an_outage(server, bucket, action, status, code, kind, words):
    server.act = answer(status, code)
    with pytest.raises(kind, match=words) as caught:
        ACTIONS[action](bucket)
    assert kind is UnavailableError or "private" not in str(caught.value)


READS = {
    "get": ACTIONS["get"],
    "zarr get": ACTIONS["zarr get"],
    "zarr range": lambda x: sync(x.zarr_store("").get("file", PROTOTYPE, RangeByteRequest(1, 5))),
    "zarr suffix": lambda x: sync(x.zarr_store("").get("file", PROTOTYPE, SuffixByteRequest(4))),
    "zarr exists": lambda x: sync(x.zarr_store("").exists("file")),
}


@pytest.mark.parametrize("action", ACTIONS | READS)
def test_a_missing_bucket_is_named(server, bucket, action):
    server.act = answer(404, "NoSuchBucket")
    with pytest.raises(StoreRefusedError, match="NoSuchBucket"):
        (ACTIONS | READS)[action](bucket)


@pytest.mark.parametrize("action", READS)
def test_a_missing_file_is_no_refusal(server, bucket, action):
    server.act = answer(404, "NoSuchKey")
    assert READS[action](bucket) is (False if action == "zarr exists" else None)


def test_a_range_past_the_end_of_a_file_is_damage(server, bucket):
    server.act = answer(416, "InvalidRange")
    with pytest.raises(DamagedError, match="file is truncated"):
        ACTIONS["zarr get"](bucket)


@pytest.mark.parametrize(("value", "words"), [("false", "AWS_ALLOW_HTTP"), ("maybe", "maybe")])
def test_a_wrong_setting_is_no_outage(bucket, monkeypatch, value, words):
    monkeypatch.setenv("AWS_ALLOW_HTTP", value)
    with pytest.raises(StoreRefusedError, match=words):
        bucket.get("file")


def slowly():
    """Steps that together take longer than a silence may."""
    for _ in range(PIECES):
        time.sleep(1.25 * SILENCE / PIECES)
        yield


@pytest.mark.parametrize("put", [Bucket.put, zarr_put])
def test_a_slow_upload_is_waited_for(server, bucket, put):
    def act(request):
        received.extend(request.rfile.read(len(PIECE)) for _ in slowly())
        request.begin(200, 0)

    server.act, received = act, []
    put(bucket, "file", PIECE * PIECES)
    assert received == [PIECE] * PIECES


def test_a_slow_download_is_waited_for(server, bucket):
    def act(request):
        request.begin(200, len(PIECE) * PIECES)
        for _ in slowly():
            request.wfile.write(PIECE)

    server.act = act
    assert bucket.get("file") == PIECE * PIECES


@pytest.mark.parametrize("action", ["get", "put"])
def test_a_server_that_falls_silent_is_an_outage(server, bucket, action):
    given_up = threading.Event()
    server.act = lambda _: given_up.wait()
    try:
        with pytest.raises(UnavailableError):
            ACTIONS[action](bucket)
    finally:
        given_up.set()
