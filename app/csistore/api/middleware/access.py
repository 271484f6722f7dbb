"""Who may do what."""

import base64
import hashlib
import hmac
import ipaddress
import re
import secrets
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.requests import Request

from csistore.api.middleware.prefix import route_path
from csistore.errors import ForbiddenError, UnauthorizedError
from csistore.queries import QUERIES
from csistore.settings import Settings
from csistore.store.objects import Folder

PROBES = "/healthz", "/readyz"
KEY_FILE = "api-key.sha256"

_QUERY = re.compile(f"/v1/(datasets|compressions)/[^/]+/({'|'.join(QUERIES)})")
_FORWARDING = re.compile(r"via|(.*-)?forwarded(-.*)?|.*-(real|client|connecting)-ip|x-original-.*")


@dataclass(frozen=True)
class Access:
    """Keys are held as digests, so that comparing them takes the same time at any length."""

    write_key: bytes | None = None
    read_key: bytes | None = None
    any_host: bool = False

    @classmethod
    def of(cls, settings: Settings, host: str) -> tuple["Access", str | None]:
        """The rules for a service on `host`, and a new key if one had to be made."""
        write, read = (
            _digest(key.get_secret_value().encode()) if key else None
            for key in (settings.api_key, settings.read_api_key)
        )
        if write or settings.open or is_loopback(host):
            return cls(write, read, any_host=settings.open), None
        folder, made = Folder(settings.data_dir), None
        if not folder.get(KEY_FILE):
            made = secrets.token_urlsafe(32)
            folder.put(KEY_FILE, _digest(made.encode()))
        return cls(folder.get(KEY_FILE), read), made

    def check(self, request: Request) -> None:
        """Refuse a request that these rules do not allow."""
        if route_path(request.scope) in PROBES:
            return
        if self.write_key or self.read_key:
            self._check_key(request)
        else:
            self._check_direct(request)
            self._check_origin(request)

    def _check_key(self, request: Request) -> None:
        offered = _digest(_offered_key(request))
        writes, reads = (
            hmac.compare_digest(offered, x or b"") for x in (self.write_key, self.read_key)
        )
        if not (writes or reads):
            raise UnauthorizedError(
                "The key is missing or wrong. Send the header Authorization: Bearer KEY, or in a "
                "browser give the key as the password."
            )
        query = request.method == "POST" and _QUERY.fullmatch(route_path(request.scope))
        if not (writes or query or request.method in ("GET", "HEAD")):
            raise ForbiddenError("This key is read-only. Changes need CSISTORE_API_KEY.")

    def _check_direct(self, request: Request) -> None:
        """With no key, keep out what a proxy forwards: it makes anyone look local."""
        header = next(filter(_FORWARDING.fullmatch, request.headers), None)
        if header and not self.any_host:
            raise ForbiddenError(
                f"The header {header!r} shows a proxy, and the service has no key. "
                "Set CSISTORE_API_KEY, or start it with --open to let anyone in."
            )

    def _check_origin(self, request: Request) -> None:
        """With no key, keep out web pages: directly (Origin), and by rebinding a name (Host)."""
        host, origin = request.headers.get("host", ""), request.headers.get("origin")
        if not (self.any_host or is_loopback(_hostname(host))):
            raise ForbiddenError(
                f"The Host {host!r} is foreign. With no key the service answers only as localhost: "
                "set CSISTORE_API_KEY to reach it by other names."
            )
        if origin is not None and origin.partition("://")[2].lower() != host.lower():
            raise ForbiddenError(f"The Origin {origin!r} is foreign, and the service has no key.")


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach the host name or address."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _hostname(header: str) -> str:
    try:
        return "" if "@" in header else urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _offered_key(request: Request) -> bytes:
    """A browser sends Basic credentials on its own, even for other sites, so they only GET."""
    scheme, _, value = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic" and request.method == "GET":
        try:
            return base64.b64decode(value).partition(b":")[2]
        except ValueError:
            return b""
    return value.strip().encode("latin-1") if scheme.lower() == "bearer" else b""


def _digest(key: bytes) -> bytes:
    return hashlib.sha256(key).hexdigest().encode()
