"""The parts of a multipart form. Its boundary is taken from the body's first line."""

from typing import IO

from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from csistore.errors import UnreadableError
from csistore.formats.containers.workspace import Workspace

_MAX_PARTS = 32


class _Parts:
    def __init__(self, workspace: Workspace) -> None:
        self.found: list[tuple[str, IO[bytes]]] = []
        self.ended = False
        self._workspace, self._header, self._name = workspace, b"", ""

    def on_header_value(self, data: bytes, start: int, end: int) -> None:
        self._header = (self._header + data[start:end])[:4096]

    def on_header_end(self) -> None:
        kind, options = parse_options_header(self._header)
        if kind == b"form-data":
            self._name = options.get(b"name", b"").decode(errors="replace")
        self._header = b""

    def on_headers_finished(self) -> None:
        if len(self.found) == _MAX_PARTS:
            raise UnreadableError(f"The form has more than {_MAX_PARTS} parts.")
        self.found.append((self._name, self._workspace.file()))

    def on_part_data(self, data: bytes, start: int, end: int) -> None:
        self.found[-1][1].write(data[start:end])

    def on_end(self) -> None:
        self.ended = True


def read_parts(file: IO[bytes], workspace: Workspace) -> list[tuple[str, IO[bytes]]]:
    """Each part's name, and its content in a scratch file."""
    parts, boundary = _Parts(workspace), file.readline(256)[2:].strip()
    file.seek(0)
    try:
        parser = MultipartParser(
            boundary,
            {
                "on_header_value": parts.on_header_value,
                "on_header_end": parts.on_header_end,
                "on_headers_finished": parts.on_headers_finished,
                "on_part_data": parts.on_part_data,
                "on_end": parts.on_end,
            },
        )
        while piece := file.read(1 << 20):
            parser.write(piece)
    except FormParserError as error:
        raise UnreadableError(f"The multipart form is corrupt: {error}.") from error
    if not parts.ended:
        raise UnreadableError("The multipart form is truncated. Send it again, whole.")
    return parts.found
