"""Request bodies. They stream to disk, and their content decides how they are read."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import IO, Annotated, Any, TypeVar

from fastapi import Depends, Request
from pydantic import BaseModel, ValidationError
from starlette.concurrency import run_in_threadpool

from csistore.api.context import Served
from csistore.api.problems import describe
from csistore.errors import InvalidInputError
from csistore.formats.containers import UNNAMED, read_container
from csistore.formats.drops import Choices, Drop, read_drop
from csistore.formats.lazy import Workspace, loaded

M = TypeVar("M", bound=BaseModel)

_WRITE_BYTES = 1 << 20


@dataclass(frozen=True)
class Received:
    file: IO[bytes]
    workspace: Workspace

    def drop(self, choices: Choices, single: bool = False) -> Drop:
        return read_drop(self.file, choices, self.workspace, single)

    def fields(self, model: type[M]) -> M:
        """The body as a model. An empty body has no fields."""
        values = read_container(self.file, self.workspace).variables if self.file.tell() else {}
        if UNNAMED in values:
            raise InvalidInputError("The body must have named fields, not be a bare array.")
        try:
            return model.model_validate({name: loaded(value) for name, value in values.items()})
        except ValidationError as error:
            raise InvalidInputError(describe(error.errors())) from error


async def _receive(request: Request, service: Served) -> AsyncIterator[Received]:
    with Workspace(service.settings.scratch_dir) as workspace:
        file, pending = workspace.file(), bytearray()
        async for piece in request.stream():
            pending += piece
            if len(pending) >= _WRITE_BYTES:
                await run_in_threadpool(file.write, pending)
                pending.clear()
        file.write(pending)
        yield Received(file, workspace)


Body = Annotated[Received, Depends(_receive)]

# FastAPI does not parse these bodies, so it must be told what to document.

MODELS: list[type[BaseModel]] = []

_BINARY = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
FILE_BODY = {"requestBody": {"required": True, "content": _BINARY}}


def fields_body(model: type[BaseModel]) -> dict[str, Any]:
    MODELS.append(model)
    schema = {"$ref": f"#/components/schemas/{model.__name__}"}
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}
