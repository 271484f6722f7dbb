"""Data folders as released versions wrote them. They are never written again.

Each holds sources in both forms, and one that was deleted; compressions of every stored
form; and a job that is still queued. `expected.json` has each path's SINR for its `question`.
"""

import json
import shutil
import subprocess

import numpy as np
import pytest

from tests.support import reference
from tests.support.data import ROOT
from tests.support.service import COMMAND, Service


@pytest.mark.parametrize("version", [1])
def test_an_old_store_opens_whole_and_gives_its_sinr(tmp_path, version):
    shutil.unpack_archive(ROOT / f"tests/data/store-{version}.zip", tmp_path)
    expected = json.loads((tmp_path / "expected.json").read_text())
    with Service(tmp_path) as service:
        listed = [
            service.call("GET", f"/v1/{x}").json()["total"] for x in ("datasets", "compressions")
        ]
        assert listed == expected["totals"]
        for path, sinr in expected["sinr"].items():
            np.testing.assert_allclose(service.sinr(path, **expected["question"]), sinr, rtol=1e-3)
        service.report(expected["queued"])
        found = service.sinr(expected["queued"], **expected["question"])
        assert reference.sinr_error(np.array(expected["sinr"][expected["source"]]), found) < 0.03
        assert "sample" in service.call("GET", "/").text
    assert subprocess.run([*COMMAND, "verify", "--data-dir", service.folder]).returncode == 0
