"""Clients for S3 that wait for a slow transfer, and give up on one that has stopped."""

import os
from datetime import timedelta
from functools import cache
from typing import Any

from obstore.store import S3Store

_PATIENCE = timedelta(seconds=5)  # of retries: after that a query answers 503, a job starts over
_SILENCE = timedelta(seconds=30)
_NO_LIMIT = timedelta(days=1)
_LEAST_BYTES = 2 << 20  # that an upload must send in the time of `_SILENCE`: 70 kB/s

# obstore reads these from AWS_* variables only while it is given none of them.
_OPTIONS = (
    "allow_http",
    "allow_invalid_certificates",
    "connect_timeout",
    "default_content_type",
    "http1_only",
    "http2_keep_alive_interval",
    "http2_keep_alive_timeout",
    "http2_keep_alive_while_idle",
    "http2_max_frame_size",
    "http2_only",
    "pool_idle_timeout",
    "pool_max_idle_per_host",
    "proxy_ca_certificate",
    "proxy_excludes",
    "proxy_url",
    "randomize_addresses",
    "read_timeout",
    "timeout",
    "user_agent",
)


def client(url: str) -> S3Store:
    """For all but uploads. An answer may take any time, as long as it keeps coming."""
    return _client(url, timeout=_NO_LIMIT, read_timeout=_SILENCE)


def uploader(url: str, size: int) -> S3Store:
    """For one PUT of `size` bytes. obstore cannot tell how far that got, so its size sets its time.

    The time goes up in powers of two, since each limit takes a client of its own.
    """
    return _client(url, timeout=_SILENCE * (1 << (size // _LEAST_BYTES).bit_length()))


@cache
def _client(url: str, **limits: timedelta) -> S3Store:
    chosen = {name: x for name in _OPTIONS if (x := os.environ.get(f"AWS_{name.upper()}"))}
    options: Any = limits | chosen
    return S3Store.from_url(
        url, client_options=options, retry_config={"max_retries": 6, "retry_timeout": _PATIENCE}
    )
