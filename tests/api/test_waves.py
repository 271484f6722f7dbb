"""Rays as plane waves, over HTTP: in the source, and in compressions."""

import numpy as np
import pytest

from csistore.channel import Shape, sample_arrays
from csistore.store import block_format
from tests.support import reference
from tests.support.data import CONDITIONS, RAYS, dense_rays, load, noise, npz
from tests.support.rays import city, uncalibrated

pytestmark = pytest.mark.slow

AT = {"times": [0, 0.01], "frequencies": [0, 4e6]}
SMALL = sample_arrays(users=4, stations=2, rx=4, tx=16, clusters=3, rays=3)
SHAPE = {"users": 1, "stations": 1, "rx_antennas": 4, "tx_antennas": 16, "paths": 9}


def stored_blocks(service, dataset):
    """What the source's files hold, by station."""
    view = service.call("GET", dataset).json()
    shape = Shape(*(view[x] for x in ("users", "stations", "rx_antennas", "tx_antennas", "paths")))
    files = (service.folder / "sources" / view["id"]).rglob("*.block")
    by_station = sorted((int(file.name.split("-")[1]), file.name, file) for file in files)
    return [block_format.decode(x.read_bytes(), at, shape).links for at, _, x in by_station]


def ray_counts(service, dataset, pairs):
    """How many rays of each link are stored as plane waves, as (user, station)."""
    counts = np.zeros(pairs, int)
    for block in stored_blocks(service, dataset):
        for rays in block.rays:
            np.add.at(counts[:, block.rest.station], rays.users, 1)
    return counts


def assert_rebuilds(service, dataset, x):
    """Path by path, so an empty one must be exactly zero."""
    errors = np.linalg.norm(service.tensors(dataset, *x.shape[:2]) - x, axis=(2, 3))
    assert (errors <= 1e-5 * np.linalg.norm(x, axis=(2, 3))).all()


def assert_answers_as(service, path, arrays, serving):
    c = reference.coefficients(arrays["delays"], arrays["dopplers"], **AT)
    h = reference.channels(arrays["channels"], c)
    found = service.array("POST", f"{path}/channels", json=AT).reshape(h.shape)
    errors, norms = (np.linalg.norm(x, axis=(-2, -1)) for x in (found - h, h))
    assert (errors <= 1e-4 * norms).all()
    sinr = reference.sinr(h, serving, **CONDITIONS)
    found = service.sinr(path, **CONDITIONS, **AT).reshape(sinr.shape)
    np.testing.assert_allclose(found, sinr, rtol=2e-3)


def test_a_city_takes_100_bytes_a_ray_and_every_ray_rebuilds(service):
    x = (arrays := city())["channels"]
    dataset, rays = service.upload(**arrays), np.count_nonzero(x.any((2, 3)))
    assert ray_counts(service, dataset, x.shape[:2]).sum() == rays
    assert service.call("GET", dataset).json()["bytes"] <= 100 * rays
    assert_rebuilds(service, dataset, x)


def test_dense_rays_and_their_path_factors_give_the_same_waves(service):
    dense = dense_rays(RAYS)
    datasets = service.upload(**dense), service.upload(**load(RAYS))
    for ours, theirs in zip(*(stored_blocks(service, x) for x in datasets), strict=True):
        assert len(ours.rest) == len(theirs.rest) == 0
        for one, other in zip(ours.rays, theirs.rays, strict=True):
            assert (one.waves.rx, one.waves.tx) == (other.waves.rx, other.waves.tx)
            np.testing.assert_array_equal([one.users, one.paths], [other.users, other.paths])
    rays = np.count_nonzero(dense["channels"].any((2, 3)))
    for dataset in datasets:
        assert service.call("GET", dataset).json()["bytes"] <= 68 * rays
        assert_rebuilds(service, dataset, dense["channels"])


