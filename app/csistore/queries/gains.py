"""The query for the power gains of links. Its fields are those of the query for channels."""

from csistore.queries import work
from csistore.queries.channels import ChannelQuery
from csistore.queries.context import Answer, Context
from csistore.queries.queried import Queried
from csistore.queries.selection import Selection
from csistore.queries.warnings import answer_warnings
from csistore.sinr import reconstruction
from csistore.tucker.validation.query_warnings import gain_warnings


def answer(queried: Queried, query: ChannelQuery, context: Context) -> Answer:
    """`gains`, the mean of |H|^2 over antenna pairs, as (time, frequency, user, station)."""
    grid = query.grid(queried.stored)
    chosen = Selection.of(queried.stored.shape, query.users, query.stations)
    context.check_size(len(grid) * chosen.links, width=8)
    context.check_work(work.gains(queried.stored, grid, chosen))
    network = queried.decoded(chosen.counts)
    with context.computing:
        found = reconstruction.gains(network, *chosen, grid, context.runner)
    too_low = gain_warnings(queried.accuracy.errors_of(*chosen)) if queried.accuracy else []
    return {
        "gains": grid.unflatten(found),
        "users": chosen.users,
        "stations": chosen.stations,
        "warnings": answer_warnings(queried, query.given_instants(), of_accuracy=too_low),
    }
