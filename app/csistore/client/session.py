"""A connection to the service, and the ways to put a network into it."""

import os
from pathlib import Path
from typing import Any, Never, Self

from numpy.typing import ArrayLike

from csistore.client.archives import as_zip
from csistore.client.bars import file_pieces
from csistore.client.block_uploads import BlockUpload
from csistore.client.compression import Compression
from csistore.client.connections import Connections
from csistore.client.dataset import Dataset
from csistore.client.encoding import plain
from csistore.client.keywords import Axes, Direction, Domain, TimeUnit, given_keywords
from csistore.client.links import Links
from csistore.client.queries import warn
from csistore.client.transport import Transport
from csistore.client.uploads import file_upload, in_seconds
from csistore.errors import InvalidInputError

DEFAULT_URL = "http://127.0.0.1:8000"


class Client:
    """A connection to a csistore service.

        with Client("http://127.0.0.1:8000") as client:
            dataset = client.import_file("drop.npz")

    A client, its data sets and its compressions may be shared among threads, inherited by a fork,
    copied and pickled.

    Args:
        url: By default CSISTORE_URL, or else http://127.0.0.1:8000.
        key: By default CSISTORE_API_KEY, or else CSISTORE_READ_API_KEY. A pickle holds a key that
            is given here, but never one from the environment.
        progress: Whether to show progress bars. By default they show on a terminal.
        retries: How often a request is repeated if the service is busy or cannot be reached.
        timeout: Seconds that the service may stay silent in a request; unlimited by default.
    """

    def __init__(
        self,
        url: str | None = None,
        key: str | None = None,
        *,
        progress: bool | None = None,
        retries: int = 6,
        timeout: float | None = None,
    ) -> None:
        url = url or os.environ.get("CSISTORE_URL") or DEFAULT_URL
        self._transport = Transport(Connections(url, key, timeout), retries)
        self._progress = progress

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close this process's idle connections. A later request opens a new one."""
        self._transport.connections.close()

    def dataset(self, id: str) -> Dataset:
        """A data set that the service has.

        Args:
            id: Its `Dataset.id`.

        Raises:
            NotFoundError: If there is none with this id.
        """
        return self._dataset(self._transport.get(Dataset.path_of(id)))

    def compression(self, id: str) -> Compression:
        """A compression that the service has, finished or not.

        Args:
            id: Its `Compression.id`.

        Raises:
            NotFoundError: If there is none with this id.
        """
        return Compression(
            self._transport, self._transport.get(Compression.path_of(id)), self._progress
        )

    def datasets(self) -> list[Dataset]:
        """All data sets on the service."""
        return [self._dataset(info) for info in self._transport.every("/v1/datasets")]

    def create(
        self,
        *,
        users: int | None = None,
        stations: int | None = None,
        rx_antennas: int | None = None,
        tx_antennas: int | None = None,
        paths: int | None = None,
        name: str | None = None,
        serving: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        subcarrier_spacing: float | None = None,
        times: ArrayLike | None = None,
        snapshots: int | None = None,
        snapshot_interval: float | None = None,
        **unknown: Never,
    ) -> Dataset:
        """Declare an empty data set, which `put_link` or `append` then fills.

            dataset = client.create(users=6, stations=3, rx_antennas=4, tx_antennas=32, paths=24)

        Args:
            users: How many there are. Required, as are the next three.
            stations: How many there are.
            rx_antennas: How many a user has.
            tx_antennas: How many a station has.
            paths: The most paths that a link has, or its number of frequencies. Required, unless
                `frequencies` implies it.
            name: A label.
            serving: Each user's station, (user,). By default the strongest one serves.
            frequencies: Hertz from the carrier, (frequency,). Links are then frequency responses.
            subcarrier_spacing: In place of `frequencies`, the hertz between `paths` samples, of
                which the first is at 0.
            times: Seconds, (snapshot,), ascending. The data set is then a time series.
            snapshots: In place of `times`, how many follow each other at `snapshot_interval`. It
                may be 0.
            snapshot_interval: Seconds between snapshots, also those appended without times.
        """
        fields = given_keywords(locals())
        return self._dataset(self._transport.create("/v1/datasets", json=plain(fields)))

    def import_file(
        self,
        file: str | os.PathLike[str],
        *,
        name: str | None = None,
        variable: str | None = None,
        axes: Axes | None = None,
        batch: int | None = None,
        snapshot: int | None = None,
        index_base: int | None = None,
        domain: Domain | None = None,
        direction: Direction | None = None,
        delays: str | None = None,
        dopplers: str | None = None,
        delay_unit: TimeUnit | None = None,
        time_unit: TimeUnit | None = None,
        subcarrier_spacing: float | None = None,
        snapshot_interval: float | None = None,
        frequencies: ArrayLike | None = None,
        **unknown: Never,
    ) -> Dataset:
        """Make a data set of a simulator's file, as it is.

            dataset = client.import_file("drop.mat", axes="rx,tx,path,user", delay_unit="ns")

        The keywords settle what the file does not show. Whatever had to be assumed is issued as
        an UnverifiedWarning, and kept in `Dataset.warnings`.

        Args:
            file: Its path.
            name: A label; the file's name by default.
            variable: The variable that holds the channels, such as "H", "s.field" or "H{3}".
            axes: That variable's axes in order, from user, station, rx, tx, path or frequency,
                batch, snapshot and part (real, imaginary).
            batch: Which of a batch to take, counted from 0.
            snapshot: Which one snapshot to take, counted from 0; all by default.
            index_base: Whether `serving` in a MATLAB file counts from 0 or from 1.
            domain: Whether a link's third axis runs over "paths" or "frequency".
            direction: "uplink" if the file's receivers are the stations. The network is stored
                as its downlink.
            delays: The name of the variable that holds them, or "none" to do without.
            dopplers: The name of the variable that holds them in hertz, or "none".
            delay_unit: Of the file's delays: "s", "ms", "us" or "ns". By default the unit that
                the file states, or else seconds.
            time_unit: Of the file's times, likewise.
            subcarrier_spacing: Hertz between the samples of a response. The first is at 0.
            snapshot_interval: Seconds between the snapshots of a file that has no times.
            frequencies: Hertz from the carrier, (frequency,): those of a response's samples, or
                those at which paths with delays are evaluated.
        """
        options = given_keywords(locals(), "file")
        path = Path(file)
        options.setdefault("name", path.name)
        with file_pieces(path, self._progress) as pieces:
            upload = file_upload(pieces, path.stat().st_size, options)
            dataset = self._dataset(self._transport.import_body(upload))
        warn(dataset.warnings, stacklevel=2)
        return dataset

    def import_archive(
        self, path: str | os.PathLike[str], *, name: str | None = None
    ) -> Compression:
        """Put an exported compression into this service.

            compression = client.import_archive("drop.zarr.zip")

        It keeps its report, its scope and its warnings, each of which is issued as an
        UnverifiedWarning. It belongs to a new data set that has no source.

        Args:
            path: The zip that `Compression.export` saved, or the folder that it was unzipped into.
            name: A label for the new data set. By default the one in the archive.

        Returns:
            The finished compression.

        Raises:
            UnreadableError: If it is damaged, of a newer version, or no archive.
        """
        with as_zip(Path(path)) as file, file_pieces(file, self._progress) as pieces:
            upload = file_upload(pieces, file.stat().st_size, {"name": name})
            info = self._transport.import_body(upload, "compression")
        compression = Compression(self._transport, info, self._progress)
        warn(compression.warnings, stacklevel=2)
        return compression

    def upload(
        self,
        channels: ArrayLike | None = None,
        *,
        left: ArrayLike | None = None,
        right: ArrayLike | None = None,
        delays: ArrayLike | None = None,
        dopplers: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        name: str | None = None,
        resume: str | None = None,
        parallel: int = 4,
        axes: Axes | None = None,
        domain: Domain | None = None,
        direction: Direction | None = None,
        delay_unit: TimeUnit | None = None,
        frequencies: ArrayLike | None = None,
        subcarrier_spacing: float | None = None,
        times: ArrayLike | None = None,
        time_unit: TimeUnit | None = None,
        snapshot_interval: float | None = None,
    ) -> Dataset:
        """Make a data set of arrays. Memory-mapped ones are never read whole.

            dataset = client.upload(channels, delays=delays, name="drop 1")

        Small links go in blocks of about 4 MB, and large ones alone.

        Args:
            channels: Complex, (user, station, rx, tx, path or frequency). With `times` or
                `snapshot_interval`, snapshots are a sixth axis.
            left: In place of `channels`, the complex path factors (user, station, path, rx, rank),
                so that `left @ right` is the matrix of each path.
            right: The other path factors, (user, station, path, rank, tx).
            delays: In `delay_unit`, (user, station, path). In a time series they may end with
                snapshots.
            dopplers: Hertz, with the same axes.
            serving: Each user's station, (user,). By default the strongest one serves.
            name: A label.
            resume: The id of an upload that failed, which the error's note gives. Only the links
                that it lacks are sent.
            parallel: How many requests are under way at once.
            axes: Those of one link, such as "rx,tx,path". They settle what a shape leaves in doubt.
            domain: Whether the fifth axis runs over "paths" or "frequency".
            direction: "uplink" if the stations receive, so that arrays start with (station, user).
                The network is stored as its downlink.
            delay_unit: "s" (the default), "ms", "us" or "ns".
            frequencies: Hertz from the carrier, (frequency,): those of the fifth axis, or those
                at which paths with `delays` are evaluated.
            subcarrier_spacing: In place of `frequencies`, the hertz between the samples of the
                fifth axis. The first is at 0.
            times: In `time_unit`, (snapshot,), ascending.
            time_unit: "s" (the default), "ms", "us" or "ns".
            snapshot_interval: In place of `times`, the seconds from one snapshot to the next.
        """
        parts = {
            "channel": channels,
            "left": left,
            "right": right,
            "delays": delays,
            "dopplers": dopplers,
        }
        options = {"axes": axes, "domain": domain, "direction": direction, "delay_unit": delay_unit}
        samples = {
            "frequencies": frequencies,
            "subcarrier_spacing": subcarrier_spacing,
            "times": in_seconds(times, time_unit),
            "snapshot_interval": snapshot_interval,
        }
        links = Links(parts, options, is_series=times is not None or snapshot_interval is not None)
        is_response = frequencies is not None or subcarrier_spacing is not None
        if (domain or "").lower() == "frequency" and not is_response:
            raise InvalidInputError("domain is frequency: give frequencies or subcarrier_spacing.")
        links.sample_at(frequencies, is_response)
        declared: dict[str, Any] = links.shape | samples | {"snapshots": links.snapshots}
        dataset = (
            self.dataset(resume) if resume else self.create(**declared, name=name, serving=serving)
        )
        links.check_fit(dataset.info, snapshots=1 if links.snapshots is None else links.snapshots)
        try:
            BlockUpload(
                self._transport,
                dataset.path,
                dataset.info,
                links,
                parallel=parallel,
                progress=self._progress,
            ).send_missing()
            dataset.refresh()
        except BaseException as error:
            error.add_note(f"To go on with this upload, pass resume={dataset.id!r}.")
            raise
        warn(dataset.warnings, stacklevel=2)
        return dataset

    def _dataset(self, info: dict[str, Any]) -> Dataset:
        return Dataset(self._transport, info, self._progress)
