"""csistore.m in Octave: large networks, names, and what MATLAB and proxies do to it."""

import os

import numpy as np
import pytest
import scipy.io

from tests.support import reference
from tests.support.data import noise
from tests.support.files import mat
from tests.support.nginx import Nginx
from tests.support.octave import octave
from tests.support.programs import program
from tests.support.series import FREQUENCIES, moving, response

pytestmark = pytest.mark.slow

NAME = "a&b=c #1 100% \"ü\" 信道 \\n $HOME 'x'"
ATTEMPT = "try, {}; disp('accepted'); catch e, disp([e.identifier ' ' e.message]); end"
REFUSED = ATTEMPT.format("csistore('upload', NaN)")


def uploads(service, folder, code):
    """The data sets whose paths the code shows."""
    paths = octave(code, folder, {"NAME": NAME}, url=service.url).stdout.split()
    return {path: service.call("GET", path).json() for path in paths}


@pytest.mark.parametrize("shape", [(3, 2, 2, 4, 3), (2, 2, 2, 1, 2), (1, 2, 1, 3, 1)], ids=str)
def test_link_by_link_gives_what_one_file_gives_with_its_name(service, tmp_path, shape):
    x, rng, users = noise(*shape), np.random.default_rng(0), shape[0]
    tau, nu = rng.random((2, *shape[:2], shape[4]))
    (tmp_path / "drop.mat").write_bytes(mat(H=x, tau=tau, nu=nu, serving=np.full(users, 2)))
    code = """
    load drop.mat
    for apart = [false true]
        dataset = csistore('upload', H, 'delays', tau, 'dopplers', nu, 'serving', serving, ...
                           'name', getenv('NAME'), 'link_by_link', apart);
        assert(all(dataset.serving == 2) && strcmp(dataset.name, getenv('NAME')));
        disp(dataset.path);
    end
    """
    found = uploads(service, tmp_path, code)
    assert [view["description"] is None for view in found.values()] == [False, True]
    for path, view in found.items():
        assert (view["name"], view["serving"]) == (NAME, [1] * users)
        np.testing.assert_allclose(service.tensors(path, *shape[:2]), x, atol=1e-5)
    instant = {"times": 0.3, "frequencies": 0.7}
    whole, apart = (service.array("POST", f"{path}/channels", json=instant) for path in found)
    np.testing.assert_array_equal(apart, whole)


def test_slots_and_gains_count_from_one(service, tmp_path):
    x, book = noise(3, 2, 2, 4, 2), noise(3, 4, 1)
    power = np.reshape([2.0, 0, 1, 1], (1, 2, 2, 1))
    (tmp_path / "in.mat").write_bytes(mat(H=x, book=book, power=power))
    code = """
    load in.mat
    dataset = csistore('upload', H, 'delays', zeros(3, 2, 2), 'serving', [1 2 2]);
    [sinr, effective] = csistore('sinr', dataset, 'users', [3 1], 'frequencies', [0 1], ...
        'noise_power_dbm', [30; 40], 'stream_power_dbm', 30 + 10 * log10(power), ...
        'precoder', 'codebook', 'codebook', book, 'codebook_index', cat(3, 3, 1), 'eesm_beta', 2);
    gains = csistore('gains', dataset);
    gain = csistore('gains', dataset, 'users', 3, 'stations', 2);
    save -v7 out.mat sinr effective gains gain
    """ + ATTEMPT.format("[a, b] = csistore('sinr', dataset, 'noise_power', 1)")
    assert "eesm_beta" in octave(code, tmp_path, url=service.url).stdout
    out = scipy.io.loadmat(tmp_path / "out.mat")
    query = {"users": [2, 0], "frequencies": [0, 1], "noise_power": [1, 10], "stream_power": power}
    query |= {"precoder": "codebook", "codebook": book, "codebook_index": [2, 0]}
    expected = reference.query_sinr({"channels": x, "delays": 0}, [0, 1, 1], **query)
    np.testing.assert_allclose(out["sinr"], expected[..., 0], rtol=1e-3)
    effective = reference.effective_sinr(expected, power > 0, 2)
    np.testing.assert_allclose(out["effective"], effective, rtol=1e-3)
    gains = (np.abs(x.sum(-1)) ** 2).mean((2, 3))
    np.testing.assert_allclose(out["gains"][0, 0], gains, rtol=1e-3)
    np.testing.assert_allclose(out["gain"], gains[2, 1], rtol=1e-3)


