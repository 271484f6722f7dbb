"""Times that are not in seconds, from Python, the shell and Octave."""

import numpy as np
import pytest

from csistore import errors
from tests.support.data import noise
from tests.support.files import mat
from tests.support.octave import octave

pytestmark = pytest.mark.slow

SERIES = noise(2, 1, 2, 4, 3, 2)  # (user, station, rx, tx, path, snapshot)


def test_arrays_have_a_time_unit_or_time_deltas(client):
    series = client.upload(SERIES, times=[0, 500], time_unit="US")
    series.append(SERIES, times=[1, 2], time_unit="ms")
    series.append(SERIES, times=np.array([3_000_000, 4_000_000], "timedelta64[ns]"))
    series.append(times=[5e6], time_unit="ns")
    assert series.info["times"] == pytest.approx([0, 5e-4, 1e-3, 2e-3, 3e-3, 4e-3, 5e-3])


@pytest.mark.parametrize(
    ("when", "word"),
    [
        ({"times": [0, 1], "time_unit": "min"}, "s, ms, us or ns"),
        ({"snapshot_interval": 1, "time_unit": "ms"}, "always in seconds"),
        ({"times": np.array([0, 1], "timedelta64[ms]"), "time_unit": "ms"}, "plain numbers"),
        ({"times": np.array([0, 1], "datetime64[ns]")}, "not dates"),
    ],
)
def test_times_that_could_be_misread_are_refused(client, when, word):
    with pytest.raises(errors.InvalidInputError, match=word):
        client.upload(SERIES, **when)


def test_the_shell_gives_a_folder_a_time_unit(run, tmp_path):
    np.save(tmp_path / "channels.npy", SERIES)
    np.save(tmp_path / "times.npy", [1, 2])
    id = run("upload", ".", "--time-unit", "us", "--json")["id"]
    info = run("append", id, ".", "--time-unit", "ms", "--json")
    assert info["times"] == pytest.approx([1e-6, 2e-6, 1e-3, 2e-3])


def test_octave_gives_times_a_unit(service, client, tmp_path):
    (tmp_path / "in.mat").write_bytes(mat(H=SERIES))
    code = """
    load in.mat
    for apart = [false true]
        how = {'times', int32([1 2]), 'link_by_link', apart};
        d = csistore('upload', H, 'time_unit', 'us', how{:});
        disp(csistore('append', d, H, 'time_unit', 'MS', how{:}).id);
    end
    """
    whole, apart = octave(code, tmp_path, url=service.url).stdout.split()
    for id in whole, apart:
        assert client.dataset(id).info["times"] == pytest.approx([1e-6, 2e-6, 1e-3, 2e-3])


def test_a_files_times_have_a_unit(client, run, tmp_path):
    np.savez(file := tmp_path / "series.npz", channels=SERIES, times=[1, 2])
    series = client.import_file(file, time_unit="ns")
    series.append_file(file, time_unit="us")
    run("append", series.id, file, "--time-unit", "ms")
    series.append(times=[1, 2])
    series.put_link(0, 0, SERIES[0, 0], times=[1000, 2000], time_unit="ms", first_snapshot=6)
    expected = [1e-9, 2e-9, 1e-6, 2e-6, 1e-3, 2e-3, 1, 2]
    assert series.refresh().info["times"] == pytest.approx(expected)
    np.testing.assert_allclose(series.link(0, 0)[..., 6:], SERIES[0, 0], atol=1e-4)
