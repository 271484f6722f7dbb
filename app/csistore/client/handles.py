"""What a data set and a compression on a service share: a description, and queries over HTTP."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import httpx

from csistore.client.answers import header_warnings, read_npy, read_npz
from csistore.client.encoding import query_body
from csistore.client.keywords import Array, given
from csistore.client.queries import Answer, Queries
from csistore.client.transport import Transport
from csistore.errors import CsiStoreError, NotFoundError


class Handle(Queries):
    """Something that the service stores. `info` is its description as it was last fetched.

    Another thread may replace `info` at any time, so a method goes by the answers that it got.
    """

    collection: ClassVar[str]

    def __init__(self, transport: Transport, info: dict[str, Any], progress: bool | None) -> None:
        self._transport, self._progress = transport, progress
        self.info, self.id = info, str(info["id"])
        self.path = self.path_of(self.id)

    @classmethod
    def path_of(cls, id: str) -> str:
        """The route of the data set or compression with this id."""
        if not (id.isascii() and id.isalnum()):  # anything else could name another route
            raise NotFoundError(f"{id!r} is no id: an id has only letters and digits.")
        return f"/v1/{cls.collection}/{id}"

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.id!r})"

    @property
    def warnings(self) -> list[str]:
        """What was assumed and could be wrong, as it was last fetched."""
        return list(self.info.get("warnings", []))

    def refresh(self) -> Self:
        """Fetch `info` again."""
        self.info = self._transport.get(self.path)
        return self

    def delete(self) -> None:
        """Delete it from the service. A data set takes its compressions with it."""
        self._transport.send("DELETE", self.path)

    def ask(self, question: str, format: str, **query: Any) -> httpx.Response:
        """The whole answer to a query as a file. No warning is issued.

        Args:
            question: "sinr", "csi", "grants", "gains", "channels" or "paths".
            format: "json", "npy", "npz" or "mat".
            **query: The keywords of the method of that name.

        Returns:
            The response, whose `content` is the file.
        """
        body = query_body(self._with_defaults(question, given(query)))
        path = f"{self.path}/{question}"
        return self._transport.send("POST", path, body, params={"format": format})

    def _answer(self, question: str, fields: dict[str, Any], arrays: Sequence[str]) -> Answer:
        params = {"format": "npy" if len(arrays) == 1 else "npz"}
        if question == "link":
            method, body = "GET", None
            path = f"{self.path}/links/{fields['user']:d}/{fields['station']:d}"
            params |= given({"snapshot": fields.get("snapshot")})
        else:
            method, body, path = "POST", query_body(fields), f"{self.path}/{question}"
        found: dict[str, Array] = {}

        def read(response: httpx.Response) -> None:
            is_npy = params["format"] == "npy"
            found.update({arrays[0]: read_npy(response)} if is_npy else read_npz(response))

        response = self._transport.send(method, path, body, consume=read, params=params)
        if lacking := [name for name in arrays if name not in found]:
            raise CsiStoreError(f"The service answers without {lacking[0]}. Upgrade it.")
        return Answer([found[name] for name in arrays], header_warnings(response))
