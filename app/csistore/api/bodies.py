"""Request bodies. They stream to disk, and their content decides how they are read."""

import asyncio
import hashlib
import io
import re
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from typing import IO, Annotated, Any, TypeVar
from urllib.parse import parse_qsl

from fastapi import Depends, Header, Request
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool

from csistore.api.context import service_of
from csistore.api.schemas.uploads import FileOptions, NewSnapshots
from csistore.channel import Sampling
from csistore.errors import InvalidInputError, TooLargeError, UnreadableError
from csistore.formats.containers.detection import UNNAMED, Container, read_container
from csistore.formats.containers.multipart import read_parts
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Drop, read_drop
from csistore.formats.fields import as_fields
from csistore.queries.fields import validated
from csistore.store.archives.files import ArchiveFiles, ZippedFiles

M = TypeVar("M", bound=BaseModel)
Options = TypeVar("Options", bound=FileOptions)

_WRITE_BYTES = 1 << 20
_BOUNDARY_BYTES = 256
_QUIET_SECONDS = 120
_MOST_PARAMETERS = 100
_QUERY_STRING_BYTES = 8 << 20  # 100,000 frequencies, with every digit percent-encoded

# The start of a form whose first part holds the parameters that are too long for a URL.
_QUERY_STRING_FORM = re.compile(
    rb'--.+\r\n(?:.+\r\n)*?content-disposition: *form-data; *name="?query_string["\r;]', re.I
)


@dataclass(frozen=True)
class Received:
    """A whole body, and the workspace in which it is parsed."""

    file: IO[bytes]
    workspace: Workspace

    def drop(
        self, options: Options, single: bool = False, into: Sampling | None = None
    ) -> tuple[Drop, Options]:
        """The file's network, and the query's options together with a form's."""
        container, options = self._open(options)
        return self._drop(container, options, single, into)

    def archive(self) -> ArchiveFiles:
        """The files of an exported compression, which is the body or the only part of a form."""
        file, size = self.file, self.file.seek(0, io.SEEK_END)
        file.seek(0)
        if file.read(2) == b"--":
            file.seek(0)
            self.workspace.need_room(size)
            if len(parts := read_parts(file, self.workspace)) != 1:
                raise UnreadableError("The form must have one part: the archive.")
            ((_, file),) = parts
        return ZippedFiles(file, self.workspace.limits)

    def snapshots(self, options: FileOptions, into: Sampling) -> tuple[Drop | None, NewSnapshots]:
        """What is appended: a network unless the body has only times or a count, and when it is."""
        container, options = self._open(options)
        if set(container.variables) <= set(NewSnapshots.model_fields):
            given = options.model_dump(exclude_none=True)
            return None, validated(NewSnapshots, given | as_fields(container))
        drop, options = self._drop(container, options, False, into)
        times = drop.sampling.times if drop.snapshot_interval is None else None
        return drop, NewSnapshots.model_construct(
            times=None if times is None else times.tolist(),
            snapshots=drop.sampling.snapshots,
            snapshot_interval=options.snapshot_interval,
        )

    def _open(self, options: Options) -> tuple[Container, Options]:
        """The uploaded file, and the URL's options with those of a form's part `query_string`.

        Such a form has one more part, which is read as if it were the whole body.
        """
        size = self.file.seek(0, io.SEEK_END)
        self.file.seek(0)
        if not _QUERY_STRING_FORM.match(self.file.read(4 * _BOUNDARY_BYTES)):
            return read_container(self.file, self.workspace), options
        self.file.seek(0)
        self.workspace.need_room(size)
        parts = [part for _, part in read_parts(self.file, self.workspace)]
        if len(parts) != 2:
            raise UnreadableError("A form that starts with query_string must then have one file.")
        query_string, file = parts
        values = options.model_dump(exclude_none=True) | self._parameters(query_string)
        options = validated(type(options), values)
        return read_container(file, self.workspace), options

    def _parameters(self, query_string: IO[bytes]) -> dict[str, str]:
        size = query_string.seek(0, io.SEEK_END)
        if size > _QUERY_STRING_BYTES:
            raise TooLargeError(
                f"The parameters take {size:,} bytes, and at most {_QUERY_STRING_BYTES:,} are "
                "read. Give fewer frequencies."
            )
        query_string.seek(0)
        try:
            text = query_string.read().decode().strip()
            pairs = parse_qsl(text, keep_blank_values=True, max_num_fields=_MOST_PARAMETERS)
        except ValueError as error:
            raise UnreadableError("query_string must be a URL's query, as a=1&b=2.") from error
        if len(parameters := dict(pairs)) < len(pairs):
            raise InvalidInputError("query_string repeats a parameter. Write a list with commas.")
        return parameters

    def _drop(
        self, container: Container, options: Options, single: bool, into: Sampling | None
    ) -> tuple[Drop, Options]:
        options = validated(type(options), options.model_dump(exclude_none=True) | container.fields)
        return read_drop(container, options.choices(into), self.workspace, single), options

    def digest(self, options: BaseModel) -> str:
        """What tells a repetition of this request, without parsing it."""
        digest = hashlib.sha256(options.model_dump_json(exclude_none=True).encode())
        for piece in _without_boundary(self.file):
            digest.update(piece)
        return digest.hexdigest()

    def fields(self, model: type[M]) -> M:
        """The body as a model. An empty body has no fields."""
        if not (size := self.file.tell()):
            return validated(model, {})
        self.workspace.size_limit = "max_query_bytes"
        self.workspace.limits.check("max_query_bytes", size, "The size of the body in bytes")
        container = read_container(self.file, self.workspace)
        if UNNAMED in container.variables:
            raise InvalidInputError("The body must have named fields, not be a bare array.")
        return validated(model, as_fields(container))


