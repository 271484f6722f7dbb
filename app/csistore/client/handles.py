"""Data sets and compressions on the service."""

import io
import json
import os
import secrets
import time
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias

import httpx
import numpy as np
from numpy.typing import ArrayLike, NDArray

from csistore.client.bars import bar, file_pieces
from csistore.client.links import REQUEST_BYTES, Links
from csistore.client.queries import CONDITIONS, encoded, warn, warn_of, with_defaults
from csistore.client.transport import Content, Transport, given, npz, plain
from csistore.client.uploads import bytes_upload, file_upload, in_seconds
from csistore.errors import CompressionFailedError, ConflictError, InvalidInputError, NotFoundError

Array: TypeAlias = NDArray[Any]

_LINK_OPTIONS = (
    "axes",
    "domain",
    "direction",
    "delay_unit",
    "time_unit",
    "evaluate",
    "first_snapshot",
)
_UNFINISHED = "queued", "running"


class Handle:
    """`info` is the service's description as it was last fetched.

    Another thread may replace `info` at any time, so a method goes by the answers that it got.
    """

    collection: ClassVar[str]

    def __init__(self, transport: Transport, info: dict[str, Any], progress: bool | None) -> None:
        self._transport, self._progress = transport, progress
        self.info, self.id = info, str(info["id"])
        self.path = self.path_of(self.id)

    @classmethod
    def path_of(cls, id: str) -> str:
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
        self.info = self._transport.get(self.path)
        return self

    def delete(self) -> None:
        self._transport.send("DELETE", self.path)

    def sinr(self, **query: Any) -> Array:
        """Linear SINR as (time, frequency, user, stream). Takes the fields of the SINR route."""
        return self._array(self.ask("sinr", "npy", **query))

    def sinr_with_effective(self, eesm_beta: ArrayLike, **query: Any) -> tuple[Array, Array]:
        """`sinr`, and from the same request the linear effective SINR as (time, user)."""
        response = self.ask("sinr", "npz", eesm_beta=eesm_beta, **query)
        warn_of(response, stacklevel=2)
        with np.load(io.BytesIO(response.content)) as answer:
            return answer["sinr"], answer["effective_sinr"]

    def gains(self, **query: Any) -> Array:
        """Mean |H|^2 as (time, frequency, user, station). Takes the fields of the gains route."""
        return self._array(self.ask("gains", "npy", **query))

    def channels(self, **query: Any) -> Array:
        """H as (time, frequency, user, station, rx, tx). Takes the fields of the channel route."""
        return self._array(self.ask("channels", "npy", **query))

    def paths(self, **query: Any) -> tuple[Array, Array]:
        """Sionna's `a` (1, user, rx, station, tx, path, time) and `tau` (1, user, station, path).

        Takes `times`, `users` and `stations`.
        """
        response = self.ask("paths", "npz", **query)
        warn_of(response, stacklevel=2)
        with np.load(io.BytesIO(response.content)) as answer:
            return answer["a"], answer["tau"]

    def link(self, user: int, station: int, snapshot: int | None = None) -> Array:
        """(rx, tx, path or frequency). A time series adds its snapshots, unless one is named."""
        path = f"{self.path}/links/{user:d}/{station:d}"
        params = given({"format": "npy", "snapshot": snapshot})
        return self._array(self._transport.send("GET", path, params=params))

    def ask(self, question: str, format: str, **query: Any) -> httpx.Response:
        """The whole answer to `sinr`, `gains`, `channels` or `paths`, as json, npy, npz or mat."""
        return self._transport.send(
            "POST", f"{self.path}/{question}", encoded(given(query)), params={"format": format}
        )

    @staticmethod
    def _array(response: httpx.Response) -> Array:
        warn_of(response, stacklevel=3)
        return np.asarray(np.load(io.BytesIO(response.content)))


class Compression(Handle):
    """Its SINR queries default to the conditions that it was verified for."""

    collection = "compressions"

    @property
    def report(self) -> dict[str, Any] | None:
        return self.info["report"] and dict(self.info["report"])

    def wait(self, timeout: float | None = None) -> Self:
        """Return when it is done. Raises CompressionFailedError, or TimeoutError."""
        deadline = time.monotonic() + (np.inf if timeout is None else timeout)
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

    def ask(self, question: str, format: str, **query: Any) -> httpx.Response:
        fields = given(query)
        if question == "sinr":
            fields = with_defaults(fields, self.info["request"]["conditions"] or {})
        return super().ask(question, format, **fields)

    def export(self, file: str | os.PathLike[str]) -> None:
        """Save the Zarr group as a zip. The file appears only once it is whole."""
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


