"""What the service does with a store, without the service."""

import threading

from csistore.api.schemas.requests import NewCompression
from csistore.channel import Runner
from csistore.formats.containers.detection import Container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop
from csistore.jobs import worker
from csistore.jobs.pool import Compute
from csistore.store import compressions, datasets, imports
from csistore.store.cache import NetworkCache
from tests.support.data import noise, tensors

X = noise(2, 2, 2, 3, 2)
EXACT = NewCompression.model_validate({"ranks": {"rx": 2, "tx": 3, "path": 2}}).resolved()


class Inline(Compute):
    def equip(self, *_):
        """The runner computes in the calling thread."""

    def stop(self):
        pass


def work(store):
    return worker.Worker(store, Inline(), threading.Event()).step()


def drop(x):
    return read_drop(Container("arrays", {"channels": x}), Choices(), Workspace())


def upload(store, name=None, key=None):
    return imports.import_drop(store, drop(X), name, key)


def compress(store, dataset):
    job = compressions.enqueue(store, dataset.id, EXACT)
    assert work(store)
    return job


def source(store, dataset):
    with NetworkCache(store, Runner()).source(datasets.find(store, dataset.id)) as network:
        return tensors(network)


def rebuilt(store, job):
    with NetworkCache(store, Runner()).compressed(compressions.finished(store, job.id)) as network:
        return tensors(network)


def files(store):
    return [top + x for top in ("sources/", "compressions/") for x in store.objects.sizes(top)]
