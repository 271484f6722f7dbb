"""The sample network that `csistore serve --demo` starts with."""

import time

from csistore.api.schemas.requests import NewCompression
from csistore.channel.synthetic import NOISE_POWER, sample_arrays
from csistore.errors import NotFoundError
from csistore.formats.containers.detection import Container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop
from csistore.store import compressions, datasets, imports
from csistore.store.catalogue.records import Compression
from csistore.store.store import Store

NAME = "sample network (synthetic)"

_REQUEST = {"conditions": {"noise_power": NOISE_POWER, "streams": 2}}


def start(store: Store) -> Compression:
    """The sample's compression, queued now unless an earlier start did that."""
    dataset = next((each for each in datasets.page(store)[0] if each.name == NAME), None)
    if dataset and (found := compressions.page(store, dataset_id=dataset.id)[0]):
        return found[-1]
    if dataset is None or dataset.state == "source_deleted":
        with Workspace() as workspace:
            drop = read_drop(Container("generated arrays", sample_arrays()), Choices(), workspace)
            dataset = imports.import_drop(store, drop, NAME)
    return compressions.enqueue(
        store, dataset.id, NewCompression.model_validate(_REQUEST).resolved()
    )


def announce(store: Store, compression: Compression, address: str) -> None:
    """Wait for the compression, and print how it went."""
    try:
        while not (compression := compressions.find(store, compression.id)).ended:
            time.sleep(0.1)
    except NotFoundError:
        return
    if not (report := compression.report):
        print(f"The {NAME} could not be compressed: {compression.error}", flush=True)
        return
    promise = compressions.promise(compression)
    error, scope = promise.worst_mean, promise.request.scope
    print(
        f"The {NAME} is {report['byte_ratio']:.1f}x smaller"
        + ("" if error is None else f", at {error:.2%} SINR error in scope '{scope}'")
        + f". Try:\n  curl {address}/v1/compressions/{compression.id}/sinr"
        + f""" -d '{{"noise_power": {NOISE_POWER}, "streams": 2}}'""",
        flush=True,
    )
