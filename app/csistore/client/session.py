"""A connection to the service, and the ways to put a network into it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from csistore.client.bars import file_pieces
from csistore.client.connections import Connections
from csistore.client.handles import Compression, Dataset
from csistore.client.links import Links
from csistore.client.queries import warn
from csistore.client.transport import Transport, plain
from csistore.client.uploads import file_upload, in_seconds
from csistore.errors import InvalidInputError

DEFAULT_URL = "http://127.0.0.1:8000"


class Client:
    """`url` and `key` default to CSISTORE_URL and CSISTORE_API_KEY.

    Progress bars show on a terminal, unless `progress` says otherwise.

    A client and its handles may be shared among threads, inherited by a fork, copied and pickled.
    A pickle holds a `key` that is given here, but never one from the environment.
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
        return self._dataset(self._transport.get(Dataset.path_of(id)))

    def compression(self, id: str) -> Compression:
        return Compression(
            self._transport, self._transport.get(Compression.path_of(id)), self._progress
        )

    def datasets(self) -> list[Dataset]:
        return [self._dataset(info) for info in self._transport.every("/v1/datasets")]

    def create(self, **fields: Any) -> Dataset:
        """An empty data set for `put_link` or `append`. Takes the fields of POST /v1/datasets."""
        return self._dataset(self._transport.create("/v1/datasets", json=plain(fields)))

    def import_file(self, file: str | os.PathLike[str], **options: Any) -> Dataset:
        """A simulator's file as it is. Takes the parameters of POST /v1/datasets/import."""
        path = Path(file)
        options = options | {"name": path.name} if options.get("name") is None else options
        with file_pieces(path, self._progress) as pieces:
            upload = file_upload(pieces, path.stat().st_size, options)
            dataset = self._dataset(self._transport.import_body(upload))
        warn(dataset.warnings, stacklevel=2)
        return dataset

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
        axes: str | Sequence[str] | None = None,
        domain: str | None = None,
        direction: str | None = None,
        delay_unit: str | None = None,
        frequencies: ArrayLike | None = None,
        subcarrier_spacing: float | None = None,
        times: ArrayLike | None = None,
        time_unit: str | None = None,
        snapshot_interval: float | None = None,
    ) -> Dataset:
        """Upload `channels` (user, station, rx, tx, path), or path factors, link by link.

        With `frequencies` or `subcarrier_spacing` the fifth axis holds those samples, except that
        paths with `delays` are evaluated at `frequencies`. With `times` or `snapshot_interval`
        snapshots are a sixth axis, which `delays` and `dopplers` may end with too. `times` are in
        `time_unit` (s, ms, us or ns), by default seconds.

        `axes`, `domain`, `direction` and `delay_unit` go with each link, so `axes` are a link's.
        With `direction` "uplink" the stations receive, so every array starts with (station, user).
        Memory-mapped arrays are never read whole. If it fails, the error's note gives the id to
        pass as `resume`, which sends only the links that are missing.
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
        declared = links.shape | samples | {"snapshots": links.snapshots}
        dataset = (
            self.dataset(resume) if resume else self.create(**declared, name=name, serving=serving)
        )
        links.check_fit(dataset.info, snapshots=1 if links.snapshots is None else links.snapshots)
        try:
            while missing := dataset.info["missing_links"]:
                links.send(dataset.send_link, missing, dataset.info, parallel, self._progress)
                dataset.refresh()
        except BaseException as error:
            error.add_note(f"To go on with this upload, pass resume={dataset.id!r}.")
            raise
        warn(dataset.warnings, stacklevel=2)
        return dataset

    def _dataset(self, info: dict[str, Any]) -> Dataset:
        return Dataset(self._transport, info, self._progress)
