import numpy as np
import pytest

from csistore.api.page.axes import Axis
from csistore.api.page.charts import HEIGHT, WIDTH, draw


@pytest.mark.parametrize(
    ("low", "high", "labels"),
    [
        (-7.3, 31.2, "-10 0 10 20 30 40"),
        (0, 1, "0 0.2 0.4 0.6 0.8 1"),
        (0.0312, 0.0337, "0.031 0.0315 0.032 0.0325 0.033 0.0335 0.034"),
        (0.3, 0.3, "0 0.1 0.2 0.3"),
        (-3, -3, "-3 -2 -1 0"),
        (0, 0, "0 0.2 0.4 0.6 0.8 1"),
    ],
)
def test_ticks_are_round_numbers_around_the_values(low, high, labels):
    assert list(Axis.around(low, high, "{:g}".format).ticks.values()) == labels.split()


def test_values_lie_where_the_ticks_say():
    uses = {
        "full_load": {"mean": 0.001, "streams": 9, "in_scope": True},
        "handover": {"mean": 0, "streams": 0, "in_scope": False},
        "uplink": {"mean": 0.1, "streams": 9, "in_scope": False},
    }
    report = {"objective": [1], "uses": uses}
    charts = draw(report, 0.01, link_bytes=np.ones((2, 13), int).tolist(), trials=[0.02, 0.01])

    def ticks(chart):
        return ({label: place for place, label in charts[chart][axis]} for axis in "xy")

    x, y = ticks("uses")
    dots = {(x["0.1%"], y["full_load"], True), (x["10%"], y["uplink"], False)}
    assert (set(charts["uses"]["dots"]), charts["uses"]["target"]) == (dots, x["1%"])
    x, y = ticks("convergence")
    assert charts["convergence"]["lines"] == [f"{x['1']},{y['2%']} {x['2']},{y['1%']}"]
    x, y = ticks("map")
    assert x == {str(user): (user + 0.5) * WIDTH / 13 for user in (0, 5, 10)}
    assert y == {"0": 0.75 * HEIGHT, "1": 0.25 * HEIGHT}


@pytest.mark.parametrize(("stations", "bins", "users"), [(3, 512, 500_000), (1000, 512, 5000)])
def test_the_map_of_a_large_network_is_small_and_its_axis_counts_users(stations, bins, users):
    link_bytes = np.random.default_rng(0).integers(1, 100, (stations, bins))
    link_bytes[:, bins // 2 :] = 0
    found = draw({"objective": [1]}, None, link_bytes=link_bytes.tolist(), users=users)["map"]
    assert sum(map(len, found["paths"])) < 120_000
    assert "".join(found["paths"]).count("M") == found["rows"] * found["columns"] // 2
    assert found["is_binned"]
    assert found["x"][1] == (WIDTH / 5, "100k" if users > 5000 else "1000")
