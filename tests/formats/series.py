"""Reading a sampled file in process, segment by segment, as an import does."""

from dataclasses import dataclass

import numpy as np

from csistore.channel import Sampling
from csistore.formats.containers.detection import read_container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop


@dataclass
class Series:
    """`channels` is (user, station, rx, tx, path or frequency, snapshot).

    `delays` and `dopplers` are (user, station, path, snapshot), and 0 for empty paths.
    """

    channels: np.ndarray
    delays: np.ndarray | None
    dopplers: np.ndarray | None
    sampling: Sampling
    interval: float | None
    warnings: list[str]


def read_series(source, single=False, **choices):
    """`source` is a file's bytes, or a `Container`."""
    with Workspace() as workspace:
        if isinstance(source, bytes):
            (file := workspace.file()).write(source)
            source = read_container(file, workspace)
        drop = read_drop(source, Choices(**choices), workspace, single)
        sampling, shape = drop.sampling, drop.shape
        channels = np.zeros((*shape, sampling.snapshots), complex)
        names = () if sampling.is_response else drop.timing
        timing = {name: np.zeros(channels[:, :, 0, 0].shape) for name in names}
        for pair in np.ndindex(shape[:2]):
            for span in sampling.cut(range(sampling.snapshots)):
                whole = drop.link(*pair, span)
                for offset, snapshot in enumerate(span):
                    link = whole.at(offset)
                    channels[*pair, ..., snapshot] = link.tensor(shape.paths)
                    for name, values in timing.items():
                        values[*pair, link.paths, snapshot] = getattr(link, name)
        warnings = [warning.text for warning in drop.warnings()]
    delays, dopplers = (timing.get(x) for x in ("delays", "dopplers"))
    if delays is not None:
        delays *= abs(channels).max((2, 3)) > 1e-6 * abs(channels).max()
    return Series(channels, delays, dopplers, sampling, drop.snapshot_interval, warnings)
