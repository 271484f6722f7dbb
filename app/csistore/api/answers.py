"""Arrays as responses, in the format that the caller asked for."""

import json
from collections.abc import AsyncIterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel

from csistore.api.answer_files import answer_file
from csistore.api.schemas.requests import AnswerOptions, LinkAnswerOptions
from csistore.formats.answers import MEDIA_TYPES, Format, Piece
from csistore.wording import counted

_ACCEPTED: dict[str, Format] = {
    **{media_type: form for form, media_type in MEDIA_TYPES.items()},
    "application/octet-stream": "npy",
}

_STREAMED_BYTES = 1 << 20  # less is fastest when it is joined, and sent in one call
_PART_BYTES = 4 << 20
_WARNING_BYTES = 3000  # by default, nginx has 4 KiB for all headers of an answer
_LEFT_OUT = "{} did not fit in this header. An answer in JSON, npz or mat has all."


@dataclass(frozen=True)
class Responder:
    """Writes answers in one format."""

    form: Format

    def __call__(
        self, fields: Mapping[str, Any], headers: Mapping[str, str] | None = None
    ) -> Response:
        """The first field is the main array."""
        headers = {"Vary": "Accept", **warning_header(fields.get("warnings")), **(headers or {})}
        pieces, media_type = answer_file(fields, self.form), MEDIA_TYPES[self.form]
        if (size := sum(map(len, pieces))) < _STREAMED_BYTES:
            return Response(b"".join(pieces), headers=headers, media_type=media_type)
        # Without a length, uvicorn would copy each piece to frame it as a chunk.
        headers["Content-Length"] = str(size)
        return StreamingResponse(_in_parts(pieces), headers=headers, media_type=media_type)


async def _in_parts(pieces: list[Piece]) -> AsyncIterator[Piece]:
    """Views of bounded size, since asyncio copies what the socket does not take at once.

    It is asynchronous because Starlette would go to a thread for each item of a plain iterator.
    """
    for piece in pieces:
        for start in range(0, len(piece), _PART_BYTES):
            yield memoryview(piece)[start : start + _PART_BYTES]


def warning_header(warnings: list[str] | None) -> dict[str, str]:
    """For answers that have no room for warnings: .npy, and those without a body."""
    if not warnings:
        return {}
    kept: list[str] = []
    longest_note = _LEFT_OUT.format(counted(len(warnings), "more warning"))
    for text in warnings:
        if len(json.dumps([*kept, text, longest_note])) <= _WARNING_BYTES:
            kept.append(text)
    if left_out := len(warnings) - len(kept):
        kept.append(_LEFT_OUT.format(counted(left_out, "more warning")))
    return {"X-Warnings": json.dumps(kept)}


async def _negotiate(request: Request, options: Annotated[AnswerOptions, Query()]) -> Responder:
    offers = [_offer(entry) for entry in request.headers.get("accept", "").lower().split(",")]
    known = [
        (quality, _ACCEPTED[name]) for name, quality in offers if name in _ACCEPTED and quality
    ]
    best: Format = max(known, key=lambda offer: offer[0])[1] if known else "json"
    return Responder(options.format or best)


def _offer(entry: str) -> tuple[str, float]:
    name, *parameters = (part.strip() for part in entry.split(";"))
    try:
        return name, next((float(p[2:]) for p in parameters if p.startswith("q=")), 1.0)
    except ValueError:
        return name, 0.0


Negotiated = Annotated[Responder, Depends(_negotiate)]


async def _negotiate_link(
    request: Request, options: Annotated[LinkAnswerOptions, Query()]
) -> tuple[Responder, int | None]:
    return await _negotiate(request, options), options.snapshot


AnswerAndSnapshot = Annotated[tuple[Responder, int | None], Depends(_negotiate_link)]


def answers(model: type[BaseModel]) -> dict[int | str, dict[str, Any]]:
    """How to document a route that answers with arrays."""
    binary: dict[str, Any] = {name: {} for form, name in MEDIA_TYPES.items() if form != "json"}
    return {200: {"model": model, "content": binary}}
