"""CSI reports and grants from Python and from the shell, and port maps."""

import numpy as np
import pytest

from csistore import errors, subarray_port_map
from tests.support.data import complex_json, load, noise

X, DELAYS = noise(3, 2, 2, 8, 2), np.broadcast_to([0, 1e-6], (3, 2, 2))
CARRIER = {"panel": [2, 2], "frequencies": [0, 2e5, 4e5]}
GRANTS = {"user": [2, 0], "first_block": [1, 0], "blocks": [2, 1], "rank": [2, 1]}
GRANTS |= {"pmi": [[1, 2, 3, 1], [7, 0, 0, 3]], **CARRIER}


@pytest.fixture
def dataset(client):
    return client.upload(X, delays=DELAYS)


def over_http(service, dataset, question, **fields):
    return service.call("POST", f"{dataset.path}/{question}", json=fields).json()


def test_reports_have_the_answers_fields_as_attributes_and_keys(service, dataset):
    query = CARRIER | {"noise_power": 1, "users": [2, 0], "cqi_thresholds_db": [0, 5]}
    expected, reports = over_http(service, dataset, "csi", **query), dataset.csi(**query)
    assert reports.keys() == expected.keys()
    for name, value in reports.items():
        assert reports[name] is getattr(reports, name)
        np.testing.assert_array_equal(value, expected[name])

    plain = dataset.csi(**CARRIER, noise_power=1)
    assert (plain.cqi, "cqi" in plain, len(plain)) == (None, False, 6)
    with pytest.raises(KeyError):
        plain["keys"]


def test_a_reports_warning_points_at_the_caller(dataset):
    with pytest.warns(errors.UnverifiedWarning, match="like a carrier") as caught:
        reports = dataset.csi(panel=[2, 2], noise_power=1, frequencies=3.5e9)
    assert [(x.filename, str(x.message)) for x in caught] == [(__file__, *reports.warnings)]


def test_grants_go_with_a_codebook_a_port_map_or_weights(service, dataset):
    no_codebook = {name: x for name, x in GRANTS.items() if name not in ("panel", "pmi")}
    for fields, arrays in [
        (GRANTS, {}),
        (GRANTS, {"port_map": noise(8, 8)}),
        (no_codebook, {"weights": noise(2, 8, 2)}),
    ]:
        spelt = {name: complex_json(x) for name, x in arrays.items()}
        fields = fields | {"noise_power": 1}
        expected = over_http(service, dataset, "grants", **fields, **spelt, eesm_beta=2)
        assert dataset.grants(**fields, **arrays).tolist() == expected["sinr"]
        sinr, effective = dataset.grants_with_effective(2, **fields, **spelt)
        assert [sinr.tolist(), effective.tolist()] == [expected["sinr"], expected["effective_sinr"]]


def test_a_slot_may_have_no_grants(dataset):
    none = dict.fromkeys(("user", "first_block", "blocks", "rank"), np.zeros(0, int))
    for port_map in None, np.eye(8):
        sinr, effective = dataset.grants_with_effective(
            2, **none, **CARRIER, pmi=np.zeros((0, 4)), port_map=port_map, noise_power=1
        )
        assert (sinr.shape, effective.shape) == ((0, 0, 1), (0,))


def test_wrong_fields_are_refused_by_name(dataset):
    for wrong in {"pmi": [[0, 0, 0, 0], [0]]}, {"blocks": [3, 1]}, {"times": 0}, {"time": np.nan}:
        with pytest.raises(errors.InvalidInputError, match=next(iter(wrong))):
            dataset.grants(**GRANTS | wrong, noise_power=1)


def test_on_a_compression_only_the_noise_defaults_to_its_conditions(dataset):
    conditions = {"noise_power_dbm": 20, "streams": 2, "stream_power": 4, "interference": "none"}
    compression = dataset.compress(**conditions, scope="any", max_sinr_error=0.1)

    def rate(**noise):
        return compression.csi(**CARRIER, **noise).rate

    def sinr(**noise):
        return compression.grants(**GRANTS, **noise)

    for ask in rate, sinr:
        np.testing.assert_allclose(ask(), ask(noise_power=0.1))
        assert ask(noise_power_dbm=30).sum() < ask().sum()
    np.testing.assert_array_equal(rate(), rate(interference="all", station_power=1))


