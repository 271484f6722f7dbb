"""Exported archives: old ones, altered ones, and every query put to one."""

import io
import json
import warnings
import zipfile
import zlib
from contextlib import contextmanager
from functools import cache

import google_crc32c
import numpy as np
import zarr
from zarr.core.buffer.cpu import Buffer

from csistore.channel import Runner
from csistore.errors import CsiStoreError
from csistore.limits import Limits
from csistore.store.archives.files import ZippedFiles
from csistore.store.archives.verification import verified
from csistore.tucker.packing.layout import ITEM_TYPES, Antennas, Layout
from tests.support.data import ROOT, noise

# What the release of each format version exported, when it served tests/data/store-N.zip.
OLD = {
    "1 cores": "ae2ff874af93e0de",
    "1 shared bases": "a4b721594adb621b",
    "1 own bases": "dfc078989dfe9ff7",
    "1 fixed ranks": "b46aa91a8c1650ba",
    "2 waves": "d47c2f257889650c",
    "2 projected waves": "18f0f25cba118743",
    "2 own bases": "e465c6917d2b7d32",
    "2 fixed ranks": "7dffeafcb7fc712b",
    "2 path series": "d8e0b11e7fc76635",
    "2 response series": "d65e005a7b88e425",
    "3 waves": "2ae8e2292e7606b9",
    "3 projected waves": "8f17d4006775d71e",
    "3 path series": "46d16785a050f08d",
    "3 response series": "3aafcc8c34eb4f1f",
    "3 cores": "73c5d8f7f553d4df",
    "3 own bases": "c42d657eb0076fb5",
    "3 fixed ranks": "8efe0c74cab196ab",
}


LATE = {"times": [1e4]}  # the warning for this needs the largest Doppler


@cache
def old_archive(name):
    with zipfile.ZipFile(ROOT / f"tests/data/archives-{name[0]}.zip") as archives:
        return archives.read(f"{OLD[name]}.zarr.zip")


def members(archive):
    with zipfile.ZipFile(io.BytesIO(archive)) as opened:
        return {name: opened.read(name) for name in opened.namelist()}


