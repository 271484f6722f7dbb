"""The precoders of the use `codebook`: each user on the DFT beams that reach it best."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.fft

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array, squared
from csistore.sinr import Slot
from csistore.sinr.partition import cell_tasks, serving_links_of, slot_groups
from csistore.sinr.signals import serving_channels
from csistore.sinr.streams import StreamIndex


def on_best_dft_beams(source: Network, slots: Sequence[Slot], runner: Runner) -> list[Slot]:
    """The slots with a codebook, in which stream r of a user is on its r-th strongest beam."""
    beams = [np.zeros(slot.power.shape, np.int64) for slot in slots]
    for group in slot_groups(source, slots, runner):
        all_cells = cell_tasks(group, runner)
        tasks = (partial(_best_beams, x.network, x.slots, runner.block_bytes) for x in all_cells)
        for cells, found in zip(all_cells, runner.run(tasks, len(all_cells)), strict=True):
            for part, connections, best in zip(group.parts, cells.connections, found, strict=True):
                beams[part.slot_number][part.instants[:, None], connections] = best
    dft = scipy.fft.fft(np.eye(source.shape.tx, dtype=np.complex64), norm="ortho")

    def with_codebook(slot: Slot, chosen: Array) -> Slot:
        entries, entry_of = np.unique(chosen[slot.on], axis=0, return_inverse=True)
        index = np.zeros(slot.on.shape, np.int64)
        index[slot.on] = entry_of.ravel()
        return replace(slot, precoder="codebook", codebook=dft[entries].mT, codebook_index=index)

    return [with_codebook(slot, chosen) for slot, chosen in zip(slots, beams, strict=True)]


def _best_beams(source: Network, slots: list[Slot], cache_bytes: int) -> list[Array]:
    """The numbers of those beams, as (instant, connection, stream) for each slot."""
    links, found = serving_links_of(source, slots, cache_bytes), []
    for slot in slots:
        beams: Array = np.zeros(slot.power.shape, np.int64)
        found.append(beams)
        for instants, connections, h in serving_channels(links, StreamIndex(slot), slot.instants):
            powers: Array = squared(scipy.fft.fft(h.astype(np.complex128))).sum(
                1
            )  # (channel, beam)
            beams[instants, connections] = np.argsort(-powers)[:, : beams.shape[2]]
    return found
