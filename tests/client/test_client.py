import subprocess
import sys

import httpx
import numpy as np
import pytest

import csistore
from csistore import errors
from csistore.client.direct import DirectTransport
from tests.support import reference
from tests.support.data import CLUSTERS, CONDITIONS, RAYS, load, noise
from tests.support.service import environment


def intercept(monkeypatch, meddle):
    """`meddle(request, response)` sees every exchange after the service has acted on it."""
    send = DirectTransport.handle_request

    def handle(self, request):
        response = send(self, request)
        try:
            meddle(request, response)
        except Exception:
            response.close()
            raise
        return response

    monkeypatch.setattr(DirectTransport, "handle_request", handle)


def test_arrays_go_in_and_come_out(client, clusters, tmp_path):
    dataset = client.upload(**clusters)
    np.testing.assert_array_equal(dataset.link(4, 1), clusters["channels"][4, 1])
    compression = dataset.compress(**CONDITIONS, scope="full_load")
    frequencies = np.linspace(0, 5e7, 50)
    exact = dataset.sinr(frequencies=frequencies, **CONDITIONS)
    assert 0 < np.abs(compression.sinr(frequencies=frequencies) / exact - 1).mean() < 0.01
    np.testing.assert_allclose(
        compression.sinr(coefficients=np.ones((1, 6, 3, 24))), compression.sinr()
    )
    with pytest.warns(errors.UnverifiedWarning, match="noise_power"):
        compression.sinr(noise_power_dbm=-130)
    assert dataset.channels(users=range(2), stations=np.int64(1)).shape == (1, 1, 2, 1, 4, 32)
    assert [each.id for each in dataset.compressions()] == [compression.id]
    compression.export(tmp_path / "out.zip")
    assert [file.name for file in tmp_path.iterdir()] == ["out.zip"]


def test_a_slots_arrays_say_how_many_streams_it_has(client):
    arrays, serving = {"channels": noise(3, 2, 3, 4, 2), "delays": np.zeros((3, 2, 2))}, [0, 1, 1]
    dataset = client.upload(**arrays, serving=serving)
    compression = dataset.compress(ranks=(3, 4, 2), noise_power=0.1, streams=3, scope="any")
    power, book = np.reshape([1, 0, 0, 0.1, 1, 1], (1, 1, 3, 2)), noise(2, 4, 1) / 9
    beams = {"precoder": "codebook", "codebook": book, "codebook_index": [[[1, 0, 1]]]}
    levels = [[[[30, None], [-np.inf, 20], [30, 30]]]]
    uplink = {"direction": "uplink", "noise_power": [0.1, 0.2]}
    for query, meant in [
        ({"stream_power": power, "precoder": "rzf"}, None),
        ({"stream_power": power[..., :1]}, None),
        ({"stream_power_dbm": levels}, {"stream_power": power}),
        (beams, None),
        (beams | {"codebook": {"real": book.real, "imag": book.imag}}, beams),
        (uplink, uplink | {"streams": 3}),
    ]:
        expected = reference.query_sinr(arrays, serving, **{"noise_power": 0.1} | (meant or query))
        np.testing.assert_allclose(compression.sinr(**query), expected, rtol=1e-3, strict=True)
    with pytest.raises(errors.InvalidInputError, match="stream_power"):
        compression.sinr(stream_power=[[1, 2], [3]])

    sinr, effective = compression.sinr_with_effective([1, 2, 3], stream_power=power)
    np.testing.assert_array_equal(sinr, compression.sinr(stream_power=power))
    np.testing.assert_allclose(effective, reference.effective_sinr(sinr, power > 0, [1, 2, 3]))
    gains = (np.abs(arrays["channels"].sum(-1)) ** 2).mean((2, 3))
    np.testing.assert_allclose(compression.gains(stations=1)[0, 0], gains[:, 1:], rtol=1e-3)
    with pytest.warns(errors.UnverifiedWarning) as caught:
        compression.sinr_with_effective(1, noise_power=1e-3), dataset.delete_source()
    assert ["source" in str(x.message) for x in caught] == [False, True]
    assert {x.filename for x in caught} == {__file__}


def test_path_factors_go_up(client, service):
    rays = load(RAYS)
    expected = service.sinr(service.upload(**rays), times=0.1, **CONDITIONS)
    np.testing.assert_array_equal(client.upload(**rays).sinr(times=0.1, **CONDITIONS), expected)


def test_an_interrupted_upload_resumes_with_the_missing_links(client, monkeypatch):
    x = noise(4, 2, 2, 2, 2)
    broken = x.copy()
    broken[3, 0] = np.nan
    with pytest.raises(errors.InvalidInputError, match="User 3, station 0") as caught:
        client.upload(broken, parallel=1)
    sent = []
    intercept(monkeypatch, lambda request, _: sent.append(request.method))
    dataset = client.upload(x, resume=caught.value.__notes__[0].split("'")[1])
    assert 1 <= sent.count("PUT") <= 2
    np.testing.assert_array_equal(dataset.link(3, 0), x[3, 0])


def test_lost_answers_are_retried_and_nothing_happens_twice(client, monkeypatch):
    seen = set()

    def lose_each_first_answer(request, _):
        if (request.method, request.url) not in seen:
            seen.add((request.method, request.url))
            raise httpx.ReadError("lost")

    before = len(client.datasets())
    intercept(monkeypatch, lose_each_first_answer)
    dataset = client.import_file(CLUSTERS)
    dataset.compress(ranks=(1, 2, 3))
    assert (len(client.datasets()), len(dataset.compressions())) == (before + 1, 1)
    dataset.delete()
    assert len(client.datasets()) == before


def test_errors_have_types(client, monkeypatch):
    with pytest.raises(errors.NotFoundError):
        client.dataset("../compressions")
    dataset = client.create(users=1, stations=1, rx_antennas=1, tx_antennas=1, paths=1)
    with pytest.raises(errors.ConflictError, match="missing"):
        dataset.compress(noise_power=1)
    with pytest.raises(errors.InvalidInputError, match="nois_power"):
        dataset.compress(nois_power=1)
    with pytest.raises(errors.InvalidInputError, match="same"):
        client.upload(noise(2, 2, 1, 1, 1), delays=np.zeros((2, 1)))


def test_commands_that_talk_to_a_service_and_importing_the_numerics_load_no_compiler(service):
    code = """if True:
        import atexit, sys, csistore.channel, csistore.cli, csistore.tucker
        atexit.register(lambda: print("loaded:", *{"llvmlite", "numba"} & {*sys.modules}))
        csistore.cli.main()
    """
    command, env = [sys.executable, "-c", code, "ls"], environment(url=service.url)
    assert subprocess.check_output(command, env=env, text=True).endswith("loaded:\n")


def test_importing_the_client_loads_no_server_code():
    heavy = "{'fastapi', 'scipy', 'zarr', 'sqlalchemy', 'pydantic', 'h5py', 'csistore.api'}"
    code = (
        f"import sys, csistore.cli; from csistore import *; exit(len({heavy} & {{*sys.modules}}))"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert all(hasattr(csistore, name) for name in csistore.__all__)
