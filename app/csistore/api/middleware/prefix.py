"""The root path: the prefix under which a proxy offers the service."""

from collections.abc import Iterable
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from csistore.errors import SetupError


class Prefix:
    """Takes requests with or without the prefix, and keeps every `Location` under it."""

    def __init__(self, app: ASGIApp, root: str) -> None:
        self._app, self._root = app, root

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def answer(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                if location := headers.get("location"):
                    # Only the caller knows by which scheme and host it came.
                    parts = urlsplit(location)._replace(scheme="", netloc="")
                    headers["Location"] = self._rooted(parts.geturl(), parts.path)
            await send(message)

        path = self._rooted(scope["path"], scope["path"])
        return await self._app({**scope, "root_path": self._root, "path": path}, receive, answer)

    def _rooted(self, target: str, path: str) -> str:
        return target if _is_under(path, self._root) else self._root + target


def route_path(scope: Scope) -> str:
    """The request's path as the routes spell it."""
    return str(scope["path"]).removeprefix(scope.get("root_path", ""))


def check_distinct(root: str, paths: Iterable[str]) -> None:
    """Refuse a prefix that could not be told from the start of a route."""
    if root and any(_is_under(path, root) for path in paths):
        raise SetupError(
            f"CSISTORE_ROOT_PATH is {root}, which is one of the service's own paths. "
            "Choose another, such as /csi."
        )


def _is_under(path: str, root: str) -> bool:
    return f"{path}/".startswith(f"{root}/")