def _without_boundary(file: IO[bytes]) -> Iterator[bytes]:
    """The file in pieces, less a form's boundary, which its sender draws anew each time."""
    file.seek(0)
    boundary = file.readline(_BOUNDARY_BYTES).strip()
    file.seek(0)
    if boundary.startswith(b"--"):
        while line := file.readline(_WRITE_BYTES):
            yield b"--" + line.removeprefix(boundary) if line.startswith(boundary) else line
    else:
        yield from iter(lambda: file.read(_WRITE_BYTES), b"")


async def _pieces(request: Request) -> AsyncIterator[bytes]:
    """A sender that goes quiet would hold a place among the heavy requests for ever."""
    stream = request.stream()
    try:
        while True:
            async with asyncio.timeout(_QUIET_SECONDS):
                piece = await anext(stream, b"")
            if not piece:
                return
            yield piece
    except TimeoutError:
        raise UnreadableError(f"The body stalled for {_QUIET_SECONDS} s. Send it again.") from None


async def _receive(request: Request) -> AsyncIterator[Received]:
    settings, what = service_of(request).settings, "The size of the body in bytes"
    with Workspace(settings, settings.scratch_dir) as workspace:
        declared = int(request.headers.get("content-length", 0))
        settings.check("max_body_bytes", declared, what, "Upload the links one by one.")
        if declared >= _WRITE_BYTES:
            workspace.need_room(declared)
        file, pending = workspace.file(), bytearray()
        async for piece in _pieces(request):
            pending += piece
            settings.check("max_body_bytes", file.tell() + len(pending), what)
            if len(pending) >= _WRITE_BYTES:
                await run_in_threadpool(file.write, pending)
                pending.clear()
        file.write(pending)
        yield Received(file, workspace)


Body = Annotated[Received, Depends(_receive)]

Key = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key", max_length=255, description="Makes a retry of this request safe."
    ),
]

# FastAPI does not parse these bodies, so it must be told what to document.

MODELS: list[type[BaseModel]] = []

_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
FILE_BODY = {"requestBody": {"required": True, "content": _BINARY}}


def fields_body(model: type[BaseModel]) -> dict[str, Any]:
    """How to document a route whose body holds the fields of `model`."""
    MODELS.append(model)
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}
