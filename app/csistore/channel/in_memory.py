"""A whole network in memory, from arrays.

network = from_arrays(channels=h, delays=tau)    # h is (user, station, rx, tx, path)
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.intake import check_axes, make_link, make_sampled_link
from csistore.channel.linalg import Array
from csistore.channel.link import Link
from csistore.channel.network import MemoryNetwork, Shape
from csistore.channel.samples.sampling import Sampling
from csistore.errors import InvalidInputError
from csistore.wording import counted


def from_arrays(
    channels: Array | None = None,
    *,
    serving: ArrayLike | None = None,
    frequencies: ArrayLike | None = None,
    times: ArrayLike | None = None,
    **others: Array,
) -> MemoryNetwork:
    """A network in memory, from the arrays of all its links.

    Args:
        channels: (user, station, rx, tx, path or frequency), and then snapshots with `times`.
        serving: (user,): each user's station. The default is its strongest.
        frequencies: (frequency,) in hertz from the carrier, for a frequency response.
        times: (snapshot,) in seconds, for a time series.
        others: `delays` in seconds and `dopplers` in hertz, as (user, station, path) and in a
            series perhaps snapshot. In place of `channels`, the path factors `left` (user,
            station, path, rx, rank) and `right` (user, station, path, rank, tx).
    """
    arrays = others if channels is None else {"channel": channels, **others}
    if frequencies is not None or times is not None:
        return _sampled(arrays, serving, frequencies, times)
    if channels is not None:
        check_axes("channels", channels, "user", "station", "rx", "tx", "path")
        shape = Shape(*channels.shape)
    elif "left" in others and "right" in others:
        check_axes("left", left := others["left"], "user", "station", "path", "rx", "rank")
        users, stations, paths, rx, _ = left.shape
        shape = Shape(users, stations, rx, others["right"].shape[-1], paths)
    else:
        raise InvalidInputError("A network needs either channels, or both left and right.")
    _check_pairs(arrays, shape)
    links = {
        (user, station): make_link(**{name: x[user, station] for name, x in arrays.items()})
        for user, station in np.ndindex(shape[:2])
    }
    return MemoryNetwork(shape, links, serving)


def _sampled(
    arrays: dict[str, Array],
    serving: ArrayLike | None,
    frequencies: ArrayLike | None,
    times: ArrayLike | None,
) -> MemoryNetwork:
    if "channel" not in arrays:
        raise InvalidInputError("frequencies and times need channels, not left and right.")
    axes = "user", "station", "rx", "tx", "path" if frequencies is None else "frequency"
    check_axes("channels", arrays["channel"], *axes, *["snapshot"] * (times is not None))
    shape = Shape(*arrays["channel"].shape[:5])
    _check_pairs(arrays, shape)
    sampling = Sampling.of(shape[2:], frequencies, times)
    if sampling.is_series and arrays["channel"].shape[5] != sampling.snapshots:
        raise InvalidInputError(
            f"times has {counted(sampling.snapshots, 'entry', 'entries')}, but the channels have "
            f"{counted(arrays['channel'].shape[5], 'snapshot')}."
        )

    def link(pair: tuple[int, ...], span: range) -> Link:
        own = {name: x[pair] for name, x in arrays.items()}
        if sampling.is_series:
            own = {k: x[..., span.start : span.stop] if x.ndim > 1 else x for k, x in own.items()}
        return make_sampled_link(sampling, **own)

    first, *later = (
        {(user, station): link((user, station), span) for user, station in np.ndindex(shape[:2])}
        for span in sampling.cut(range(sampling.snapshots))
    )
    sampling = replace(sampling, has_delays="delays" in arrays, has_dopplers="dopplers" in arrays)
    return MemoryNetwork(shape, first, serving, sampling=sampling, later=later)


def _check_pairs(arrays: dict[str, Array], shape: Shape) -> None:
    for name, values in arrays.items():
        if values.shape[:2] != shape[:2]:
            raise InvalidInputError(
                f"{name} has the shape {values.shape}, and must start with {shape[:2]}."
            )
