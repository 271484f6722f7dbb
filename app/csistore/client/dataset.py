"""A data set on the service: filling it, growing it and compressing it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, Never

import numpy as np
from numpy.typing import ArrayLike

from csistore.client.answers import header_warnings
from csistore.client.bars import file_pieces
from csistore.client.block_uploads import BlockUpload
from csistore.client.compression import Compression
from csistore.client.encoding import json_body, npz_body, plain
from csistore.client.handles import Handle
from csistore.client.keywords import (
    Axes,
    Direction,
    Domain,
    Interference,
    Model,
    Scope,
    TimeUnit,
    Weighting,
    given,
    given_keywords,
)
from csistore.client.links import REQUEST_BYTES, Links
from csistore.client.queries import POWERS, warn
from csistore.client.transport import Content
from csistore.client.uploads import bytes_upload, file_upload, in_seconds
from csistore.errors import ConflictError, InvalidInputError

_CONDITIONS = *POWERS, "noise_power", "noise_power_dbm", "streams", "interference"
_LINK_OPTIONS = (
    "axes",
    "domain",
    "direction",
    "delay_unit",
    "time_unit",
    "evaluate",
    "first_snapshot",
)


class Dataset(Handle):
    """A network as it was uploaded, from `Client.upload`, `import_file`, `create` or `dataset`.

    Its queries are answered exactly, from the source.
    """

    collection = "datasets"

    def put_link(
        self,
        user: int,
        station: int,
        channel: ArrayLike | None = None,
        *,
        left: ArrayLike | None = None,
        right: ArrayLike | None = None,
        delays: ArrayLike | None = None,
        dopplers: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        times: ArrayLike | None = None,
        first_snapshot: int | None = None,
        axes: Axes | None = None,
        domain: Domain | None = None,
        direction: Direction | None = None,
        delay_unit: TimeUnit | None = None,
        time_unit: TimeUnit | None = None,
        evaluate: bool | None = None,
        **arrays: ArrayLike | None,
    ) -> None:
        """Upload or replace one link. It is durable when this returns.

            dataset.put_link(3, 0, channel, delays=delays)

        Args:
            user: The link's user, counted from 0.
            station: The link's station, counted from 0.
            channel: Complex, (rx, tx, path or frequency). In a time series it ends with snapshots.
            left: In place of `channel`, the complex path factors (path, rx, rank), so that
                `left[p] @ right[p]` is the matrix of path p.
            right: The other path factors, (path, rank, tx).
            delays: In `delay_unit`, (path,) or (path, snapshot).
            dopplers: Hertz, (path,) or (path, snapshot).
            frequencies: Hertz from the carrier, (frequency,), which must be the data set's.
            times: In `time_unit`, (snapshot,), which must be the data set's.
            first_snapshot: The number of the first of these snapshots; 0 by default.
            axes: Those of `channel`, if they are others, such as "tx,rx,path".
            domain: Whether the third axis runs over "paths" or "frequency".
            direction: "uplink" if the station receives in these arrays. The link is stored as
                its downlink.
            delay_unit: "s" (the default), "ms", "us" or "ns".
            time_unit: Likewise.
            evaluate: Store the paths' response at the data set's frequencies.
            arrays: Further variables, which are read as those of a simulator's file are.
        """
        fields = dict(locals())
        for name in "self", "user", "station", "arrays":
            del fields[name]
        warn(self.send_link(user, station, fields | arrays), stacklevel=2)

    def send_link(self, user: int, station: int, fields: dict[str, Any]) -> list[str]:
        """`put_link`, which returns the link's warnings instead of issuing them."""
        arrays = given(fields)
        options = {name: arrays.pop(name) for name in _LINK_OPTIONS if name in arrays}
        path = f"{self.path}/links/{user:d}/{station:d}"
        upload = bytes_upload(npz_body(arrays), options)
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
        direction: Direction | None = None,
        delay_unit: TimeUnit | None = None,
        time_unit: TimeUnit | None = None,
        resume: bool = False,
        parallel: int = 4,
    ) -> range:
        """Append snapshots of the whole network to a time series, and return their numbers.

            dataset.append(channels, times=[0.010, 0.011])

        Arrays of up to 64 MiB go in one request, which is stored whole or not at all. For larger
        ones the snapshots are declared first, and then filled a block of links at a time.

        Args:
            channels: Complex, (user, station, rx, tx, path or frequency, snapshot). One snapshot
                may lack the last axis. Without them, the call only makes room for `put_link`.
            delays: In `delay_unit`, (user, station, path), and perhaps snapshot.
            dopplers: Hertz, (user, station, path), and perhaps snapshot.
            times: In `time_unit`, (snapshot,), ascending.
            snapshot_interval: In place of `times`, the seconds from one snapshot to the next. By
                default the data set's.
            snapshots: How many to make room for, where there are no `channels` or `times`.
            direction: "uplink" if the stations receive, so that arrays start with (station, user).
            delay_unit: "s" (the default), "ms", "us" or "ns".
            time_unit: Likewise.
            resume: After a failure, send the links that are still missing. They fill the
                snapshots at `times`, or without those the last ones.
            parallel: How many requests are under way at once.
        """
        times = plain(in_seconds(times, time_unit))
        when = {"times": times, "snapshot_interval": snapshot_interval, "snapshots": snapshots}
        if channels is None:
            count = np.asarray(times).size if snapshots is None else snapshots
            return _appended(self._append(json_body(when)), count)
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
            upload = bytes_upload(npz_body(arrays | {"times": times}), options)
            appended = _appended(self._append(**upload._asdict()), count)
        else:
            appended = self._append_blocks(links, when | {"snapshots": count}, resume, parallel)
        warn((text for text in self.warnings if text not in known), stacklevel=2)
        return appended

    def append_file(
        self,
        file: str | os.PathLike[str],
        *,
        variable: str | None = None,
        axes: Axes | None = None,
        batch: int | None = None,
        snapshot: int | None = None,
        domain: Domain | None = None,
        direction: Direction | None = None,
        delays: str | None = None,
        dopplers: str | None = None,
        delay_unit: TimeUnit | None = None,
        time_unit: TimeUnit | None = None,
        subcarrier_spacing: float | None = None,
        snapshot_interval: float | None = None,
        frequencies: ArrayLike | None = None,
        evaluate: bool | None = None,
        **unknown: Never,
    ) -> None:
        """Append the snapshots in a simulator's file of the whole network to a time series.

            dataset.append_file("second_10.mat", delay_unit="ns")

        The file is read as by `Client.import_file`, which explains the keywords.

        Args:
            file: Its path.
            variable: The variable that holds the channels.
            axes: That variable's axes, such as "user,station,rx,tx,path,snapshot".
            batch: Which of a batch to take, counted from 0.
            snapshot: Which one snapshot to take, counted from 0; all by default.
            domain: Whether a link's third axis runs over "paths" or "frequency".
            direction: "uplink" if the file's receivers are the stations.
            delays: The name of the variable that holds them, or "none".
            dopplers: The name of the variable that holds them in hertz, or "none".
            delay_unit: Of the file's delays: "s", "ms", "us" or "ns".
            time_unit: Of the file's times, likewise.
            subcarrier_spacing: Hertz between the samples of a response.
            snapshot_interval: Seconds between snapshots that have no times. By default the data
                set's.
            frequencies: Hertz from the carrier, (frequency,), which must be the data set's.
            evaluate: Store the paths' response at the data set's frequencies.
        """
        options = given_keywords(locals(), "file")
        path, known = Path(file), self.warnings
        with file_pieces(path, self._progress) as pieces:
            self._append(**file_upload(pieces, path.stat().st_size, options)._asdict())
        warn((text for text in self.warnings if text not in known), stacklevel=2)

    def _append(self, content: Content, **options: Any) -> dict[str, Any]:
        """Returns the answer: the data set's description, and where the new snapshots start."""
        answer = self._transport.create(f"{self.path}/snapshots", content, **options)
        self.info = {name: x for name, x in answer.items() if name != "first_snapshot"}
        return answer

    def _append_blocks(
        self, links: Links, when: dict[str, Any], resume: bool, parallel: int
    ) -> range:
        """Declare the snapshots, unless they are resumed, and fill them. Returns their numbers."""
        fewer = self.info["frequencies"] is None and links.shape["paths"] < self.info["paths"]
        links.check_fit(self.info, **{"paths": self.info["paths"]} if fewer else {})
        if resume:
            self.info = info = self._transport.get(self.path)
            snapshots = _declared(info, when["times"], when["snapshots"])
        else:
            info = self._append(json_body(when))
            snapshots = _appended(info, when["snapshots"])
        try:
            upload = BlockUpload(
                self._transport,
                self.path,
                info,
                links,
                first_snapshot=snapshots.start,
                parallel=parallel,
                progress=self._progress,
            )
            (upload.send_missing if resume else upload.send_all)()
        except BaseException as error:
            error.add_note("The snapshots are declared. To go on, append them with resume=True.")
            raise
        self.refresh()
        return snapshots

    def compress(
        self,
        *,
        noise_power: float | None = None,
        noise_power_dbm: float | None = None,
        stream_power: float | None = None,
        stream_power_dbm: float | None = None,
        streams: int | None = None,
        interference: Interference | None = None,
        conditions: dict[str, Any] | None = None,
        max_sinr_error: float | None = None,
        scope: Scope | None = None,
        max_link_error: float | None = None,
        ranks: Sequence[int] | dict[str, int] | None = None,
        model: Model | None = None,
        weighting: Weighting | None = None,
        max_sweeps: int | None = None,
        missing_links: Literal["refuse", "zero"] | None = None,
        wait: bool = True,
        **unknown: Never,
    ) -> Compression:
        """Compress the data set to an error target, or to fixed ranks.

            compression = dataset.compress(noise_power_dbm=-106, streams=2, max_sinr_error=0.01)

        The first six keywords are the conditions under which the SINR error is measured.

        Args:
            noise_power: Watts at each receive antenna. Conditions need this or `noise_power_dbm`.
            noise_power_dbm: The same in dBm.
            stream_power: Watts in each stream, the most that one will get; 1 by default.
            stream_power_dbm: The same in dBm.
            streams: How many each user is sent; 1 by default.
            interference: "all" (the default), "first_user" or "none", as for `sinr`.
            conditions: Those six as a dictionary. The keywords outrank it.
            max_sinr_error: The mean relative SINR error to stay within, as a fraction. It is
                0.01 if only conditions are given.
            scope: The uses in which that holds: at "full_load", under any downlink schedule
                ("scheduled", the default), or with codebooks, handovers and the uplink ("any").
            max_link_error: The relative Frobenius error that every link stays within.
            ranks: In place of targets, fixed ranks (rx, tx, path) for dense, unquantised cores.
            model: Which links share their bases: "groupwise" (the default), "shared" or
                "individual".
            weighting: What the fit minimises: the error in "sinr" (the default), or the
                "uniform" squared error.
            max_sweeps: The most sweeps of the fit; 10 by default.
            missing_links: Whether to "refuse" a data set that lacks links (the default), or to
                take them as "zero".
            wait: Return only when it is done. Otherwise call `Compression.wait` later.
        """
        fields = given_keywords(locals(), "wait")
        if beside := {name: fields.pop(name) for name in _CONDITIONS if name in fields}:
            fields["conditions"] = (conditions or {}) | beside
        if isinstance(ranks, tuple | list):
            fields["ranks"] = dict(zip(("rx", "tx", "path"), ranks, strict=True))
        info = self._transport.create(f"{self.path}/compressions", json_body(fields))
        compression = Compression(self._transport, info, self._progress)
        warn(compression.warnings, stacklevel=2)
        return compression.wait() if wait else compression

    def compressions(self) -> list[Compression]:
        """Its compressions, finished or not."""
        found = self._transport.every("/v1/compressions", dataset_id=self.id)
        return [Compression(self._transport, info, self._progress) for info in found]

    def delete_source(self) -> None:
        """Free the uploaded tensors. Finished compressions go on working.

        It warns of the uses in which none of them promises an SINR error.
        """
        response = self._transport.send("DELETE", f"{self.path}/source")
        warn(header_warnings(response), stacklevel=2)


def _appended(answer: dict[str, Any], count: int) -> range:
    """The numbers of the `count` snapshots that an append made.

    They need not be the last: before a request is repeated, another writer may append. But a
    service that does not say where they start leaves only that guess.
    """
    if (first := answer.get("first_snapshot")) is None:
        first = answer["snapshots"] - count
    return range(first, first + count)


def _declared(info: dict[str, Any], times: ArrayLike | None, count: int) -> range:
    """The numbers of the `count` snapshots of an append that is resumed. `times` are seconds."""
    stored = np.array(info["times"], np.float64)
    if times is None:
        wanted = stored[-count:]
        first = len(stored) - count
    else:
        wanted = np.ravel(times)
        first = int(np.abs(stored - wanted[0]).argmin()) if stored.size and wanted.size else 0
    found = stored[first : first + count]
    if not (len(found) == len(wanted) == count and np.allclose(found, wanted, rtol=1e-14, atol=0)):
        raise ConflictError(
            f"Data set {info['id']} does not have these {count} snapshots, so there is nothing to "
            "resume. Append them without resume."
        )
    return range(first, first + count)
