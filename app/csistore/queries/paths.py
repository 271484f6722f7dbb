"""The query for path coefficients with their delays and Dopplers, in Sionna's layout."""

from csistore.channel.averaging import Averaging
from csistore.queries import work
from csistore.queries.context import Answer, Context
from csistore.queries.fields import Index, Real, Strict, Vector, VectorOrEmpty
from csistore.queries.instants import GivenInstants
from csistore.queries.queried import Queried
from csistore.queries.selection import Selection
from csistore.queries.warnings import answer_warnings, link_error_warnings
from csistore.sinr.impulse_responses import check_paths, impulse_responses


class PathQuery(Strict):
    times: Vector[Real] | None = None
    """Seconds; the first snapshot by default. Times that are not stored need Dopplers."""
    users: VectorOrEmpty[Index] | None = None
    stations: VectorOrEmpty[Index] | None = None


def answer(queried: Queried, query: PathQuery, context: Context) -> Answer:
    """`a` as complex64 (1, user, rx, station, tx, path, time).

    `tau` in seconds and `dopplers` in hertz are both (1, user, station, path).
    """
    stored, shape = queried.stored, queried.stored.shape
    check_paths(stored.sampling)
    grid = stored.sampling.grid(query.times)
    chosen = Selection.of(shape, query.users, query.stations)
    paths = chosen.links * shape.paths
    context.check_size(2 * paths * (shape.rx * shape.tx * len(grid) + 2), width=4)
    context.check_work(work.paths(stored, grid, chosen), "times, users or stations")
    network = queried.decoded(chosen.counts)
    with context.computing:
        found = impulse_responses(network, *chosen, grid, context.runner)
    # The caller will apply tau at frequencies that the query does not name.
    of_tau = Averaging(delays=stored.averaging.delays).warnings()
    of_accuracy = [*of_tau, *link_error_warnings(queried, chosen)]
    return {
        "a": found.a,
        "tau": found.tau,
        "dopplers": found.dopplers,
        "users": chosen.users,
        "stations": chosen.stations,
        "warnings": answer_warnings(queried, [GivenInstants(query.times)], of_accuracy=of_accuracy),
    }