class Dataset(Handle):
    """Its queries are answered exactly, from the source."""

    collection = "datasets"

    def put_link(
        self, user: int, station: int, channel: ArrayLike | None = None, **fields: ArrayLike | None
    ) -> None:
        """Upload `channel` (rx, tx, path), or `left` and `right`; with `delays` and `dopplers`.

        In a time series `channel` ends with its snapshots, from `first_snapshot` on. Also takes the
        parameters `axes`, `domain`, `direction`, `delay_unit`, `time_unit` and `evaluate`.
        """
        warn(self.send_link(user, station, {"channel": channel, **fields}), stacklevel=2)

    def send_link(self, user: int, station: int, fields: dict[str, Any]) -> list[str]:
        """`put_link`, which returns the link's warnings instead of issuing them."""
        arrays = given(fields)
        options = {name: arrays.pop(name) for name in _LINK_OPTIONS if name in arrays}
        path = f"{self.path}/links/{user:d}/{station:d}"
        upload = bytes_upload(npz(arrays), options)
        answer = self._transport.send("PUT", path, **upload._asdict()).json()
        return list(answer.get("warnings", []))

    def append(
        self,
        channels: ArrayLike | None = None,
        *,
        delays: ArrayLike | None = None,
        dopplers: ArrayLike | None = None,
        times: ArrayLike | None = None,
        snapshot_interval: float | None = None,
        snapshots: int | None = None,
        direction: str | None = None,
        delay_unit: str | None = None,
        time_unit: str | None = None,
        resume: bool = False,
        parallel: int = 4,
    ) -> range:
        """Append `channels` (user, station, rx, tx, path or frequency, snapshot) to a time series.

        One snapshot may lack the last axis. Without `times` they follow at `snapshot_interval`, by
        default the data set's. Without `channels`, `times` or a number of `snapshots` makes room
        for `put_link`. It returns the numbers of the new snapshots. `times` are in `time_unit`
        (s, ms, us or ns), by default seconds.

        Arrays past 64 MiB go link by link. If that fails, call again with `resume=True`.
        """
        times = plain(in_seconds(times, time_unit))
        when = {"times": times, "snapshot_interval": snapshot_interval, "snapshots": snapshots}
        if channels is None:
            info = self._append(json.dumps(plain(when)).encode())
            return _last_snapshots(info, np.asarray(times).size if snapshots is None else snapshots)
        if self.info.get("times") is None:
            raise ConflictError(f"Data set {self.id} is no time series, so it cannot grow.")
        channels, known = np.asarray(channels), self.warnings
        channel = channels[..., None] if channels.ndim == 5 else channels
        parts = {"channel": channel, "delays": delays, "dopplers": dopplers}
        links = Links(parts, {"direction": direction, "delay_unit": delay_unit}, is_series=True)
        links.sample_at(self.info["frequencies"], self.info["frequencies"] is not None)
        if snapshots not in (None, count := channel.shape[-1]):
            raise InvalidInputError(f"snapshots is {snapshots}, but the channels have {count}.")
        if links.nbytes <= REQUEST_BYTES and not resume:
            arrays, options = links.whole()
            options["snapshot_interval"] = snapshot_interval
            upload = bytes_upload(npz(arrays | {"times": times}), options)
            info = self._append(**upload._asdict())
        else:
            info = self._append_links(links, when | {"snapshots": count}, resume, parallel)
        warn((text for text in self.warnings if text not in known), stacklevel=2)
        return _last_snapshots(info, count)

    def append_file(self, file: str | os.PathLike[str], **options: Any) -> None:
        """Append a simulator's file of the whole network. Takes the import parameters."""
        path, known = Path(file), self.warnings
        with file_pieces(path, self._progress) as pieces:
            self._append(**file_upload(pieces, path.stat().st_size, options)._asdict())
        warn((text for text in self.warnings if text not in known), stacklevel=2)

    def _append(self, content: Content, **options: Any) -> dict[str, Any]:
        """Returns the data set's description, whose last snapshots are the appended ones."""
        self.info = info = self._transport.create(f"{self.path}/snapshots", content, **options)
        return info

    def _append_links(
        self, links: Links, when: dict[str, Any], resume: bool, parallel: int
    ) -> dict[str, Any]:
        """As `_append`, but it makes room first and then fills it link by link."""
        fewer = self.info["frequencies"] is None and links.shape["paths"] < self.info["paths"]
        links.check_fit(self.info, **{"paths": self.info["paths"]} if fewer else {})
        if resume:
            self.info = info = self._transport.get(self.path)
        else:
            info = self._append(json.dumps(plain(when)).encode())
        try:
            pairs = info["missing_links"] if resume else list(np.ndindex(links.pairs))
            links.send(self.send_link, pairs, info, parallel, self._progress)
        except BaseException as error:
            error.add_note("The snapshots are declared. To go on, append them with resume=True.")
            raise
        self.refresh()
        return info

    def compress(self, *, wait: bool = True, **request: Any) -> Compression:
        """Takes the fields of a request. Conditions may be given beside them; ranks as a tuple."""
        fields = given(request)
        if conditions := {name: fields.pop(name) for name in CONDITIONS if name in fields}:
            fields["conditions"] = fields.get("conditions", {}) | conditions
        if isinstance(ranks := fields.get("ranks"), tuple | list):
            fields["ranks"] = dict(zip(("rx", "tx", "path"), ranks, strict=True))
        info = self._transport.create(
            f"{self.path}/compressions", json.dumps(plain(fields)).encode()
        )
        compression = Compression(self._transport, info, self._progress)
        warn(compression.warnings, stacklevel=2)
        return compression.wait() if wait else compression

    def compressions(self) -> list[Compression]:
        found = self._transport.every("/v1/compressions", dataset_id=self.id)
        return [Compression(self._transport, info, self._progress) for info in found]

    def delete_source(self) -> None:
        """Free the uploaded tensors. Finished compressions go on working.

        It warns of the uses in which none of them promises an SINR error.
        """
        warn_of(self._transport.send("DELETE", f"{self.path}/source"), stacklevel=2)


def _last_snapshots(info: dict[str, Any], count: int) -> range:
    return range(info["snapshots"] - count, info["snapshots"])
