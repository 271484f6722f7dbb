"""The sources of format versions 1 and 2: an .npz file for each link. They are only read."""

import numpy as np

from csistore.channel import Dense, Factored, Link, Shape
from csistore.channel.blocks import LinkBlock
from csistore.channel.linalg import Array
from csistore.channel.waves.blocks import Rays, SeparatedBlock
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.channel.waves.ports import Ports
from csistore.channel.waves.recovery import STEP_UNIT
from csistore.formats.answers import encode
from csistore.formats.containers.npy import load_npz
from csistore.store.block_format import BlockFile
from csistore.store.catalogue.block_records import BlockRow
from csistore.store.objects import checksum

SUFFIX = ".npz"

_BESIDE_THE_CORE = "paths", "delays", "dopplers", "path_basis", "time_basis", "owners"


def decode(data: bytes, row: BlockRow, shape: Shape) -> BlockFile:
    """The file as a block of one link."""
    fields = load_npz(data)
    links = [(row.user, _link(fields, row))] if {"slices", "left"} & set(fields) else []
    rays = [_rays(fields["rays"], fields["ports"], row.user, shape)] if "rays" in fields else []
    averaging = np.array([[row.delay_deviation, row.doppler_deviation]])
    return BlockFile(SeparatedBlock(LinkBlock.of_links(row.station, links), rays), averaging)


def _link(fields: dict[str, Array], row: BlockRow) -> Link:
    if "snapshots" in fields:
        fields["time_basis"] = np.eye(row.snapshots, dtype=np.complex64)[:, fields["snapshots"]]
    core = (
        Dense(fields["slices"]) if "slices" in fields else Factored(fields["left"], fields["right"])
    )
    return Link(core, **{name: fields[name] for name in _BESIDE_THE_CORE if name in fields})


def _rays(records: Array, ports: Array, user: int, shape: Shape) -> Rays:
    rx, tx = map(Ports.from_code, ports.tolist(), shape[2:4])
    waves = PlaneWaves(rx, tx, records["gains"].copy(), records["steps"] * STEP_UNIT)
    delays, dopplers = (
        records[name].copy() if name in (records.dtype.names or ()) else None
        for name in ("delays", "dopplers")
    )
    users, paths = np.full(len(records), user), records["paths"].astype(np.int64)
    return Rays(waves, users, paths, delays, dopplers)


def content_checksum(link: Link) -> int:
    """What the idempotency keys of these versions know a link by, so it must not change."""
    names = ["slices"] if isinstance(link.core, Dense) else ["left", "right"]
    fields = dict(zip(names, link.core.arrays, strict=True))
    fields |= {name: x for name in _BESIDE_THE_CORE if (x := getattr(link, name)) is not None}
    if (profiles := link.time_basis) is not None and np.isin(profiles, (0, 1)).all():
        fields["snapshots"] = fields.pop("time_basis").real.argmax(0)  # each slice is of just one
    return checksum(b"".join(encode(fields, "npz")))
