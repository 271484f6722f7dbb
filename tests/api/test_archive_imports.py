"""The route that imports an archive. tests/local compares its answers."""

import secrets

import pytest

from tests.support.archives import old_archive, with_items, with_value
from tests.support.data import noise, npz
from tests.support.service import refused

ROUTE = "/v1/compressions/import"


@pytest.fixture
def key():
    return {"Idempotency-Key": secrets.token_hex()}


def totals(service):
    return [service.call("GET", f"/v1/{x}").json()["total"] for x in ("datasets", "compressions")]


def test_it_is_a_finished_compression_of_a_data_set_without_a_source(service, exported):
    created = service.call("POST", f"{ROUTE}?name=<b>sent</b>", 201, files={"file": exported})
    job, path = created.json(), created.headers["location"]
    assert (job["status"], job["progress"], service.call("GET", path).json()) == ("done", 1, job)
    dataset = service.call("GET", source := f"/v1/datasets/{job['dataset_id']}").json()
    assert (dataset["name"], dataset["state"]) == ("<b>sent</b>", "source_deleted")
    assert (dataset["bytes"], dataset["has_delays"], dataset["has_dopplers"]) == (0, True, False)
    assert "&lt;b&gt;sent" in service.call("GET", "/").text
    refused(service.http.post(f"{source}/gains"), 409, "deleted")
    refused(service.http.post(f"{source}/compressions", json={"max_link_error": 0.1}), 409)
    service.call("DELETE", source, 204)
    assert not any(job["id"] in file.parts for file in service.files())


def test_a_refused_archive_leaves_nothing_behind(service, exported):
    before = totals(service)
    stored = set((service.folder / "compressions").iterdir())
    late = with_items(exported, {("exponents", (1, 0)): 30_000})  # found in the last station
    refused(service.http.post(ROUTE, content=late), 400, "station 1 to user 0", "NaN")
    refused(service.http.post(ROUTE, content=exported[:5000]), 400, "truncated")
    refused(service.http.post(ROUTE), 400, "no archive")
    refused(service.http.post(ROUTE, files={"a": exported, "b": b""}), 400, "one part")
    newer = with_value(exported, "zarr.json", "attributes.csistore_format", 4)
    refused(service.http.post(ROUTE, content=newer), 400, "version 4", "Upgrade")
    vast = with_value(exported, "zarr.json", "attributes.shape.users", 10**7)
    refused(service.http.post(ROUTE, content=vast), 413, "CSISTORE_MAX_LINKS")
    assert totals(service) == before
    assert set((service.folder / "compressions").iterdir()) <= stored


def test_each_import_names_the_other_and_leaves_it_the_key(service, exported, key):
    channels = npz(channels=noise(1, 1, 2, 2, 1))
    refused(service.http.post(ROUTE, content=channels), 400, "/v1/datasets/import")
    refused(service.http.post("/v1/datasets/import", content=exported, headers=key), 400, ROUTE)
    service.call("POST", ROUTE, 201, content=exported, headers=key)
    other = service.http.post("/v1/datasets/import", content=channels, headers=key)
    refused(other, 422, "different request")


def test_a_key_gives_one_compression_for_as_long_as_that_exists(service, exported, key):
    def send(**body):
        return service.http.post(ROUTE, headers=key, **body)

    refused(send(content=exported[:-1]), 400, "truncated")
    assert service.call("GET", "/v1/imports", headers=key).json()["status"] == "refused"
    job, before = send(content=exported).json(), totals(service)
    assert send(content=exported).json() == send(files={"file": exported}).json() == job
    refused(send(content=old_archive("1 cores")), 422, "different request")
    refused(send(content=exported, params={"name": "other"}), 422, "different request")
    assert totals(service) == before
    made = {"status": "done", "dataset_id": job["dataset_id"], "compression_id": job["id"]}
    assert service.call("GET", "/v1/imports", headers=key).json() == made
    service.call("DELETE", f"/v1/compressions/{job['id']}", 204)
    assert send(content=exported).json()["id"] != job["id"]
