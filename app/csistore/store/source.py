"""Uploaded links, one .npz file each.

Links arrive singly, in parallel and repeatedly, while a Zarr shard allows only one writer.
"""

from dataclasses import dataclass

import numpy as np

from csistore.channel import Dense, Factored, Link, Network, Shape
from csistore.channel.linalg import Array
from csistore.errors import ConflictError
from csistore.formats.answers import encode
from csistore.formats.npy import load_npz
from csistore.store.catalogue.records import Dataset, LinkFile
from csistore.store.objects import Objects, checksum


def source_prefix(dataset_id: str) -> str:
    return f"sources/{dataset_id}/"


def link_key(dataset_id: str, user: int, station: int, upload: str) -> str:
    return f"{source_prefix(dataset_id)}{user}-{station}-{upload}.npz"


def write_link(
    objects: Objects, dataset_id: str, user: int, station: int, upload: str, link: Link
) -> LinkFile:
    names = ["slices"] if isinstance(link.core, Dense) else ["left", "right"]
    fields = {
        **dict(zip(names, link.core.arrays, strict=True)),
        "paths": link.paths,
        "delays": link.delays,
        "dopplers": link.dopplers,
    }
    data = b"".join(encode({name: x for name, x in fields.items() if x is not None}, "npz"))
    objects.put(link_key(dataset_id, user, station, upload), data)
    return LinkFile(
        user=user,
        station=station,
        upload=upload,
        bytes=len(data),
        crc=checksum(data),
        energy=link.core.energy,
        has_delays=link.delays is not None,
        has_dopplers=link.dopplers is not None,
        max_doppler=0.0 if link.dopplers is None else float(np.abs(link.dopplers).max(initial=0)),
    )


def _decode(data: bytes) -> Link:
    fields = load_npz(data)
    core = (
        Dense(fields["slices"]) if "slices" in fields else Factored(fields["left"], fields["right"])
    )
    return Link(core, fields["paths"], fields.get("delays"), fields.get("dopplers"))


@dataclass(eq=False)
class Source(Network):
    """A data set's links, read from the store on demand. A link that is missing is silent."""

    objects: Objects
    dataset_id: str
    shape: Shape
    serving: Array
    files: Array  # (user, station) records of upload, crc, bytes and energy

    @classmethod
    def of(cls, objects: Objects, dataset: Dataset, links: list[LinkFile]) -> "Source":
        fields = [("upload", "S16"), ("crc", "u4"), ("bytes", "i8"), ("energy", "f8")]
        files = np.zeros(dataset.shape[:2], fields)
        for link in links:
            files[link.user, link.station] = link.upload, link.crc, link.bytes, link.energy
        return cls(objects, dataset.id, dataset.shape, np.array(serving_of(dataset, links)), files)

    @property
    def energies(self) -> Array:
        return self.files["energy"]

    @property
    def nbytes(self) -> int:
        return int(self.files["bytes"].sum())

    def link(self, user: int, station: int) -> Link:
        upload, crc, *_ = self.files[user, station].item()
        if not upload:
            return Link.silent(self.shape.rx, self.shape.tx)
        key = link_key(self.dataset_id, user, station, upload.decode())
        return _decode(self.objects.read(key, crc))


def serving_of(dataset: Dataset, links: list[LinkFile]) -> list[int]:
    """The serving map as given, or else each user's strongest station."""
    if dataset.serving:
        return dataset.serving
    energies = np.zeros(dataset.shape[:2])
    for link in links:
        energies[link.user, link.station] = link.energy
    return list(energies.argmax(1).tolist())


def missing_links(dataset: Dataset, links: list[LinkFile]) -> Array:
    """The (user, station) pairs that were never uploaded."""
    absent = np.ones(dataset.shape[:2], bool)
    absent[[link.user for link in links], [link.station for link in links]] = False
    return np.argwhere(absent)


def check_complete(dataset: Dataset, links: list[LinkFile], remedy: str) -> None:
    if len(missing := missing_links(dataset, links)):
        user, station = missing[0]
        raise ConflictError(
            f"{len(missing)} links are missing, the first from station {station} to user {user}. "
            + remedy
        )


def check_kept(dataset: Dataset) -> None:
    if dataset.state == "source_deleted":
        raise ConflictError(
            f"The source of data set {dataset.id} was deleted. "
            "Query one of its compressions, or upload it again as a new data set."
        )