def test_reports_and_grants_count_users_and_blocks_from_one_and_the_pmi_from_zero(
    service, tmp_path
):
    path = service.upload(channels=noise(3, 2, 2, 8, 2), delays=1e-6 * noise(3, 2, 2).real ** 2)
    code = f"""
    dataset = struct('path', '{path}');
    carrier = {{'panel', [2 2], 'noise_power', 1, 'frequencies', [0 2e5 4e5], 'serving', [2 1 1]}};
    reports = csistore('csi', dataset, carrier{{:}}, 'users', [3 1], 'subband_size', 2);
    [rank, pmi, users] = deal(reports.rank, reports.pmi, reports.users);
    [sinr, effective] = csistore('grants', dataset, carrier{{:}}, 'user', users, 'rank', rank, ...
        'first_block', [1 2], 'blocks', [2 2], 'pmi', reshape(pmi(1, 1, :, :), [], 4), ...
        'eesm_beta', 2);
    none = csistore('grants', dataset, carrier{{:}}, 'user', [], 'first_block', [], 'blocks', []);
    assert(isempty(none));
    save -v7 out.mat rank pmi users sinr effective
    """
    octave(code, tmp_path, url=service.url)
    out = scipy.io.loadmat(tmp_path / "out.mat")
    query = {"panel": [2, 2], "noise_power": 1, "frequencies": [0, 2e5, 4e5], "serving": [1, 0, 0]}
    asked = query | {"users": [2, 0], "subband_size": 2}
    reports = service.call("POST", f"{path}/csi", json=asked).json()
    assert out["users"].tolist() == [[3, 1]]
    assert (out["rank"].tolist(), out["pmi"].tolist()) == (reports["rank"], reports["pmi"])
    query |= {"user": [2, 0], "first_block": [0, 1], "blocks": [2, 2], "eesm_beta": 2}
    query |= {"rank": reports["rank"][0], "pmi": reports["pmi"][0][0]}
    expected = service.call("POST", f"{path}/grants", json=query).json()
    np.testing.assert_allclose(np.atleast_3d(out["sinr"]), expected["sinr"])
    np.testing.assert_allclose(out["effective"], [expected["effective_sinr"]])


def test_cells_go_link_by_link_too(service, tmp_path):
    code = """
    H = {ones(2, 2, 3), []; 2i * ones(2, 2), ones(2, 2, 2)};
    tau = {[1 2 3], []; 4, [5 6]};
    for apart = [false true]
        disp(csistore('upload', H, 'delays', tau, 'link_by_link', apart).path);
    end
    """
    whole, apart = (
        service.array("POST", f"{path}/channels", json={"frequencies": 0.1})
        for path in uploads(service, tmp_path, code)
    )
    np.testing.assert_array_equal(apart, whole)


def test_a_large_network_goes_link_by_link_unasked(service, tmp_path):
    code = "H = zeros(2, 2, 64, 512, 257); H(2, 1, 1) = 1; disp(csistore('upload', H).path)"
    ((path, view),) = uploads(service, tmp_path, code).items()
    assert (view["description"], view["missing_count"], view["paths"]) == (None, 0, 257)
    service.call("DELETE", path, 204)


