"""What a query is put to: a data set's source or a compression, wherever that is kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from csistore.channel import Network
from csistore.channel.linalg import Array
from csistore.store.decoded_cache import DecodedCache, Stored, Version
from csistore.tucker.validation.query_warnings import Promise


@dataclass(frozen=True)
class Accuracy:
    """How well a compression stands for its source.

    Attributes:
        promise: What it was asked to be, and the errors that were measured.
        link_errors: (user, station): each link's relative error, in a series its worst segment's.
        energies: Gives each link's squared norm as (user, station). Few queries need it.
    """

    promise: Promise
    link_errors: Array
    energies: Callable[[], Array]

    def errors_of(self, users: Array, stations: Array) -> Array:
        """The relative errors of these links, as (user, station)."""
        return np.asarray(self.link_errors[np.ix_(users, stations)])


@dataclass(frozen=True)
class Queried:
    """A network, and all that its answers must warn of.

    Attributes:
        stored: The network as it is stored, whose links are read on demand.
        cache: Keeps its decoded links from one query to the next.
        version: Its name in that cache.
        upload_warnings: What was assumed about the uploaded files, and changes answers.
        max_doppler: The network's largest in hertz, or 0 if none is known.
        accuracy: That of a compression. A source is exact, and has none.
    """

    stored: Stored
    cache: DecodedCache
    version: Version
    upload_warnings: Sequence[str] = ()
    max_doppler: float = 0.0
    accuracy: Accuracy | None = None

    def decoded(self, wanted: tuple[int, int] | None = None) -> Network:
        """The network to compute on: in memory, unless it does not fit the cache.

        A query for the links of only so many `wanted` users and stations may get it as it is
        stored, so that it need not wait for all others to be decoded.
        """
        return self.cache.decoded(self.version, self.stored, wanted)
