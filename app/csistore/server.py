"""The API and its workers, started and stopped together."""

import signal
import socket
import threading
from types import FrameType

import uvicorn
from threadpoolctl import threadpool_limits

from csistore import demo
from csistore.api.app import create_app
from csistore.api.context import Service
from csistore.api.middleware.access import Access
from csistore.errors import SetupError
from csistore.jobs.process import supervised_workers
from csistore.settings import Settings
from csistore.store.store import open_store

_DRAIN_SECONDS = 30


class _Server(uvicorn.Server):
    def __init__(self, service: Service) -> None:
        app = create_app(service)
        super().__init__(
            uvicorn.Config(
                app, log_config=None, access_log=False, timeout_graceful_shutdown=_DRAIN_SECONDS
            )
        )
        self._service = service

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._service.draining = True
        super().handle_exit(sig, frame)


def serve(settings: Settings, host: str, port: int, workers: int, with_demo: bool) -> None:
    """Answer requests and supervise so many worker processes, until SIGINT or SIGTERM."""
    with _listen(host, port) as listener, open_store(settings) as store, threadpool_limits(1):
        access, new_key = Access.of(settings, listener.getsockname()[0])
        server = _Server(Service(store, access))
        # uvicorn raises the signal again once it has drained, which must not skip the clean-up.
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, server.handle_exit)
        address = _address(listener)
        if new_key:
            print(f"Other machines can reach {host}, so requests need this key, shown only once:")
            print(new_key, flush=True)
        with supervised_workers(settings.shared_by(workers), workers):
            sample = demo.start(store) if with_demo else None
            print(f"csistore is at {address}", flush=True)
            if sample:
                threading.Thread(
                    target=demo.announce, args=(store, sample, address), daemon=True
                ).start()
            server.run([listener])


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        raise SetupError(
            f"Cannot listen on {host} port {port}: {error.strerror}. Change --host or --port."
        ) from error


def _address(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