def zipped(files, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def verify(archive, **limits):
    return verified(ZippedFiles(io.BytesIO(archive), Limits(**limits)), Limits(**limits), Runner())


def with_crc(content):
    return content + google_crc32c.value(content).to_bytes(4, "little")


def resealed(files):
    """The zip of these files, with the checksums in the group's attributes made right again."""
    document = json.loads(files["zarr.json"])
    attributes = document["attributes"]
    if attributes.pop("attributes_crc32", None) is not None:
        if isinstance(export := attributes.get("export"), dict):
            export["files"] = {x: zlib.crc32(files[x]) for x in files if x != "zarr.json"}
        attributes["attributes_crc32"] = zlib.crc32(json.dumps(attributes, sort_keys=True).encode())
    return zipped(files | {"zarr.json": json.dumps(document).encode()})


def with_value(archive, file, place, value):
    """The archive with another value at a dotted place in one of its documents."""
    files = members(archive)
    node = document = json.loads(files[file])
    *parents, leaf = (int(key) if key.isdigit() else key for key in place.split("."))
    for key in parents:
        node = node[key]
    node[leaf] = value
    return resealed(files | {file: json.dumps(document).encode()})


def with_items(archive, changes, link_checksums=True):
    """The archive with other items, given as {(array, index): value}, and all checksums right."""
    buffers = {name: Buffer.from_bytes(content) for name, content in members(archive).items()}
    with zarr.config.set({"array.write_empty_chunks": True}):
        group = zarr.open_group(zarr.storage.MemoryStore(buffers), mode="r+")
        for (name, index), value in changes.items():
            group[name][index] = value
        if link_checksums:
            group["link_crc32c"][:] = _link_checksums(group)
    return resealed({name: buffer.to_bytes() for name, buffer in buffers.items()})


def arrays_of(archive):
    buffers = {name: Buffer.from_bytes(content) for name, content in members(archive).items()}
    group = zarr.open_group(zarr.storage.MemoryStore(buffers), mode="r")
    return {name: array[...] for name, array in sorted(group.arrays())}


def _link_checksums(group):
    held = dict(group.arrays())
    tables = {name: held[name][:] for name in Layout._fields if name in held}
    ragged = {name: held[name][:] for name in ITEM_TYPES if name in held}
    shape, shares_bases = group.attrs["shape"], {"rx_basis", "rx_basis_codes"} & held.keys()
    checksums = np.zeros(tables["path_count"].shape, np.uint32)
    for column in range(checksums.shape[1]):
        layout = Layout.of(len(checksums), **{name: x[:, column] for name, x in tables.items()})
        lengths = layout.lengths(None if shares_bases else Antennas(shape["rx"], shape["tx"]))
        rows = [np.split(x[column], lengths[name].cumsum()) for name, x in ragged.items()]
        for user in range(len(checksums)):
            checksums[user, column] = google_crc32c.value(b"".join(x[user].tobytes() for x in rows))
    return checksums


def questions(dataset):
    """(method, keywords) of every route, for a data set's view. Some are refused, or warned of."""
    users, stations, tx = dataset["users"], dataset["stations"], dataset["tx_antennas"]
    times = [dataset["times"][0], dataset["times"][-1]] if dataset["times"] else [0, 0.01]
    if not (dataset["times"] or dataset["has_dopplers"]):
        times = [0]
    hertz = (dataset["frequencies"] or [0, 3e6 * dataset["has_delays"]])[:2]
    noisy, when = {"noise_power": 2.5e-14}, {"times": times, "frequencies": hertz}
    moved = [(np.array(dataset["serving"]) + step) % stations for step in range(1, stations)]
    grants = noisy | {"user": [0, 1], "first_block": [0, 0], "blocks": [len(hertz), 1]}
    grants |= {"time": times[-1], "frequencies": hertz}
    panel = {"panel": [tx // 2, 1]} if tx <= 32 else {"panel": [4, 4], "port_map": np.eye(tx, 32)}
    return [
        ("sinr", {}),
        ("sinr", noisy | when),
        ("sinr", noisy | when | {"precoder": "rzf", "direction": "uplink"}),
        ("sinr", noisy | {"frequencies": [3.5e9]}),
        ("gains", LATE),
        ("sinr", noisy | {"codebook": noise(1, tx, 1), "precoder": "codebook"}),
        (
            "sinr",
            noisy | {"stream_power": np.ones((1, 1, users, 1)), "times": np.timedelta64(0, "s")},
        ),
        *[("sinr", noisy | {"serving": serving}) for serving in moved],
        ("sinr_with_effective", noisy | when | {"eesm_beta": 5}),
        ("channels", when),
        ("channels", {"users": [users - 1], "stations": [0]}),
        ("channels", {"coefficients": noise(1, users, stations, dataset["paths"])}),
        ("gains", when),
        ("gains", {"users": []}),
        ("paths", {"times": times[-1:], "dopplers": True}),
        ("link", {"user": users - 1, "station": stations - 1}),
        ("link", {"user": 0, "station": 0, "snapshot": dataset["snapshots"] - 1}),
        ("csi", noisy | when | panel | {"cqi_thresholds_db": [0, 10]}),
        ("grants", grants | panel | {"pmi": [[0, 0, 0, 1], [0, 0, 0, 0]]}),
        ("grants_with_effective", grants | {"weights": noise(2, tx, 1), "eesm_beta": 5}),
        ("sinr", noisy | {"users": [users]}),
        ("sinr", noisy | {"streams": 1.5, "misspelt": 1}),
        ("sinr", {"noise_power": np.nan}),
        ("gains", {"times": np.zeros(20_000), "frequencies": np.zeros(20_000)}),
        ("link", {"user": users, "station": 0}),
        ("link", {"user": 0, "station": -1}),
        ("link", {"user": 0, "station": 0, "snapshot": -1}),
    ]


@contextmanager
def recorded_warnings():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def outcome(asked, method, keywords):
    """The arrays of an answer with its warnings, or no arrays with the error."""
    with recorded_warnings() as caught:
        try:
            found = getattr(asked, method)(**keywords)
        except CsiStoreError as error:
            return [], [(type(error), str(error))]
    if method == "csi":
        found = found.rank, found.pmi, found.rate, found.effective_sinr, found.cqi
    arrays = list(found) if isinstance(found, tuple) else [found]
    return arrays, [(each.category, str(each.message), each.filename) for each in caught]