def test_the_shell_asks_for_reports(run, service, dataset, tmp_path):
    np.save(tmp_path / "map.npy", port_map := noise(8, 4))
    query = {"panel": [2, 1], "port_map": complex_json(port_map), "frequencies": [0, 2e5, 4e5]}
    query |= {"noise_power": 1, "subband_size": 2, "users": [2, 1], "cqi_thresholds_db": [-5, 0]}
    expected = over_http(service, dataset, "csi", **query)
    options = (
        "--panel 2,1 --port-map map.npy --frequencies 0,2e5,4e5 --noise-power 1 --subband-size 2 "
        "--users 2,1 --cqi-thresholds-db -5,0"
    )
    _, *rows = run("csi", dataset.id, *options.split()).splitlines()
    pmi, rate, sinr, cqi = (expected[x][0][1][1] for x in ("pmi", "rate", "effective_sinr", "cqi"))
    last = [0, 1, expected["rank"][0][1], 1, *pmi, f"{rate:.3f}", f"{10 * np.log10(sinr):.2f}", cqi]
    assert (len(rows), rows[-1].split()) == (4, list(map(str, last)))
    run("csi", dataset.id, *options.split(), "-o", "reports.npz")
    assert load(tmp_path / "reports.npz")["pmi"].tolist() == expected["pmi"]


def test_the_shell_asks_for_grants(run, service, dataset, tmp_path):
    expected = over_http(service, dataset, "grants", **GRANTS, noise_power=1, eesm_beta=2)
    options = (
        "--user 2,0 --first-block 1,0 --blocks 2,1 --rank 2,1 --pmi 1,2,3,1,7,0,0,3 --panel 2,2 "
        "--frequencies 0,2e5,4e5 --noise-power 1 --eesm-beta 2 --time 0 --json"
    )
    assert run("grants", dataset.id, *options.split()) == expected
    np.savez(tmp_path / "slot.npz", **GRANTS, noise_power=1, eesm_beta=2)
    rows = [x.split() for x in run("grants", dataset.id, "--query", "slot.npz").splitlines()]
    assert [row[:3] for row in rows[1:4]] == [["0", "2", "1"], ["0", "2", "2"], ["1", "0", "0"]]
    assert rows[3][4:] == [f"{10 * np.log10(expected['sinr'][1][0][0]):.2f}", "none"]
    assert rows[-1] == ["1", "0", f"{10 * np.log10(expected['effective_sinr'][1]):.2f}"]
    assert "four numbers" in run("grants", dataset.id, "--pmi", "1,2,3", status=2)


@pytest.mark.parametrize(
    ("panel", "columns", "rows"), [((4, 2), 8, 6), ((2, 1), 2, 4), ((1, 1), 3, 1), ((4, 4), 4, 4)]
)
def test_each_port_feeds_its_own_rectangle_of_one_polarisation(panel, columns, rows):
    (n1, n2), found = panel, subarray_port_map(panel, columns=columns, rows=rows)
    expected = np.zeros((2 * columns * rows, 2 * n1 * n2))
    for antenna, (polarisation, column, row) in enumerate(np.ndindex(2, columns, rows)):
        port = polarisation * n1 * n2 + column * n1 // columns * n2 + row * n2 // rows
        expected[antenna, port] = 1
    np.testing.assert_allclose(found, expected / np.linalg.norm(expected, axis=0))


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        *(("panel", x) for x in (4, [4, 0], [4, 1.5], [True, True], [4, np.nan], "4,2")),
        *(("columns", x) for x in (6, 2, 0, -8, np.inf, None)),
        ("rows", 3),
    ],
)
def test_an_array_that_cannot_be_cut_so_is_refused(name, wrong):
    with pytest.raises(errors.InvalidInputError, match=f"^{name} is"):
        subarray_port_map(**{"panel": [4, 2], "columns": 8, "rows": 4} | {name: wrong})
