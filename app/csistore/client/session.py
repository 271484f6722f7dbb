"""A connection to the service, and the ways to put a network into it."""

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Self

import httpx
import numpy as np
from numpy.typing import ArrayLike

from csistore.client.bars import bar
from csistore.client.handles import Array, Compression, Dataset
from csistore.client.queries import warn
from csistore.client.transport import Transport, given, parameters, plain
from csistore.errors import InvalidInputError

DEFAULT_URL = "http://127.0.0.1:8000"

_SHAPE = "users", "stations", "rx_antennas", "tx_antennas", "paths"


class Client:
    """`url` and `key` default to CSISTORE_URL and CSISTORE_API_KEY.

    Progress bars show on a terminal, unless `progress` says otherwise.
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
        key = key or os.environ.get("CSISTORE_API_KEY") or os.environ.get("CSISTORE_READ_API_KEY")
        address = httpx.URL(url if "://" in url else f"http://{url}")
        http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {key}"} if key else {},
            timeout=httpx.Timeout(timeout, connect=10),
            trust_env=address.host not in ("127.0.0.1", "localhost", "::1"),  # no proxy for these
        )
        self._transport, self._progress = Transport(http, retries), progress

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._transport.http.close()

    def dataset(self, id: str) -> Dataset:
        return self._dataset(self._transport.get(Dataset.path_of(id)))

    def compression(self, id: str) -> Compression:
        return Compression(
            self._transport, self._transport.get(Compression.path_of(id)), self._progress
        )

    def datasets(self) -> list[Dataset]:
        return [self._dataset(info) for info in self._transport.every("/v1/datasets")]

    def create(self, **fields: Any) -> Dataset:
        """An empty data set for `Dataset.put_link`. Takes the fields of POST /v1/datasets."""
        return self._dataset(self._transport.create("/v1/datasets", json=plain(fields)))

    def import_file(self, file: str | os.PathLike[str], **options: Any) -> Dataset:
        """A simulator's file as it is. Takes the parameters of POST /v1/datasets/import."""
        path = Path(file)
        size, params = path.stat().st_size, {"name": path.name} | parameters(options)
        with bar(f"uploading {path.name}", size, self._progress) as update:

            def pieces() -> Iterator[bytes]:
                with path.open("rb") as source:
                    while piece := source.read(1 << 20):
                        yield piece
                        update(completed=source.tell())

            dataset = self._dataset(self._transport.import_body(pieces, size, params))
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
    ) -> Dataset:
        """Upload `channels` (user, station, rx, tx, path), or path factors, link by link.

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
        arrays = {part: np.asarray(values) for part, values in given(parts).items()}
        options = {"axes": axes, "domain": domain, "direction": direction, "delay_unit": delay_unit}
        users, stations, rx, tx, paths = _shape_of(arrays)
        if (direction or "").lower() == "uplink":  # the service turns each link round
            users, stations, rx, tx = stations, users, tx, rx
            arrays = {part: values.swapaxes(0, 1) for part, values in arrays.items()}
        shape = dict(zip(_SHAPE, (users, stations, rx, tx, paths), strict=True))
        dataset = (
            self.dataset(resume) if resume else self.create(**shape, name=name, serving=serving)
        )
        if any(dataset.info[field] != size for field, size in shape.items()):
            raise InvalidInputError(f"Data set {dataset.id} does not have these arrays' {shape}.")
        try:
            while dataset.info["missing_links"]:
                self._put_missing(dataset, arrays, options, parallel)
                dataset.refresh()
        except BaseException as error:
            error.add_note(f"To go on with this upload, pass resume={dataset.id!r}.")
            raise
        warn(dataset.warnings, stacklevel=2)
        return dataset

    def _put_missing(
        self, dataset: Dataset, arrays: dict[str, Array], options: dict[str, Any], parallel: int
    ) -> None:
        def put(pair: list[int]) -> None:
            user, station = pair
            link = {name: x[user, station] for name, x in arrays.items()}
            try:
                dataset.send_link(user, station, link | options)
            except InvalidInputError as error:
                raise InvalidInputError(f"User {user}, station {station}: {error}") from None

        missing = dataset.info["missing_links"]
        with (
            ThreadPoolExecutor(parallel) as threads,
            bar("uploading links", len(missing), self._progress) as update,
        ):
            for _ in threads.map(put, missing):
                update(advance=1)

    def _dataset(self, info: dict[str, Any]) -> Dataset:
        return Dataset(self._transport, info, self._progress)


def _shape_of(arrays: dict[str, Array]) -> tuple[int, ...]:
    tensors = {name: x.shape for name, x in arrays.items() if name not in ("delays", "dopplers")}
    known = set(tensors) in ({"channel"}, {"left", "right"})
    if not known or any(len(shape) != 5 for shape in tensors.values()):
        raise InvalidInputError(
            "Give channels (user, station, rx, tx, path), or left (user, station, path, rx, rank) "
            f"and right (user, station, path, rank, tx), not {tensors}."
        )
    if len({x.shape[:2] for x in arrays.values()}) > 1:
        shapes = {name: x.shape for name, x in arrays.items()}
        raise InvalidInputError(f"Every array must start with the same (user, station): {shapes}.")
    if "channel" in tensors:
        return tensors["channel"]
    users, stations, paths, rx, _ = tensors["left"]
    return users, stations, rx, tensors["right"][4], paths
