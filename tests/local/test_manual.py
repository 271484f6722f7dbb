"""The snippets of docs/archives.md, run as they are printed."""

import subprocess
import sys

import numpy as np
import pytest

from tests.support.data import ROOT, code_blocks
from tests.support.service import environment

pytestmark = pytest.mark.slow


def test_an_archive_is_exported_imported_opened_and_sent_to_a_pool(service, tmp_path):
    def run(*command, url="http://127.0.0.1:9"):  # by default, no service is there
        return subprocess.check_output(command, cwd=tmp_path, env=environment(url=url), text=True)

    *in_order, with_a_pool = code_blocks("docs/archives.md", "python")
    (in_a_shell,) = code_blocks("docs/archives.md", "sh")
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    saving = "import numpy; numpy.save('both.npy', [sinr, sinr_here]); client.close()"
    script = "\n".join([*in_order, saving])
    assert run(sys.executable, "-W", "error", "-c", script, url=service.url).startswith("UMa, drop")
    imported, opened = np.load(tmp_path / "both.npy")
    np.testing.assert_allclose(opened, imported, rtol=1e-5)

    assert "UMa, drop 1" in run("sh", "-ec", in_a_shell)
    np.testing.assert_allclose(np.load(tmp_path / "sinr.npy"), imported, rtol=1e-5)

    (tmp_path / "job.py").write_text(with_a_pool)
    means = [float(x) for x in run(sys.executable, "-W", "error", "job.py").split()]
    assert len(set(means)) == 8
    assert means[0] == pytest.approx(imported[0, 0].mean(), rel=1e-4)
