"""A network's arrays, checked, and cut into the blocks and runs of snapshots that are sent."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from csistore.client.blocks import Block
from csistore.client.keywords import Array, given
from csistore.errors import InvalidInputError

REQUEST_BYTES = 64 << 20  # a request holds no more, unless one segment of one link does

_LINK_INDEX_BYTES = 100  # what the service holds about a link beside its values
_NETWORK_AXES = re.compile(r"^\W*user\W+station\W+", re.IGNORECASE)
_SHAPE = "users", "stations", "rx_antennas", "tx_antennas", "paths"
_TIMING = "delays", "dopplers"


class Links:
    """The arrays of a whole network, which are not read until they are cut.

    Args:
        parts: Named as a link's arrays are. Each starts with (user, station), or in the uplink
            with (station, user).
        options: The parameters of the upload of one link.

    Attributes:
        shape: The sizes that a data set declares.
        pairs: How many users and stations there are.
        snapshots: How many the arrays have. None outside a time series.
    """

    def __init__(
        self, parts: Mapping[str, ArrayLike | None], options: dict[str, Any], is_series: bool
    ) -> None:
        self._arrays = {name: np.asarray(x) for name, x in given(dict(parts)).items()}
        self.options = given(options)
        if (axes := self.options.get("axes")) is not None:
            # The service's warnings about a block propose axes that start with these two.
            text = axes if isinstance(axes, str) else ",".join(axes)
            self.options["axes"] = _NETWORK_AXES.sub("", text)
        users, stations, rx, tx, paths, *snapshots = self._sizes(is_series)
        self._uplink = self.options.get("direction", "").lower() == "uplink"
        if self._uplink:  # the service turns each link round
            users, stations, rx, tx = stations, users, tx, rx
        self.shape = dict(zip(_SHAPE, (users, stations, rx, tx, paths), strict=True))
        self.pairs = users, stations
        self.snapshots = snapshots[0] if snapshots else None
        self._is_dense = "channel" in self._arrays  # as the service stores it

    @property
    def nbytes(self) -> int:
        """The size of all arrays together."""
        return sum(x.nbytes for x in self._arrays.values())

    @property
    def link_bytes(self) -> int:
        """The size of one link as it is sent or as it is stored, whichever is larger."""
        sent = self.nbytes // math.prod(self.pairs)
        values = math.prod(self.shape[name] for name in _SHAPE[2:]) * (self.snapshots or 1)
        stored = values * np.dtype(np.complex64).itemsize if self._is_dense else 0
        return max(sent, stored) + _LINK_INDEX_BYTES

    def sample_at(self, frequencies: ArrayLike | None, is_response: bool) -> None:
        """Say what the axes of a sampled link are. Paths with delays are evaluated."""
        self._is_dense |= is_response
        evaluated = frequencies is not None and "delays" in self._arrays
        if evaluated:
            self.options["evaluate"] = True
            self.shape["paths"] = np.asarray(frequencies).size
        if "channel" in self._arrays and (is_response or self.snapshots is not None):
            third = "frequency" if is_response and not evaluated else "path"
            last = ["snapshot"] * (self.snapshots is not None)
            self.options.setdefault("axes", ",".join(["rx", "tx", third, *last]))

    def check_fit(self, info: dict[str, Any], **sizes: int) -> None:
        """Refuse a data set, as the service describes it, that has other sizes."""
        if any(info.get(name, size) != size for name, size in (self.shape | sizes).items()):
            raise InvalidInputError(
                f"Data set {info['id']} does not have these arrays' {self.shape | sizes}."
            )

    def whole(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The variables and the parameters of one file that holds all links."""
        arrays = {"channels" if k == "channel" else k: x for k, x in self._arrays.items()}
        return arrays, self.network_options()

    def network_options(self) -> dict[str, Any]:
        """`options` for a file of several links. An uplink's receivers are called `user` too."""
        if "axes" not in self.options:
            return dict(self.options)
        return self.options | {"axes": f"user,station,{self.options['axes']}"}

    def snapshot_runs(self, first_snapshot: int, segment_length: int) -> list[range]:
        """The arrays' snapshots, in runs of which one link fits a request.

        Runs end where the data set's segments do, so that each segment is stored from one request
        and can be sent again. The arrays start at the data set's `first_snapshot`.
        """
        if self.snapshots is None:
            return [range(1)]
        channel = self._arrays["channel"]
        segment_bytes = segment_length * channel.itemsize * math.prod(channel.shape[2:5])
        step = segment_length * max(1, REQUEST_BYTES // max(segment_bytes, 1))
        starts = range(-(first_snapshot % step), self.snapshots, step)
        return [range(max(start, 0), min(start + step, self.snapshots)) for start in starts]

    def cut(self, block: Block) -> dict[str, Array]:
        """Views of the block's part of each array, with all of their axes."""
        users, stations, run = (slice(span.start, span.stop) for span in block)
        pair = (stations, users) if self._uplink else (users, stations)
        parts = {name: x[pair] for name, x in self._arrays.items()}
        for name, x in parts.items():
            if self.snapshots is not None and x.ndim in (4, 6) and x.shape[-1] > 1:
                parts[name] = x[..., run]
        return parts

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
