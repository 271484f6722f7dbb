import numpy as np
import pytest
import scipy.io

from tests.support import reference
from tests.support.files import DELAYS, X, mat
from tests.support.octave import octave
from tests.support.service import Service

pytestmark = pytest.mark.slow

OCTAVE_SESSION = """
load drop.mat
dataset = csistore('upload', H, 'delays', tau, 'serving', [2 1 2]);
question = {'noise_power', 1e-16, 'streams', 2};
compression = csistore('compress', dataset, question{:}, 'max_sinr_error', 0.001, ...
                       'scope', 'full_load', 'stream_power', 1);
exact = csistore('sinr', dataset, question{:}, 'users', [3 1], 'frequencies', [0 2e6]);
whole = csistore('sinr', compression, question{:});
csistore('sinr', compression, question{:}, 'users', 1);
serving = dataset.serving;
try, csistore('sinr', dataset, question{:}, 'users', 4); catch problem, disp(problem.message); end
save -v7 out.mat exact whole serving
H = double(H);  % Octave cannot write complex singles to HDF5
save -hdf5 drop.h5 H
"""


def test_the_matlab_function_runs_in_octave_and_counts_from_one(tmp_path):
    key, x = 'a"key\\$HOME', X * np.float32(1e-8)
    (tmp_path / "drop.mat").write_bytes(mat(H=x, tau=DELAYS))
    with Service(tmp_path, api_key=key) as service:
        done = octave(OCTAVE_SESSION, tmp_path, url=service.url, api_key=key)
        saved = service.call(
            "POST", "/v1/datasets/import", 201, content=(tmp_path / "drop.h5").read_bytes()
        )
        np.testing.assert_array_equal(service.tensors(saved.headers["location"], 3, 2), x)
    assert "out of range" in done.stdout
    assert "Compress with scope 'scheduled'" in done.stderr
    out = scipy.io.loadmat(tmp_path / "out.mat")
    h = reference.channels(x, reference.coefficients(DELAYS, 0, 0, [0, 2e6]))
    assert out["serving"].ravel().tolist() == [2, 1, 2]
    np.testing.assert_allclose(
        out["exact"], reference.sinr(h, [1, 0, 1], 1e-16, 2, users=[2, 0]), rtol=1e-3
    )
    np.testing.assert_allclose(
        out["whole"], reference.sinr(h[:, :1], [1, 0, 1], 1e-16, 2), rtol=1e-2
    )
