"""A network's arrays, checked and cut into the links and runs of snapshots that are sent."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from csistore.client.bars import bar
from csistore.client.keywords import given
from csistore.errors import InvalidInputError

Send: TypeAlias = Callable[[int, int, dict[str, Any]], object]  # user, station and fields

REQUEST_BYTES = 64 << 20  # a request holds no more, unless one segment of one link does

_SHAPE = "users", "stations", "rx_antennas", "tx_antennas", "paths"
_TIMING = "delays", "dopplers"


class Links:
    """`parts` are named as a link's arrays are, and `options` are the parameters of each upload.

    `shape` has the sizes that a data set declares. `snapshots` is None outside a time series.
    """

    def __init__(
        self, parts: Mapping[str, ArrayLike | None], options: dict[str, Any], is_series: bool
    ) -> None:
        self._arrays = {name: np.asarray(x) for name, x in given(dict(parts)).items()}
        self.options = given(options)
        users, stations, rx, tx, paths, *snapshots = self._sizes(is_series)
        self._uplink = self.options.get("direction", "").lower() == "uplink"
        if self._uplink:  # the service turns each link round
            users, stations, rx, tx = stations, users, tx, rx
        self.shape = dict(zip(_SHAPE, (users, stations, rx, tx, paths), strict=True))
        self.pairs = users, stations
        self.snapshots = snapshots[0] if snapshots else None

    @property
    def nbytes(self) -> int:
        """The size of all arrays together."""
        return sum(x.nbytes for x in self._arrays.values())

    def sample_at(self, frequencies: ArrayLike | None, is_response: bool) -> None:
        """Say what the axes of a sampled link are. Paths with delays are evaluated."""
        evaluated = frequencies is not None and "delays" in self._arrays
        if evaluated:
            self.options["evaluate"] = True
            self.shape["paths"] = np.asarray(frequencies).size
        if "channel" in self._arrays and (is_response or self.snapshots is not None):
            third = "frequency" if is_response and not evaluated else "path"
            last = ["snapshot"] * (self.snapshots is not None)
            self.options.setdefault("axes", ["rx", "tx", third, *last])

    def check_fit(self, info: dict[str, Any], **sizes: int) -> None:
        """Refuse a data set, as the service describes it, that has other sizes."""
        if any(info.get(name, size) != size for name, size in (self.shape | sizes).items()):
            raise InvalidInputError(
                f"Data set {info['id']} does not have these arrays' {self.shape | sizes}."
            )

    def whole(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The variables and the parameters of one file that holds all links."""
        arrays = {"channels" if k == "channel" else k: x for k, x in self._arrays.items()}
        axes = ["user", "station", *self.options["axes"]]  # an uplink's receivers come first too
        return arrays, self.options | {"axes": axes}

    def send(
        self,
        send: Send,
        pairs: Sequence[Sequence[int]],
        info: dict[str, Any],
        parallel: int,
        progress: bool | None,
    ) -> None:
        """Upload these links. In a time series they are the last snapshots of the data set."""

        def put(pair: Sequence[int]) -> None:
            user, station = pair
            try:
                for fields in self._runs(user, station, info):
                    send(user, station, fields | self.options)
            except InvalidInputError as error:
                raise InvalidInputError(f"User {user}, station {station}: {error}") from None

        with (
            ThreadPoolExecutor(parallel) as threads,
            bar("uploading links", len(pairs), progress) as update,
        ):
            for _ in threads.map(put, pairs):
                update(advance=1)

    def _runs(self, user: int, station: int, info: dict[str, Any]) -> Iterator[dict[str, Any]]:
        """Runs end where segments do, so that each segment is one file and can be sent again."""
        pair = (station, user) if self._uplink else (user, station)
        link = {name: x[pair] for name, x in self._arrays.items()}
        if self.snapshots is None:
            yield link
            return
        channel, length, stop = link["channel"], info["segment_length"], info["snapshots"]
        segment_bytes = length * channel.itemsize * math.prod(channel.shape[:3])
        step, first = length * max(1, REQUEST_BYTES // max(segment_bytes, 1)), stop - self.snapshots
        changing = [k for k, x in link.items() if x.ndim in (2, 4) and x.shape[-1] > 1]
        for edge in range(first // step * step, stop, step):
            run = slice(max(edge - first, 0), edge + step - first)
            cut = {name: link[name][..., run] for name in changing}
            yield link | cut | {"first_snapshot": first + run.start}

    def _sizes(self, is_series: bool) -> tuple[int, ...]:
        shapes = {name: x.shape for name, x in self._arrays.items()}
        tensors = {name: shape for name, shape in shapes.items() if name not in _TIMING}
        known = set(tensors) == {"channel"} or (set(tensors) == {"left", "right"} and not is_series)
        if not known or any(len(shape) != 5 + is_series for shape in tensors.values()):
            raise InvalidInputError(
                "Give channels (user, station, rx, tx, path), or left (user, station, path, rx, "
                f"rank) and right (user, station, path, rank, tx), not {tensors}. Channels have "
                "snapshots as a sixth axis if, and only if, times or snapshot_interval is given."
            )
        if len({shape[:2] for shape in shapes.values()}) > 1:
            raise InvalidInputError(
                f"Every array must start with the same (user, station): {shapes}."
            )
        if is_series and len({x[-1] for x in shapes.values() if len(x) in (4, 6)} - {1}) > 1:
            raise InvalidInputError(f"These arrays must end with the same snapshots: {shapes}.")
        if "channel" in tensors:
            return tensors["channel"]
        users, stations, paths, rx, _ = tensors["left"]
        return users, stations, rx, tensors["right"][4], paths
