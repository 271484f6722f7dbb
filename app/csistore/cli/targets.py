"""What a command can ask: a compression or a data set on a service, or an archive on this disk."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from csistore.cli.options import connect, find
from csistore.client import Client
from csistore.client.answers import header_warnings
from csistore.client.queries import with_defaults
from csistore.errors import NotFoundError
from csistore.installation import needs_full_package

_ID = re.compile("[0-9a-f]{16}")


class Target(Protocol):
    """`info` is its description, which includes its `warnings`."""

    info: dict[str, Any]

    def ask(self, question: str, format: str, fields: dict[str, Any]) -> tuple[bytes, list[str]]:
        """The whole answer as a file in json, npy, npz or mat, and its warnings."""

    def dataset_info(self) -> dict[str, Any]:
        """The description of its data set, which has the `times` and the `frequencies`."""


@contextmanager
def target(id_or_path: str, url: str) -> Iterator[Target]:
    """What the argument names. An id stays one even if a file has its name: that is `./ID`."""
    if not _ID.fullmatch(id_or_path):
        if id_or_path and Path(id_or_path).exists():
            yield _OnDisk(Path(id_or_path))
            return
        if not id_or_path.isalnum():
            raise NotFoundError(f"{id_or_path!r} is no id, and there is no archive at that path.")
    with connect(url) as client:
        yield _OnService(client, id_or_path)


class _OnService:
    def __init__(self, client: Client, id: str) -> None:
        self._client, self._found = client, find(client, id)
        self.info = self._found.info

    def ask(self, question: str, format: str, fields: dict[str, Any]) -> tuple[bytes, list[str]]:
        response = self._found.ask(question, format, **fields)
        return response.content, header_warnings(response)

    def dataset_info(self) -> dict[str, Any]:
        id = self.info.get("dataset_id")
        return self._client.dataset(id).info if id else self.info


class _OnDisk:
    def __init__(self, path: Path) -> None:
        with needs_full_package("Reading an archive without a service"):
            from csistore.local.opened import Opened

        self._opened = Opened(path.absolute(), cores=None)
        self.info = self._opened.info()

    def ask(self, question: str, format: Any, fields: dict[str, Any]) -> tuple[bytes, list[str]]:
        from csistore.formats.answers import encode

        fields = with_defaults(question, fields, self.info["request"]["conditions"] or {})
        answer = self._opened.answer(question, fields)
        return b"".join(encode(answer, format)), answer["warnings"]

    def dataset_info(self) -> dict[str, Any]:
        return dict(self.info["dataset"])
