"""Filling a data set from arrays: a block of links in each request, and several at once."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import numpy as np

from csistore.client.bars import bar
from csistore.client.blocks import BLOCK_BYTES, Block, rectangles
from csistore.client.encoding import npz_body
from csistore.client.keywords import Array
from csistore.client.links import Links
from csistore.client.transport import Transport
from csistore.client.uploads import bytes_upload
from csistore.errors import InvalidInputError, NotFoundError, TooLargeError


class BlockUpload:
    """Sends `links` to the data set at `path`, whose description is `info`.

    A block is stored whole or not at all, so one that is refused is sent again in halves. That
    ends at a single link, which has a route of its own. So an error names the link at fault, and
    the upload also gets past a proxy with a small limit and into a service that takes no blocks.

    Args:
        first_snapshot: In a time series, the data set's number for the arrays' first snapshot.
        parallel: How many requests are under way at once.
        progress: Whether to show a bar. None shows it on a terminal.
    """

    def __init__(
        self,
        transport: Transport,
        path: str,
        info: dict[str, Any],
        links: Links,
        *,
        first_snapshot: int = 0,
        parallel: int,
        progress: bool | None,
    ) -> None:
        self._transport, self._path, self._info, self._links = transport, path, info, links
        self._first_snapshot, self._parallel, self._progress = first_snapshot, parallel, progress
        self._runs = links.snapshot_runs(first_snapshot, info.get("segment_length", 1))
        self._most_links = max(1, BLOCK_BYTES // links.link_bytes)

    def send_all(self) -> None:
        """Upload every link."""
        everything = np.ones(self._links.pairs, bool)
        with bar("uploading links", everything.size, self._progress) as update:
            self._send(everything, update)

    def send_missing(self) -> None:
        """Upload the links that the data set lacks. It lists only so many of them at a time."""
        info, unsent = self._info, np.ones(self._links.pairs, bool)
        with bar("uploading links", info["missing_count"], self._progress) as update:
            while np.count_nonzero(listed := self._listed(info)) < info["missing_count"]:
                # Links that were sent and are still listed lack other snapshots than these.
                if info["missing_count"] == unsent.size or not (listed & unsent).any():
                    self._send(unsent, update)
                    return
                self._send(listed & unsent, update)
                unsent &= ~listed
                info = self._transport.get(self._path)
            self._send(listed & unsent, update)

    def _listed(self, info: dict[str, Any]) -> Array:
        """(user, station): whether the description lists the link as missing."""
        listed = np.zeros(self._links.pairs, bool)
        if "missing_runs" in info:
            for station, first_user, count in info["missing_runs"]:
                listed[first_user : first_user + count, station] = True
        else:  # an older service
            users, stations = np.array(info["missing_links"], np.intp).reshape(-1, 2).T
            listed[users, stations] = True
        return listed

    def _send(self, wanted: Array, update: Callable[..., None]) -> None:
        """Upload the links that are `wanted` (user, station), until the first error."""
        waiting = deque(
            part._replace(snapshots=run)
            for users, stations in rectangles(wanted)
            for part in Block(users, stations, range(1)).split(self._most_links)
            for run in self._runs
        )
        running: dict[Future[bool], Block] = {}
        with ThreadPoolExecutor(self._parallel) as threads:
            while waiting or running:
                while waiting and len(running) < self._parallel:
                    block = waiting.popleft()
                    if block.links > self._most_links:
                        waiting.extendleft(reversed(block.split(self._most_links)))
                    else:
                        running[threads.submit(self._put, block)] = block
                for request in wait(running, return_when=FIRST_COMPLETED).done:
                    block = running.pop(request)
                    if request.result():
                        share = len(block.snapshots) / (self._links.snapshots or 1)
                        update(advance=block.links * share)
                    else:
                        waiting.extendleft(reversed(block.split((block.links + 1) // 2)))

    def _put(self, block: Block) -> bool:
        """Whether the block was stored. A single link that is refused raises the error."""
        user, station, arrays = block.users[0], block.stations[0], self._links.cut(block)
        options = dict(self._links.options)
        if self._links.snapshots is not None:
            options["first_snapshot"] = self._first_snapshot + block.snapshots.start

        if block.links == 1:
            link = {name: x[0, 0] for name, x in arrays.items()}
            try:
                self._put_file(f"links/{user}/{station}", link, options)
            except InvalidInputError as error:
                raise InvalidInputError(f"User {user}, station {station}: {error}") from None
            return True

        if _has_link_of_nan(arrays):
            return False
        options |= self._links.network_options() | {"first_user": user, "first_station": station}
        try:
            self._put_file("links", arrays, options)
        except InvalidInputError:
            return False
        except TooLargeError:
            self._most_links = min(self._most_links, (block.links + 1) // 2)
            return False
        except NotFoundError:  # the route. If it is the data set, a single link will say so
            self._most_links = 1
            return False
        return True

    def _put_file(self, route: str, arrays: dict[str, Array], options: dict[str, Any]) -> None:
        upload = bytes_upload(npz_body(arrays), options)
        self._transport.send("PUT", f"{self._path}/{route}", **upload._asdict())


def _has_link_of_nan(arrays: dict[str, Array]) -> bool:
    """Whether a link is NaN throughout, with no delays to say that it has no paths.

    The service refuses that as a failed simulation, but only if the link comes alone.
    """
    if arrays.keys() != {"channel"} or (channel := arrays["channel"]).dtype.kind not in "fc":
        return False
    link_axes = tuple(range(2, channel.ndim))
    suspects = np.isnan(channel[:, :, :1, :1, :1]).any()
    return bool(suspects and np.isnan(channel).all(link_axes).any())
