"""The plane waves of a source link, as one record for each ray."""

from dataclasses import replace
from typing import Any

import numpy as np

from csistore.channel import Link, Shape
from csistore.channel.forms import Factored, Form, concatenated
from csistore.channel.linalg import Array
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.channel.waves.ports import Ports
from csistore.channel.waves.recovery import STEP_UNIT

_TIMING = "delays", "dopplers"


def fields_of(waves: PlaneWaves, like: Link) -> dict[str, Array]:
    """`like` lists the paths of these rays."""
    timing = {name: x for name in _TIMING if (x := getattr(like, name)) is not None}
    columns = {
        "paths": like.paths.astype("<u4"),
        "gains": waves.gains,
        "steps": np.rint(waves.steps / STEP_UNIT).astype("<i4"),
        **timing,
    }
    rays = np.empty(len(like.paths), [(name, x.dtype, x.shape[1:]) for name, x in columns.items()])
    for name, values in columns.items():
        rays[name] = values
    return {"rays": rays, "ports": np.array([waves.rx.code, waves.tx.code], "<i4")}


def link_of(rays: Array, ports: Array, shape: Shape) -> Link:
    rx, tx = map(Ports.from_code, ports.tolist(), shape[2:4])
    core = PlaneWaves(rx, tx, rays["gains"].copy(), rays["steps"] * STEP_UNIT).form()
    timing = (rays[x].copy() if x in (rays.dtype.names or ()) else None for x in _TIMING)
    return Link(core, rays["paths"].astype(np.int64), *timing)


def merged(first: Link, second: Link) -> Link:
    """The paths of both, in order."""
    names = [name for name in ("paths", *_TIMING) if getattr(first, name) is not None]
    joined: dict[str, Any] = {x: np.append(getattr(first, x), getattr(second, x)) for x in names}
    whole = replace(first, **joined)
    order = np.argsort(whole.paths)
    return whole.with_core(concatenated(_of_one_rank(first.core, second.core)).take(order), order)


def _of_one_rank(first: Form, second: Form) -> list[Form]:
    """Path factors are padded with zeros, or joining them would write every slice out."""
    if not (isinstance(first, Factored) and isinstance(second, Factored)):
        return [first, second]
    rank = max(first.rank, second.rank)
    return [
        Factored(*(np.pad(side, [(0, 0), (0, rank - x.rank), (0, 0)]) for side in x.arrays))
        for x in (first, second)
    ]
