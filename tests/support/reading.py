"""Reading a file in process, as an import does."""

from dataclasses import dataclass

import numpy as np

from csistore.formats.containers.detection import read_container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.drops import Choices, read_drop


@dataclass
class Reading:
    """`channels` is (user, station, rx, tx, path). Empty paths have the delay and Doppler 0."""

    channels: np.ndarray
    delays: np.ndarray | None
    dopplers: np.ndarray | None
    serving: np.ndarray | None
    warnings: list[str]


def read(source, single=False, **choices):
    """`source` is a file's bytes, or a `Container`."""
    with Workspace() as workspace:
        if isinstance(source, bytes):
            (file := workspace.file()).write(source)
            source = read_container(file, workspace)
        drop = read_drop(source, Choices(**choices), workspace, single)
        channels = np.zeros(drop.shape, complex)
        timing = {name: np.zeros((*drop.shape[:2], drop.shape.paths)) for name in drop.timing}
        for pair in np.ndindex(drop.shape[:2]):
            link = drop.link(*pair)
            channels[pair] = link.tensor(drop.shape.paths)
            for name, values in timing.items():
                values[pair][link.paths] = getattr(link, name)
        warnings = [warning.text for warning in drop.warnings()]
    return Reading(channels, timing.get("delays"), timing.get("dopplers"), drop.serving, warnings)


def same(found, truth):
    if found is None or found.shape != truth.shape:
        return False
    return np.allclose(found, truth, rtol=0, atol=1e-5 * np.abs(truth).max())
