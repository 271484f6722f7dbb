"""Snippets of the manual that no test of their feature runs."""

import subprocess
import sys

import numpy as np
import pytest

from tests.support.data import code_blocks


@pytest.mark.slow
def test_the_series_is_uploaded_appended_and_queried(service, monkeypatch):
    monkeypatch.setenv("CSISTORE_URL", service.url)
    (code,) = code_blocks("docs/samples.md", "python")
    exec(code, page := {})
    with page["client"]:
        exact = page["series"].sinr(noise_power=0.1, times=[0, 0.009], frequencies=[0, 60e3])
    assert page["sinr"].shape == (2, 2, 4, 1)
    assert np.abs(page["sinr"] / exact - 1).mean() < 0.1


def test_dask_reads_the_tls_settings():
    (code,) = (x for x in code_blocks("docs/deployment.md", "sh") if "DASK_" in x)
    python = "from distributed import Security as S; s = S(); print(s.require_encryption, "
    python += "s.tls_ca_file, s.tls_scheduler_cert, s.tls_worker_key, s.tls_client_cert)"
    command = "sh", "-ec", f'{code}"$0" -c "$1"', sys.executable, python
    printed = subprocess.check_output(command, text=True)
    assert printed.split() == ["True", "ca.pem", "cert.pem", "key.pem", "cert.pem"]
