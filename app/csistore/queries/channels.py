"""The query for channel matrices."""

from csistore.queries import work
from csistore.queries.context import Answer, Context
from csistore.queries.fields import Index, VectorOrEmpty
from csistore.queries.instants import InstantFields
from csistore.queries.queried import Queried
from csistore.queries.selection import Selection
from csistore.queries.warnings import answer_warnings, link_error_warnings
from csistore.sinr import reconstruction


class ChannelQuery(InstantFields):
    users: VectorOrEmpty[Index] | None = None
    stations: VectorOrEmpty[Index] | None = None


def answer(queried: Queried, query: ChannelQuery, context: Context) -> Answer:
    """`channels` as complex64 (time, frequency, user, station, rx, tx)."""
    shape, grid = queried.stored.shape, query.grid(queried.stored)
    chosen = Selection.of(shape, query.users, query.stations)
    context.check_size(2 * len(grid) * chosen.links * shape.rx * shape.tx, width=4)
    context.check_work(work.channels(queried.stored, grid, chosen))
    network = queried.decoded(chosen.counts)
    with context.computing:
        found = reconstruction.channels(network, *chosen, grid, context.runner)
    of_links = link_error_warnings(queried, chosen)
    return {
        "channels": grid.unflatten(found),
        "users": chosen.users,
        "stations": chosen.stations,
        "warnings": answer_warnings(queried, query.given_instants(), of_accuracy=of_links),
    }
