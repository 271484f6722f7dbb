"""The Python and MATLAB examples of docs/clients.md, run as they are printed."""

import numpy as np
import pytest
import scipy.io

from tests.support.data import ROOT, code_blocks
from tests.support.files import mat
from tests.support.octave import octave

PAGE = "docs/clients.md"


def test_the_python_example_runs(service, monkeypatch, capsys):
    monkeypatch.setenv("CSISTORE_URL", service.url)
    monkeypatch.chdir(ROOT)
    (code,) = code_blocks(PAGE, "python")
    exec(code, names := {})
    names["drop"].close()
    assert capsys.readouterr().out == "(1, 2, 3, 2)\n"


@pytest.mark.slow
def test_the_matlab_example_runs(service, client, tmp_path):
    with np.load(ROOT / "examples/uma_clusters.npz") as drop:
        variables = mat(H=drop["channels"], tau=drop["delays"], serving=drop["serving"] + 1)
    (tmp_path / "drop.mat").write_bytes(variables)
    (code,) = code_blocks(PAGE, "matlab")
    code = f"load drop.mat\n{code}\nsave -v7 out.mat sinr\ndisp(imported.id);"
    done = octave(code, tmp_path, url=service.url)
    assert "warning" not in done.stderr
    assert client.compression(done.stdout.strip()).info["status"] == "done"
    sinr = scipy.io.loadmat(tmp_path / "out.mat")["sinr"]
    assert sinr.shape[:2] == (1, 16)  # one grant of 16 resource blocks
    assert (sinr > 0).all()
