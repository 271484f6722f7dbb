"""Queries put to networks in memory, with no store and no service."""

from csistore.channel import Network, Runner
from csistore.queries import QUERIES
from csistore.queries.context import Context
from csistore.queries.fields import validated
from csistore.queries.queried import Queried
from csistore.store.decoded_cache import DecodedCache, Version


class AsStored(Network):
    """A network that is said to take `nbytes`, and notes the (user, station) of each link read."""

    def __init__(self, network, nbytes=1000, reads=None):
        self.shape, self.serving, self.sampling = network.shape, network.serving, network.sampling
        self.network, self.nbytes, self.reads = network, nbytes, [] if reads is None else reads
        self.link_count = self.shape.users * self.shape.stations

    def link(self, user, station):
        self.reads.append((user, station))
        return self.network.link(user, station)

    def segment(self, number):
        return AsStored(self.network.segment(number), self.nbytes, self.reads)

    @property
    def bases(self):
        return self.network.bases


def cached(stored, cache_bytes=1 << 40):
    return Queried(stored, DecodedCache(cache_bytes, Runner()), Version("network"))


def ask(queried, name, fields, **context):
    query = QUERIES[name]
    return query.answer(queried, validated(query.fields, fields), Context(**context))
