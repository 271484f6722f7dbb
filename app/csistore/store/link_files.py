"""An uploaded link as an .npz file. docs/format.md is the manual.

Links arrive singly, in parallel and repeatedly, while a Zarr shard allows only one writer.
"""

import numpy as np

from csistore.channel import Dense, Factored, Link, Shape
from csistore.channel.linalg import Array
from csistore.channel.waves.recovery import find_waves
from csistore.formats.answers import encode
from csistore.formats.containers.npy import load_npz
from csistore.store import ray_records
from csistore.store.catalogue.records import LinkFile
from csistore.store.objects import Objects, checksum

_BESIDE_THE_CORE = "paths", "delays", "dopplers", "path_basis", "time_basis", "owners"


def source_prefix(dataset_id: str) -> str:
    return f"sources/{dataset_id}/"


def upload_key(dataset_id: str, upload: str, user: int, station: int, is_series: bool) -> str:
    """Where an upload of this link goes: a file, or for a time series a folder of them."""
    name = f"{upload}/" if is_series else f"{user}-{station}-{upload}.npz"
    return source_prefix(dataset_id) + name


def link_key(dataset_id: str, file: LinkFile) -> str:
    key = upload_key(dataset_id, file.upload, file.user, file.station, file.snapshots > 0)
    return f"{key}{file.user}-{file.station}-{file.first}.npz" if file.snapshots else key


def write_link(
    objects: Objects,
    dataset_id: str,
    user: int,
    station: int,
    upload: str,
    link: Link,
    first: int,
    *,
    as_waves: bool,
) -> LinkFile:
    """`first` numbers the link's first snapshot. `as_waves` looks for plane waves in it."""
    data = _npz(_with_waves(link) if as_waves else _fields(link))
    file = LinkFile(
        user=user,
        station=station,
        upload=upload,
        bytes=len(data),
        crc=checksum(data),
        energy=link.core.energy,
        has_delays=link.delays is not None,
        has_dopplers=link.dopplers is not None,
        max_doppler=0.0 if link.dopplers is None else float(np.abs(link.dopplers).max(initial=0)),
        first=first,
        snapshots=0 if link.time_basis is None else len(link.time_basis),
        decoded_bytes=link.nbytes,
    )
    objects.put(link_key(dataset_id, file), data)
    return file


def read_link(objects: Objects, dataset_id: str, file: LinkFile, shape: Shape) -> Link:
    fields = load_npz(objects.read(link_key(dataset_id, file), file.crc))
    if "rays" in fields:
        rays = ray_records.link_of(fields["rays"], fields["ports"], shape)
        return ray_records.merged(rays, _link(fields, file)) if "paths" in fields else rays
    return _link(fields, file) if len(fields) > 1 else Link.silent(shape.rx, shape.tx)


def _link(fields: dict[str, Array], file: LinkFile) -> Link:
    if "snapshots" in fields:
        fields["time_basis"] = np.eye(file.snapshots, dtype=np.complex64)[:, fields["snapshots"]]
    core = (
        Dense(fields["slices"]) if "slices" in fields else Factored(fields["left"], fields["right"])
    )
    return Link(core, **{name: fields[name] for name in _BESIDE_THE_CORE if name in fields})


def content_checksum(link: Link) -> int:
    """What idempotency keys know a link by. Catalogues hold it, so it must not change."""
    return checksum(_npz(_fields(link)))


def _with_waves(link: Link) -> dict[str, Array]:
    """The rays that are plane waves as those, and the rest as it is."""
    if not len(link.paths):
        return {"paths": link.paths}
    if (found := find_waves(link.core)) is None:
        return _fields(link)
    waves, places = found
    fields = ray_records.fields_of(waves, link.with_core(link.core, places))
    rest = np.setdiff1d(np.arange(len(link.paths)), places)
    return fields | _fields(link.with_core(link.core.take(rest), rest)) if len(rest) else fields


def _fields(link: Link) -> dict[str, Array]:
    names = ["slices"] if isinstance(link.core, Dense) else ["left", "right"]
    fields = dict(zip(names, link.core.arrays, strict=True))
    fields |= {name: x for name in _BESIDE_THE_CORE if (x := getattr(link, name)) is not None}
    if (profiles := link.time_basis) is not None and np.isin(profiles, (0, 1)).all():
        fields["snapshots"] = fields.pop("time_basis").real.argmax(0)  # each slice is of just one
    return fields


def _npz(fields: dict[str, Array]) -> bytes:
    return b"".join(encode(fields, "npz"))
