"""Frequency responses and time series, from Python and from the shell."""

import httpx
import numpy as np
import pytest

from csistore import errors
from csistore.client import dataset as dataset_module
from csistore.client import links
from tests.support.series import FREQUENCIES, moving, response, snapshot, stored_channels

PATHS = moving(70, users=3, rx=2, tx=4)
RESPONSES = response(PATHS, FREQUENCIES[:5])
DRIFTING = PATHS | {"delays": PATHS["delays"][..., None] * (1 + np.arange(70) / 70)}


def expect(dataset, x):
    found = np.array([[dataset.link(u, k) for k in range(2)] for u in range(3)])
    np.testing.assert_allclose(found, x, atol=1e-4 * abs(x).max())


def during(arrays, start, stop):
    changing = {name for name, x in arrays.items() if x.shape[-1] == 70}
    return {name: x[..., start:stop] if name in changing else x for name, x in arrays.items()}


@pytest.fixture
def small_requests(monkeypatch):
    for module in links, dataset_module:
        monkeypatch.setattr(module, "REQUEST_BYTES", 1)


@pytest.mark.usefixtures("small_requests")
def test_a_series_goes_up_in_runs_and_resumes(client, monkeypatch):
    broken = RESPONSES["channels"].copy()
    broken[2, 1, ..., 69] = np.nan
    with pytest.raises(errors.InvalidInputError, match="User 2, station 1") as caught:
        client.upload(**RESPONSES | {"channels": broken}, parallel=1)
    sent, send = [], httpx.Client.send

    def noting(self, request, **options):
        sent.extend(request.url.params.get_list("first_snapshot"))
        return send(self, request, **options)

    monkeypatch.setattr(httpx.Client, "send", noting)
    dataset = client.upload(**RESPONSES, resume=caught.value.__notes__[0].split("'")[1])
    assert sorted(sent) == ["0", "64"]
    expect(dataset, RESPONSES["channels"])
    np.testing.assert_array_equal(dataset.link(1, 0, snapshot=65), dataset.link(1, 0)[..., 65])


@pytest.mark.parametrize("apart", [False, True])
def test_snapshots_are_appended_with_their_own_delays(client, request, apart):
    if apart:
        request.getfixturevalue("small_requests")
    dataset = client.upload(**during(DRIFTING, 0, 60), snapshot_interval=1e-3)
    assert dataset.append(**during(DRIFTING, 60, 67)) == range(60, 67)
    x, delays = DRIFTING["channels"], DRIFTING["delays"]
    assert dataset.append(x[..., 67], delays=delays[..., 67]) == range(67, 68)
    uplink = x[..., 68].transpose(1, 0, 3, 2, 4)
    dataset.append(uplink, delays=delays[..., 68].swapaxes(0, 1), direction="uplink")
    (last,) = dataset.append(snapshots=1)
    for pair in np.ndindex(3, 2):
        link = x[pair][..., 69:]
        dataset.put_link(*pair, link, delays=delays[pair][..., 69], first_snapshot=last)
    found = dataset.channels(times=PATHS["times"], frequencies=1e6)[:, 0]
    expected = np.einsum("ukmnpt,ukpt->tukmn", x, np.exp(-2j * np.pi * 1e6 * delays))
    np.testing.assert_allclose(found, expected, atol=1e-4 * abs(x).max())


@pytest.mark.usefixtures("small_requests")
def test_an_interrupted_append_resumes(client):
    dataset, x = client.upload(**during(RESPONSES, 0, 2)), RESPONSES["channels"]
    broken = x[..., 2:4].copy()
    broken[2, 0] = np.nan
    with pytest.raises(errors.InvalidInputError, match="does not have"):
        dataset.append(broken[:2], times=[1, 2])
    with pytest.raises(errors.InvalidInputError, match="User 2, station 0"):
        dataset.append(broken, times=[1, 2])
    assert dataset.append(x[..., 2:4], times=[1, 2], resume=True) == range(2, 4)
    expect(dataset, x[..., :4])


def test_paths_are_evaluated_at_frequencies(client, tmp_path):
    paths, hertz = snapshot(PATHS, 0), RESPONSES["frequencies"]
    np.savez(tmp_path / "paths.npz", **paths)
    for dataset in (
        client.upload(**paths, frequencies=hertz),
        client.import_file(tmp_path / "paths.npz", frequencies=hertz),
    ):
        expect(dataset, RESPONSES["channels"][..., 0])
    series = client.upload(**during(PATHS, 0, 2), frequencies=hertz)
    series.append(**during(PATHS, 2, 4))
    expect(series, RESPONSES["channels"][..., :4])


def test_arrays_that_do_not_fit_their_coordinates_make_no_data_set(client):
    before, x = len(client.datasets()), RESPONSES["channels"]
    for arrays, word in [
        ({"channels": x}, "sixth axis"),
        ({"channels": x[..., 0], "domain": "frequency"}, "subcarrier_spacing"),
        (RESPONSES | {"times": [0, 1]}, "snapshots differs"),
        (RESPONSES | {"frequencies": [0, 1]}, "paths differs"),
        (DRIFTING | {"delays": DRIFTING["delays"][..., :9]}, "same snapshots"),
    ]:
        with pytest.raises(errors.InvalidInputError, match=word):
            client.upload(**arrays)
    assert len(client.datasets()) == before


def test_the_shell_uploads_appends_and_lists_a_series(run, client, tmp_path):
    for folder, arrays in ("first", during(RESPONSES, 0, 3)), ("more", during(RESPONSES, 3, 5)):
        (tmp_path / folder).mkdir()
        for name, x in arrays.items():
            np.save(tmp_path / folder / name, x)
    np.savez(tmp_path / "last.npz", channels=RESPONSES["channels"][..., 5:7])
    id = run("upload", "first", "--json")["id"]
    run("append", id, "more")
    info = run("append", id, "last.npz", "--snapshot-interval", 1e-3, "--json")
    assert info["times"] == pytest.approx(PATHS["times"][:7])
    expect(client.dataset(id), RESPONSES["channels"][..., :7])
    assert "2 x 4 x 5 frequencies x 7 snapshots" in run("ls")
    gain = (abs(stored_channels(RESPONSES, [0.5], [-7.2e6])[0, 0, 0, 0]) ** 2).mean()
    row = run("gains", id).splitlines()[1].split()
    assert row[:4] == ["0.5", "-7200000", "0", f"{10 * np.log10(gain):.2f}"]
