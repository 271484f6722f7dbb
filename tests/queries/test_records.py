"""What the service remembers of a data set between queries is never out of date."""

import numpy as np
import pytest

from csistore.channel import Runner
from csistore.errors import NotFoundError
from csistore.settings import Settings
from csistore.store import compressions, datasets, imports
from csistore.store.cache import NetworkCache
from csistore.store.decoded_cache import Version
from csistore.store.store import open_store
from tests.store.steps import EXACT, drop, upload
from tests.support.data import noise, npy
from tests.support.service import refused


def test_a_record_is_read_again_only_once_it_has_changed(tmp_path):
    with open_store(Settings(data_dir=tmp_path)) as store:
        cache, id = NetworkCache(store, Runner()), upload(store).id
        for state in "open", "sealed":
            with cache.source(record := cache.dataset(id)):
                assert record.state == state
            assert cache.dataset(id) is record
            compressions.enqueue(store, id, EXACT)
        datasets.delete(store, id)  # as by another replica, which does not tell this cache
        with pytest.raises(NotFoundError):
            cache.dataset(id)


def test_silent_links_take_no_room_in_the_cache(tmp_path):
    x = noise(2000, 2, 1, 2, 1)
    x[20:] = 0
    with open_store(Settings(data_dir=tmp_path, cache_bytes=200_000)) as store:
        cache, dataset = NetworkCache(store, Runner()), imports.import_drop(store, drop(x), None)
        with cache.source(dataset) as source:
            assert cache.decoded.decoded(Version(dataset.id), source).resident_bytes > 0


def test_links_are_read_back_while_others_are_missing_and_after_they_are_replaced(service):
    shape = {"users": 2, "stations": 1, "rx_antennas": 2, "tx_antennas": 3, "paths": 2}
    dataset = service.call("POST", "/v1/datasets", 201, json=shape).headers["location"]
    x = noise(3, 2, 3, 2)
    refused(service.http.get(f"{dataset}/links/0/0"), 409, "missing")
    for user, link in zip([0, 1, 0], x, strict=True):
        service.call("PUT", f"{dataset}/links/{user}/0", content=npy(link))
        for _ in range(3):  # from the store, and then from the cache
            np.testing.assert_array_equal(service.array("GET", f"{dataset}/links/{user}/0"), link)
    h = service.array("POST", f"{dataset}/channels")[0, 0, :, 0]
    np.testing.assert_allclose(h, x[[2, 1]].sum(-1), rtol=1e-5)
