"""The queries that a network answers: their fields, limits, work and warnings. No HTTP is here.

Each query is one module, with a model of its fields and a function `answer`. That function weighs
the query against the limits before any work, computes, and gives arrays and warnings by name:

    query = QUERIES["sinr"]
    fields = validated(query.fields, {"noise_power": 2.5e-14, "users": [0, 4]})
    sinr = query.answer(queried, fields, context)["sinr"]

`queried.Queried` is the data set or compression that is asked, and `context.Context` holds the
limits and the threads. A single link has no fields, and is given by `links.answer`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from csistore.queries import channels, csi, gains, grants, paths, sinr
from csistore.queries.context import Answer, Context
from csistore.queries.fields import Strict
from csistore.queries.queried import Queried


class Query(NamedTuple):
    """One kind of query: the model of its fields, and the function that answers them."""

    fields: type[Strict]
    answer: Callable[[Queried, Any, Context], Answer]


QUERIES = {
    "sinr": Query(sinr.SinrQuery, sinr.answer),
    "channels": Query(channels.ChannelQuery, channels.answer),
    "gains": Query(channels.ChannelQuery, gains.answer),
    "paths": Query(paths.PathQuery, paths.answer),
    "csi": Query(csi.CsiQuery, csi.answer),
    "grants": Query(grants.GrantsQuery, grants.answer),
}
