"""Reports and grants warn when they leave a compression's scope or conditions, and only then."""

from dataclasses import replace

import numpy as np
import pytest

from csistore.channel import Grid, from_arrays
from csistore.queries.queried import Accuracy
from csistore.queries.warnings import report_warnings
from csistore.sinr import Conditions
from csistore.sinr.feedback import ReportRequest
from csistore.tucker import Request
from csistore.tucker.validation.query_warnings import Promise
from tests.support.data import noise
from tests.support.queried import AsStored, ask, cached

NETWORK = from_arrays(noise(4, 2, 4, 8, 2), serving=[0, 1, 0, 1])
POWER, STREAMS, SCOPE = "noise_power / stream_power", "streams, not", "Compress with scope 'any'"

GRANTS = {"user": [0, 1], "first_block": [0, 0], "blocks": [1, 1], "noise_power": 1}
TYPE1 = {"panel": [2, 2], "pmi": [[0, 0, 0, 0]] * 2}
COLUMNS = np.tile(np.eye(8, 4), (2, 1, 1))  # (grant, antenna, stream), each of norm 1


def compression(streams, scope):
    """It promises streams of 1 W at a noise of 1 W."""
    promise = Promise(Request(Conditions(1, streams=streams), scope=scope), None)
    accuracy = Accuracy(promise, np.zeros((4, 2)), lambda: NETWORK.energies)
    return replace(cached(AsStored(NETWORK)), accuracy=accuracy)


def assert_warned(warnings, expected):
    assert len(warnings) == len(expected), warnings
    assert all(part in warning for warning, part in zip(warnings, expected, strict=True))


@pytest.mark.parametrize(
    ("fields", "streams", "scope", "expected"),
    [
        (TYPE1, 1, "any", []),
        (TYPE1, 4, "scheduled", [SCOPE]),
        (TYPE1 | {"rank": [4, 1], "power": [4, 1]}, 4, "any", []),
        (TYPE1 | {"rank": [4, 1], "power": [1, 1.1]}, 4, "any", [POWER]),
        (TYPE1 | {"rank": [3, 1]}, 2, "any", [STREAMS]),
        (TYPE1 | {"rank": [3, 1], "power": [0, 1]}, 2, "any", []),
        (TYPE1 | {"noise_power": [1, 1, 0.1, 0.1]}, 1, "any", []),
        (TYPE1 | {"noise_power": [1, 0.9, 1, 1]}, 1, "any", [POWER]),
        (TYPE1 | {"serving": [1, 0, 0, 1]}, 1, "any", []),
        ({"weights": COLUMNS * [1, 0, 0, 1]}, 2, "any", []),
        ({"weights": COLUMNS * [1, 0, 1, 1]}, 2, "any", [STREAMS]),
        ({"weights": COLUMNS * 0}, 1, "any", []),
        ({"weights": COLUMNS * [[[1, 9, 0, 0]], [[1, 1, 0, 0]]], "rank": [1, 2]}, 2, "any", []),
        ({"weights": COLUMNS * [1, 1.1, 0, 0]}, 2, "any", [POWER]),
        ({"weights": COLUMNS[:, :4], "direction": "uplink"}, 4, "any", []),
    ],
)
def test_grants(fields, streams, scope, expected):
    assert_warned(ask(compression(streams, scope), "grants", GRANTS | fields)["warnings"], expected)


@pytest.mark.parametrize(
    ("fields", "streams", "scope", "expected"),
    [
        ({}, 4, "any", []),
        ({}, 4, "scheduled", [SCOPE]),
        ({}, 2, "any", [STREAMS]),
        ({"users": []}, 2, "scheduled", []),
        ({"ranks": [1, 2]}, 2, "any", []),
        ({"station_power": 2}, 4, "any", [POWER]),
        ({"station_power": 2, "ranks": [2, 4]}, 4, "any", []),
        ({"station_power": [1, 9], "users": [0]}, 4, "any", [POWER]),
        ({"station_power": [1, 9], "users": [0], "interference": "none"}, 4, "any", []),
        ({"station_power": [0, 9], "users": [0]}, 4, "any", []),
        ({"port_map": 1.1 * np.eye(8)}, 4, "any", [POWER]),
        ({"port_map": np.diag([1.3, 0.5] * 4)}, 4, "any", []),  # a taper that keeps the power
        ({"port_map": np.diag([1.4, 0.5] * 4)}, 4, "any", [POWER]),
    ],
)
def test_reports(fields, streams, scope, expected):
    request = ReportRequest.of(NETWORK, Grid.of(), panel=[2, 2], noise_power=1, **fields)
    assert_warned(report_warnings(compression(streams, scope), request), expected)
