"""Which queries the default limits admit, on networks that have sizes but no links."""

import numpy as np
import pytest

from csistore.channel import Network, Sampling, Shape
from csistore.errors import TooLargeError
from csistore.queries import work
from csistore.queries.queried import Queried
from csistore.queries.sinr import SinrQuery
from tests.support.queried import ask


class Hollow(Network):
    def __init__(self, *shape, snapshots=0):
        self.shape = Shape(*shape)
        self.serving = np.arange(self.shape.users) % self.shape.stations
        if snapshots:
            self.sampling = Sampling.of(self.shape[2:], times=np.arange(snapshots))
        self.nbytes = 8 * self.shape.size * self.sampling.segment_length

    def link(self, user, station):
        raise NotImplementedError


class AdmittedError(Exception):
    """The query went on to fetch its links."""


class Unreachable:
    def decoded(self, *_):
        raise AdmittedError


def weigh(network, name, **fields):
    noise = {"noise_power": 1} if name == "sinr" else {}
    ask(Queried(network, Unreachable(), None), name, noise | fields)


SLOTS = [
    {},
    {"precoder": "rzf"},
    {"interference": "first_user"},
    {"direction": "uplink"},
    {"direction": "uplink", "interference": "none"},
]


@pytest.mark.parametrize("fields", SLOTS, ids=str)
def test_one_instant_of_500_000_users_is_admitted(fields):
    with pytest.raises(AdmittedError):
        weigh(Hollow(500_000, 3, 4, 32, 5), "sinr", streams=2, **fields)


@pytest.mark.parametrize("fields", SLOTS, ids=str)
def test_ten_times_the_users_are_ten_times_the_work(fields):
    query = SinrQuery(noise_power=1, streams=2, **fields)
    few, many = (
        work.slot(x, query.slot(x, query.grid(x)))
        for x in (Hollow(users, 3, 4, 32, 5) for users in (30_000, 300_000))
    )
    assert many == pytest.approx(10 * few, rel=0.01)


@pytest.mark.parametrize("name", ["channels", "gains", "paths"])
def test_all_of_one_and_a_half_million_small_links_are_admitted(name):
    with pytest.raises(AdmittedError):
        weigh(Hollow(500_000, 3, 1, 32, 5), name)


@pytest.mark.parametrize(
    ("network", "name", "fields"),
    [
        (Hollow(500_000, 3, 1, 8, 1), "sinr", {"frequencies": list(range(100))}),
        (Hollow(2000, 2000, 1, 2, 1), "sinr", {"frequencies": list(range(4000))}),
        (Hollow(20_000, 1, 1, 4096, 1), "sinr", {"precoder": "rzf", "times": [0] * 10}),
        (Hollow(20_000, 1, 1, 4096, 1), "sinr", {"direction": "uplink", "times": [0] * 10}),
        (Hollow(210, 21, 64, 512, 401), "gains", {"frequencies": list(range(273))}),
        (Hollow(210, 21, 4, 32, 24, snapshots=10_000), "gains", {"times": list(range(10_000))}),
        (Hollow(4, 4, 1, 1, 1, snapshots=2), "channels", {"times": [0, 1] * 200_000}),
        (Hollow(4, 4, 1, 1, 1, snapshots=2), "paths", {"times": [0, 1] * 200_000}),
    ],
)
def test_what_would_take_many_minutes_is_refused_before_a_link_is_read(network, name, fields):
    with pytest.raises(TooLargeError, match="MAX_QUERY_WORK"):
        weigh(network, name, **fields)