def test_a_refused_link_is_named_and_leaves_no_data_set(service, tmp_path):
    before = service.call("GET", "/v1/datasets").json()["total"]
    code = ATTEMPT.format("csistore('upload', [1 1; NaN 1], 'link_by_link', true)")
    assert "refused User 2, station 1" in octave(code, tmp_path, url=service.url).stdout
    assert service.call("GET", "/v1/datasets").json()["total"] == before


@pytest.mark.parametrize(
    "quirk",
    [
        "echo 'curl: libcurl.so.4: no version information available' >&2",
        'case "$LD_LIBRARY_PATH" in *matlab*) exit 48;; esac',
        'case "$LD_LIBRARY_PATH" in *matlab*) ;; *) exit 127;; esac',
    ],
    ids=["warns", "dies of the library path", "needs the library path"],
)
def test_curls_libraries_change_no_outcome(service, tmp_path, quirk):
    (curl := tmp_path / "curl").write_text(f'#!/bin/sh\n{quirk}\nexec {program("curl")} "$@"\n')
    curl.chmod(0o755)
    (scratch := tmp_path / "it's $a [b]").mkdir()
    variables = {
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "LD_LIBRARY_PATH": str(tmp_path / "matlab"),
        "TMPDIR": str(scratch),
    }
    done = octave(f"csistore('upload', 1); {REFUSED}", tmp_path, variables, url=service.url)
    assert done.stdout.startswith("csistore:refused")
    assert "NaN" in done.stdout
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize("answer", ["413", "302 /login", "200 '<html>Sign in</html>'"])
def test_a_proxys_own_answer_is_an_error_that_gives_its_status(service, tmp_path, answer):
    query = ATTEMPT.format("csistore('sinr', struct('path', '/v1/datasets/0'), 'noise_power', 1)")
    with Nginx(tmp_path, service, f"location /csi/ {{ return {answer}; }}") as nginx:
        lines = octave(f"{REFUSED}; {query}", tmp_path, url=nginx.url).stdout.splitlines()
    assert len(lines) == 2
    for line in lines:
        assert line.startswith(f"csistore:refused HTTP {answer[:3]} from {nginx.url}")


def test_import_parameters_go_with_one_file_and_with_each_link(service, tmp_path):
    x, tau = noise(3, 2, 2, 4, 3), np.random.default_rng(0).uniform(10, 900, (3, 2, 3))
    (tmp_path / "up.mat").write_bytes(mat(H=x.transpose(1, 0, 3, 2, 4), tau=tau.swapaxes(0, 1)))
    code = """
    load up.mat
    for apart = [false true]
        dataset = csistore('Upload', H, 'delays', tau, 'delay_unit', 'ns', 'domain', 'paths', ...
                           'direction', 'Uplink', 'link_by_link', apart);
        disp(dataset.path);
    end
    """
    expected = np.einsum("ukrtp,ukp->ukrt", x, np.exp(-2j * np.pi * 1e-3 * tau))
    whole, apart = uploads(service, tmp_path, code)
    for path in whole, apart:
        found = service.array("POST", f"{path}/channels", json={"frequencies": 1e6})
        np.testing.assert_allclose(found[0, 0], expected, atol=1e-4)


def test_what_was_assumed_is_a_warning_until_it_is_settled(service, tmp_path):
    code = """
    H = reshape(1:96, 3, 2, 2, 4, 2);  % its two paths might be (real, imaginary)
    function tell(), [~, id] = lastwarn(); disp(['<' id '>']); lastwarn('', ''); end
    dataset = csistore('upload', H); tell();
    csistore('compress', dataset, 'max_link_error', 0.1); tell();
    csistore('gains', dataset); tell();
    csistore('upload', H, 'axes', 'user,station,rx,tx,path'); tell();
    csistore('upload', H, 'axes', 'rx,tx,path', 'link_by_link', true); tell();
    """
    told = octave(code, tmp_path, url=service.url).stdout.split()
    assert told == ["<csistore:assumed>"] * 2 + ["<csistore:unverified>", "<>", "<>"]


