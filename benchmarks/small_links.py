"""Networks of many small links: what storing them costs, and queries beside dense NumPy."""

import math
import warnings
from functools import partial

import numpy as np
import psutil

from benchmarks.baseline import DenseBaseline
from benchmarks.bench import duration, in_turns, mib, peak_memory, timed
from benchmarks.grid_drop import grid
from benchmarks.page import table
from csistore import Client
from csistore.errors import UnverifiedWarning
from tests.support.data import CONDITIONS
from tests.support.service import until

GRIDS = {
    "tones": {"users": 5000, "tx": 8, "tone": True},
    "grid, 5,000 users": {"users": 5000},
    "grid, 50,000 users": {"users": 50_000},
}
GRID_NOISE = 1e-13
BLOCKS = (np.arange(273) - 136) * 360e3


def ready_client(service):
    until(lambda: service.http.get("/readyz").is_success, 120)
    return Client(service.url, progress=False)


def nr_on(bench):
    """The drop nr, its data set and its compression, with the seconds that each took. Made once."""
    if not hasattr(bench, "nr"):
        drop, client = bench.drop("nr"), ready_client(bench.service)
        arrays = {file.stem: np.load(file, mmap_mode="r") for file in drop.folder.glob("*.npy")}
        upload, dataset = timed(client.upload, **arrays)
        request = CONDITIONS | {"streams": 4, "scope": "any"}
        compressing, compression = timed(dataset.compress, **request)
        bench.nr = drop, dataset, compression, upload, compressing
    return bench.nr


def size(count):
    return f"{count / 1e6:.3g} MB"


def grid_row(bench, name, options):
    arrays, file = grid(**options), bench.work / "grid.npz"
    np.savez(file, **arrays)
    axes = "user,station,rx,tx," + ("frequency" if "frequencies" in arrays else "path")
    with bench.fresh_service() as service, warnings.catch_warnings():
        warnings.simplefilter("ignore", UnverifiedWarning)  # the table shows what they would say
        client, server = ready_client(service), psutil.Process(service.process.pid)
        importing, dataset = timed(client.import_file, file, axes=axes)
        with peak_memory(service.children) as memory:
            compressing, compression = timed(dataset.compress, noise_power=GRID_NOISE)
        slots = [
            partial(dataset.sinr, noise_power=GRID_NOISE, direction=direction)
            for direction in ("downlink", "uplink")
        ]
        instants = in_turns(*slots, rounds=5, patience=5)
        cells = [
            name,
            f"{math.prod(arrays['channels'].shape[:2]):,}",
            size(arrays["channels"].nbytes),
            f"{size(dataset.info['bytes'])} in {duration(importing)}",
            f"{size(compression.report['bytes'])} in {duration(compressing)}",
            f"{mib(server.memory_info().rss)}, {mib(memory.peak)}",
            ", ".join(map(duration, instants)),
        ]
    file.unlink()
    print(cells, flush=True)
    return cells


def query_rows(bench, name, drop, dataset, compression):
    dense = DenseBaseline(drop, bench.threads)

    def dense_gains():
        pairs = dense.channels(1e6).view(np.float32)
        return np.einsum("ukmn,ukmn->uk", pairs, pairs)

    def dense_user():
        delays = dense.delays[: drop.shape[1]]
        weights = np.exp(-2j * np.pi * BLOCKS[:, None] * delays[:, None]).astype(np.complex64)
        return weights @ dense.tensors[0].reshape(*delays.shape, -1)

    queries = {
        "`channels`, all links": ("channels", {"frequencies": [1e6]}, partial(dense.channels, 1e6)),
        "`gains`, all links": ("gains", {"frequencies": [1e6]}, dense_gains),
        "`channels`, one user at 273 frequencies": (
            "channels",
            {"frequencies": BLOCKS, "users": [0]},
            dense_user,
        ),
    }
    for label, (method, fields, in_numpy) in queries.items():
        ours = [partial(getattr(handle, method), **fields) for handle in (dataset, compression)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnverifiedWarning)  # of links that SINR does not need
            for query in ours:
                query()
            *seconds, theirs = in_turns(*ours, in_numpy, patience=5)
        against = (f"{duration(x)}, **{x / theirs:.1f}x**" for x in seconds)
        yield [name, label, duration(theirs), *against]


def run(bench):
    drop, dataset, compression, upload, compressing = nr_on(bench)
    queries = list(query_rows(bench, "nr", drop, dataset, compression))
    clusters = bench.compressed("clusters", 1, "scheduled")
    client = ready_client(bench.service)
    ids = (path.rpartition("/")[2] for path in (clusters.dataset, clusters.path))
    handles = client.dataset(next(ids)), client.compression(next(ids))
    queries += query_rows(bench, "clusters", clusters.drop, *handles)

    source = f"{size(dataset.info['bytes'])} in {duration(upload)}"
    compressed = f"{size(compression.report['bytes'])} in {duration(compressing)}"
    links, dense = math.prod(drop.shape[:2]), size(8 * math.prod(drop.shape))
    stores = [["nr", f"{links:,}", dense, source, compressed, "", ""]]
    grids = list(GRIDS.items())[: 2 if bench.quick else None]
    stores += [grid_row(bench, name, options) for name, options in grids]
    of_stores = "drop", "links", "dense", "source", "compression", "memory: server, workers"
    of_queries = "drop", "query", "dense NumPy", "from the source", "from the compression"
    return "\n\n".join(
        [table([*of_stores, "SINR: downlink, uplink"], stores), table(of_queries, queries)]
    )
