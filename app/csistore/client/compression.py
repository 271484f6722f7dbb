"""A compression on the service: its job, its report and its archive."""

import math
import os
import secrets
import time
from pathlib import Path
from typing import Any, Self

import httpx

from csistore.client.bars import bar
from csistore.client.handles import Handle
from csistore.errors import CompressionFailedError

_UNFINISHED = "queued", "running"


class Compression(Handle):
    """A compressed network, from `Dataset.compress`, `Client.import_archive` or `compression`.

    Its SINR queries default to the conditions that it was verified for, and its CSI reports and
    grants to their noise.
    """

    collection = "compressions"

    @property
    def report(self) -> dict[str, Any] | None:
        """Its bytes, ranks and errors. None until it is done."""
        return self.info["report"] and dict(self.info["report"])

    def wait(self, timeout: float | None = None) -> Self:
        """Wait until it is done.

        Args:
            timeout: The most seconds to wait; unlimited by default.

        Returns:
            This compression, with its report.

        Raises:
            CompressionFailedError: If it fails.
            TimeoutError: If `timeout` passes first. The job goes on.
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        info = self.info
        with bar("queued", 1, self._progress) as update:
            while info["status"] in _UNFINISHED:
                if (left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError(f"Compression {self.id} is still {info['status']}.")
                info = self._transport.get(self.path, wait=min(left, 1))
                if self.info["status"] in _UNFINISHED:  # else another thread has seen it end
                    self.info = info
                update(completed=info["progress"], description=info["stage"] or info["status"])
        if info["status"] == "failed":
            raise CompressionFailedError(f"Compression {self.id} failed: {info['error']}")
        return self

    def export(self, file: str | os.PathLike[str]) -> None:
        """Save it as an archive, for `csistore.open` or `Client.import_archive`.

        Args:
            file: The path of the zip, such as "drop.zarr.zip". It appears only once it is whole.
        """
        partial = Path(f"{os.fspath(file)}.{secrets.token_hex(4)}.partial")

        def save(response: httpx.Response) -> None:
            size = (self.report or {}).get("bytes")
            with partial.open("wb") as out, bar("exporting", size, self._progress) as update:
                for piece in response.iter_bytes():
                    update(advance=out.write(piece))

        try:
            self._transport.send("GET", f"{self.path}/archive", consume=save)
            partial.replace(file)
        finally:
            partial.unlink(missing_ok=True)

    def _default_conditions(self) -> dict[str, Any]:
        return self.info["request"]["conditions"] or {}