@pytest.mark.parametrize("apart", ["false", "true"])
def test_samples_are_uploaded_and_appended(service, tmp_path, apart):
    paths = moving(5, users=3, rx=2, tx=4)
    x, hertz = response(paths, FREQUENCIES[:6])["channels"], FREQUENCIES[:6]
    variables = {"H": x, "P": paths["channels"], "tau": paths["delays"], "t": paths["times"]}
    (tmp_path / "in.mat").write_bytes(mat(**variables, f=hertz))
    code = f"""
    load in.mat
    how = {{'link_by_link', {apart}}};
    d = csistore('upload', H(:, :, :, :, :, 1:2), 'frequencies', f, 'times', t(1:2), how{{:}});
    d = csistore('append', d, P(:, :, :, :, :, 3:4), 'delays', tau, 'times', t(3:4), how{{:}});
    d = csistore('append', d, H(:, :, :, :, :, 5), 'snapshot_interval', 1e-3, how{{:}});
    disp(d.path);
    d = csistore('upload', P(:, :, :, :, :, 1:4), 'delays', tau, 'snapshot_interval', 1, how{{:}});
    d = csistore('append', d, P(:, :, :, :, :, 5), 'delays', tau, how{{:}});
    disp(d.path);
    d = csistore('upload', P(:, :, :, :, :, 1), 'delays', tau, 'frequencies', f, how{{:}});
    disp(d.path);
    """
    found = uploads(service, tmp_path, code)
    expected = [(x, paths["times"]), (paths["channels"], range(5)), (x[..., 0], None)]
    for (path, view), (tensors, times) in zip(found.items(), expected, strict=True):
        assert view["times"] == (None if times is None else pytest.approx(list(times)))
        assert view["frequencies"] == (None if tensors is paths["channels"] else hertz.tolist())
        np.testing.assert_allclose(service.tensors(path, 3, 2), tensors, atol=1e-4 * abs(x).max())


def counting_curl(folder, refused=""):
    """The variables for a curl that logs its options, and fails those that match with a 404."""
    (curl := folder / "curl").write_text(f"""#!/bin/sh
        for options; do :; done
        cat "$options" >> {folder / "requests"}
        if grep -q '{refused or "^$"}' "$options"; then echo '<csistore 404 >'; exit; fi
        exec {program("curl")} "$@"
    """)
    curl.chmod(0o755)
    return {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


@pytest.mark.parametrize(
    ("shape", "refused", "puts"),
    [
        ((5, 3, 2, 4, 3), "", 1),
        ((5, 1, 2, 1, 1), "", 1),
        ((1, 3, 1, 1, 1), "", 1),
        ((5, 2, 8, 256, 60), "", 4),  # four links fill a block
        ((2, 2, 2, 4, 3), "first_user", 2 + 4),  # a service that takes no blocks
    ],
    ids=str,
)
@pytest.mark.parametrize("cells", [False, True])
def test_small_links_go_in_blocks(service, tmp_path, shape, refused, puts, cells):
    x = noise(*shape)
    x[-1] *= shape[0] < 3  # as cells, the last user's are empty
    (tmp_path / "in.mat").write_bytes(mat(H=x))
    as_cells = """
    C = cell(size(H, 1), size(H, 2));
    for k = find(any(H(:, :, :), 3))(:)'
        [u, s] = ind2sub(size(C), k);
        C{u, s} = reshape(H(u, s, :), size(H, 3), size(H, 4), []);
    end
    H = C;
    """
    code = f"load in.mat; {as_cells * cells} disp(csistore('upload', H, 'link_by_link', 1).path)"
    path = octave(code, tmp_path, counting_curl(tmp_path, refused), url=service.url).stdout.strip()
    assert (tmp_path / "requests").read_text().count('"PUT"') == puts
    found = service.array("POST", f"{path}/channels", json={})[0, 0]
    np.testing.assert_allclose(found, x.sum(-1), atol=1e-3)
