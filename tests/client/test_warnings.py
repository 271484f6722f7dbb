"""The import parameters and the warnings that they settle, from Python and from the shell."""

import re
import warnings

import numpy as np
import pytest

from csistore.cli.display import print_warnings
from csistore.errors import UnverifiedWarning
from tests.support.data import noise
from tests.support.service import about_the_data

X = noise(3, 2, 2, 4, 3)
DOUBTFUL = X.real[..., :2]  # its two paths might be (real, imaginary)
DELAYS, DOPPLERS = np.random.default_rng(0).uniform(10, 900, (2, 3, 2, 3))  # in ns and Hz
UPLINK = {"channels": X.transpose(1, 0, 3, 2, 4), "delays": DELAYS.swapaxes(0, 1)}


def expect_channels(dataset, time=0):
    phases = np.exp(2j * np.pi * (DOPPLERS * time - 1e6 * DELAYS * 1e-9))
    found = dataset.channels(times=time, frequencies=1e6)[0, 0]
    np.testing.assert_allclose(found, np.einsum("ukrtp,ukp->ukrt", X, phases), atol=1e-4)


def test_each_step_warns_once_at_the_callers_line(client, tmp_path):
    def once(step, *arguments, **options):
        def quiet_about_size():
            warnings.filterwarnings("ignore", "This compression is no smaller")
            return step(*arguments, **options)

        with pytest.warns(UnverifiedWarning, match="part") as caught:
            result = quiet_about_size()
        assert [each.filename for each in caught] == [__file__]
        return result

    np.savez(tmp_path / "drop.npz", channels=DOUBTFUL)
    once(client.import_file, tmp_path / "drop.npz")
    dataset = once(client.upload, DOUBTFUL)
    proposed = re.search(r"Otherwise give axes=(\S+),", dataset.warnings[0])[1]
    for axes in "rx,tx,path", proposed:
        assert client.upload(DOUBTFUL, axes=axes).warnings == []
    once(dataset.put_link, 0, 0, DOUBTFUL[0, 0])
    dataset.put_link(0, 0, DOUBTFUL[0, 0], axes=("rx", "tx", "path"))
    compression = once(dataset.compress, ranks=(2, 4, 2))
    once(compression.gains)
    assert about_the_data(compression.warnings) == client.dataset(dataset.id).warnings


def test_uplink_arrays_in_nanoseconds_go_up(client):
    expect_channels(client.upload(**UPLINK, direction="Uplink", delay_unit="NS", domain="paths"))


def test_the_shell_passes_import_parameters_on(run, client, tmp_path):
    t, nu = UPLINK["delays"], DOPPLERS.swapaxes(0, 1)
    np.savez(tmp_path / "up.npz", channels=UPLINK["channels"], lag=t, shift=nu)
    options = "--direction UPLINK --domain paths --delays lag --dopplers shift --delay-unit ns"
    info = run("upload", "up.npz", *options.split(), "--json")
    expect_channels(client.dataset(info["id"]), time=1e-3)


def test_the_shell_prints_each_warning_once(run, service, tmp_path):
    np.savez(tmp_path / "drop.npz", channels=DOUBTFUL)
    uploaded = run("upload", "drop.npz")
    id = uploaded.split()[1]
    (warning,) = service.call("GET", f"/v1/datasets/{id}").json()["warnings"]
    for output in uploaded, run("show", id), run("compress", id, "--ranks", "2,4,2"):
        assert output.count(warning) == 1
        assert f"warning: {warning}" in output.splitlines()


def test_a_warning_cannot_steer_the_terminal(capsys):
    print_warnings(["\x1b[2Jname"])
    assert capsys.readouterr().err == "warning: \\x1b[2Jname\n"
