"""The query for one link's whole tensor."""

import numpy as np

from csistore.channel.network import indices
from csistore.queries.context import Answer, Context
from csistore.queries.queried import Queried


def answer(
    queried: Queried, user: int, station: int, snapshot: int | None, context: Context
) -> Answer:
    """`channel` as complex64 (rx, tx, path or frequency).

    A time series has its snapshots as a further axis, unless one `snapshot` is asked for.
    """
    (users, stations, rx, tx, paths), sampling = queried.stored.shape, queried.stored.sampling
    indices(float(user), users, "The path", "user")
    indices(float(station), stations, "The path", "station")
    span = range(sampling.snapshots)
    if snapshot is not None:
        indices(snapshot, len(span), "snapshot", "snapshot")
        span = range(snapshot, snapshot + 1)
    context.check_size(2 * rx * tx * paths * len(span), width=4)
    network = queried.decoded(wanted=(1, 1))
    if not sampling.is_series:
        return {"channel": network.antenna_link(user, station).tensor(paths)}
    tensor, length = np.empty((rx, tx, paths, len(span)), np.complex64), sampling.segment_length
    with context.computing:
        for part in sampling.cut(span):
            series = network.segment(part.start // length).antenna_link(user, station)
            for number in part:
                tensor[..., number - span.start] = series.at(number % length).tensor(paths)
    return {"channel": tensor if snapshot is None else tensor[..., 0]}