def mixed():
    """Station 1 has no plane waves. At station 0, user 1 has six, user 2 eight, and user 3 none."""
    x = (arrays := uncalibrated(SMALL, stations=[1]))["channels"]
    x[1, 0, ..., ::3] *= 1 + 0.01 * noise(16, 1)
    x[2, 0, ..., 4] *= noise(4, 16)
    x[3, 0] = 0
    return arrays


@pytest.mark.parametrize("model", ["groupwise", "individual"])
def test_waves_mix_with_other_links_and_with_other_paths_of_their_link(service, model):
    dataset = service.upload(**(arrays := mixed()))
    assert ray_counts(service, dataset, (4, 2)).tolist() == [[9, 0], [6, 0], [8, 0], [0, 0]]
    serving = service.call("GET", dataset).json()["serving"]
    assert_rebuilds(service, dataset, arrays["channels"])
    assert_answers_as(service, dataset, arrays, serving)
    job = service.compress(dataset, max_link_error=0.01, model=model)
    errors = reference.link_errors(arrays["channels"], x := service.tensors(job, 4, 2))
    assert service.report(job)["max_link_error"] == pytest.approx(errors.max(), rel=2e-3)
    assert errors.max() <= 0.01
    assert_answers_as(service, job, arrays | {"channels": x}, serving)


def test_a_repeated_import_of_waves_makes_one_data_set(service):
    def send(status, **arrays):
        options = {"content": npz(**arrays), "headers": {"Idempotency-Key": "waves"}}
        return service.call("POST", "/v1/datasets/import", status, **options).json()

    first = send(201, **SMALL)
    assert send(201, **SMALL) == first
    assert send(201, **dict(reversed(SMALL.items()))) == first  # other bytes, the same links
    send(422, **SMALL | {"channels": 2 * SMALL["channels"]})


def test_a_link_that_is_sent_again_takes_the_place_of_its_waves(service):
    dataset = service.call("POST", "/v1/datasets", 201, json=SHAPE).headers["location"]
    waves, sizes = SMALL["channels"][:1, :1], []
    for x in waves, waves, noise(*waves.shape), 0 * waves, waves:
        service.http.put(f"{dataset}/links/0/0", content=npz(channel=x[0, 0])).raise_for_status()
        assert_rebuilds(service, dataset, x)
        sizes.append(service.call("GET", dataset).json()["bytes"])
    assert sizes[3] < sizes[0] == sizes[1] == sizes[4] < sizes[2] / 3


def test_a_compression_without_bases_answers_for_dropped_and_silent_links(service):
    x, serving = SMALL["channels"].copy(), [0, 1, 0, 1]
    x[0, 1] *= 1e-6
    x[3, 0] = 0
    dataset = service.upload(**SMALL | {"channels": x}, serving=serving)
    job = service.compress(dataset, conditions=CONDITIONS, scope="full_load")
    assert not list((service.folder / job.removeprefix("/v1/")).glob("*/*basis*"))
    rebuilt = service.tensors(job, 4, 2)
    assert np.argwhere(~rebuilt.any((2, 3, 4))).tolist() == [[0, 1], [3, 0]]
    assert service.call("GET", f"{job}/links/0/1").headers["x-relative-error"] == "1"
    assert_answers_as(service, job, SMALL | {"channels": rebuilt}, serving)
    paths = load(service.call("POST", f"{job}/paths?format=npz").content)
    np.testing.assert_allclose(paths["a"][0, ..., 0].swapaxes(1, 2), rebuilt, rtol=1e-5)
    np.testing.assert_array_equal(paths["tau"][0], SMALL["delays"] * rebuilt.any((2, 3)))
    gains = service.array("POST", f"{job}/gains")[0, 0]
    np.testing.assert_allclose(gains, (np.abs(rebuilt.sum(-1)) ** 2).mean((2, 3)), rtol=1e-4)
    for direction in "downlink", "uplink":
        moved = service.sinr(job, **CONDITIONS, serving=[1, 1, 0, 0], direction=direction)
        assert moved[0, 0].any(-1).tolist() == [False, True, True, False]
