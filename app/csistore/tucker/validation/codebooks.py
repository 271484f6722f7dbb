"""The precoders of the use `codebook`: DFT beams, or NR's Type I, pointed at each user.

A compression is not told the stations' panel. Type I is tried with the most ports that share the
antennas evenly, each port feeding a run of neighbouring antennas in phase. Of the panels with that
many ports it takes the one whose beams bring the users most power, as the array's own shape does.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.fft

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array, squared
from csistore.sinr import Slot
from csistore.sinr.codebook import PANELS, Codebook, Panel
from csistore.sinr.partition import cell_tasks, serving_links_of, slot_groups
from csistore.sinr.signals import serving_channels
from csistore.sinr.streams import StreamIndex

# From channels (channel, rx, tx) to what precoders are chosen by, as real (channel, ...).
_Measurement: TypeAlias = Callable[[Array], Array]


def panels_for(antennas: int) -> list[Panel]:
    """The Type I panels with the most ports that divide the antennas: none for an odd number."""
    fitting = [panel for panel in map(Panel._make, PANELS) if antennas % panel.ports == 0]
    most_ports = max((panel.ports for panel in fitting), default=0)
    return [panel for panel in fitting if panel.ports == most_ports]


def with_codebooks(
    source: Network,
    slots: Sequence[Slot],
    is_type1: Sequence[bool],
    rng: np.random.Generator,
    runner: Runner,
) -> list[Slot]:
    """The slots, each on DFT beams or on Type I precoders. Every column has norm 1."""
    antennas = source.shape.tx
    measurements: list[_Measurement] = [
        _strongest_type1_beams if type1 else partial(_strongest_dft_beams, slot.power.shape[2])
        for slot, type1 in zip(slots, is_type1, strict=True)
    ]
    measured = _measure_serving_channels(source, slots, measurements, runner)
    return [
        _on_type1(slot, found, antennas, rng) if type1 else _on_dft_beams(slot, found, antennas)
        for slot, type1, found in zip(slots, is_type1, measured, strict=True)
    ]


def _strongest_dft_beams(count: int, channels: Array) -> Array:
    """The numbers of the `count` beams that bring the most power, as (channel, beam)."""
    powers = squared(scipy.fft.fft(channels.astype(np.complex128))).sum(1)  # (channel, beam)
    return np.argsort(-powers)[:, :count]


def _on_dft_beams(slot: Slot, beams: Array, antennas: int) -> Slot:
    """Stream r of a user is on its r-th strongest beam. `beams` is (scheduled user, stream)."""
    dft = scipy.fft.fft(np.eye(antennas, dtype=np.complex64), norm="ortho")
    entries, entry_of = np.unique(beams.astype(np.int64), axis=0, return_inverse=True)
    return _with_codebook(slot, dft[entries].mT, entry_of)


def _strongest_type1_beams(channels: Array) -> Array:
    """The number of each codebook's strongest beam, and its power over that of the mean beam.

    Returns:
        (channel, panel, rank - 1, number or power), for the panels of `panels_for`.
    """
    count, rx, antennas = channels.shape
    panels = panels_for(antennas)
    ports, ranks = panels[0].ports, panels[0].highest_rank
    at_ports = channels.reshape(count, rx, ports, antennas // ports).sum(3, np.complex128)
    found = np.zeros((count, len(panels), ranks, 2))
    for number, panel in enumerate(panels):
        for rank in range(1, ranks + 1, 2):  # ranks 1 and 2 have the same beams, as do 3 and 4
            beams = Codebook(panel, rank).beams  # (beam, port of a polarisation, or of its half)
            spans = at_ports.reshape(count, rx * ports // beams.shape[1], beams.shape[1])
            powers = squared(spans @ beams.T).sum(1)  # (channel, beam)
            gains = powers.max(1) / np.maximum(powers.mean(1), np.finfo(float).tiny)
            found[:, number, rank - 1 : rank + 1] = np.c_[powers.argmax(1), gains][:, None]
    return found


def _on_type1(slot: Slot, strongest: Array, antennas: int, rng: np.random.Generator) -> Slot:
    """Each user has a random rank, and the PMI of its strongest beam with a random i13 and i2.

    So a precoder suits its channel only roughly, as does one that was reported earlier and for a
    whole band. `strongest` is as from `_strongest_type1_beams`, for each scheduled user.
    """
    beams, gains = np.moveaxis(strongest, -1, 0)  # each (scheduled user, panel, rank - 1)
    best = int(gains[:, :, 0].sum(0).argmax())
    panel, streams = panels_for(antennas)[best], slot.power.shape[2]
    ranks = rng.integers(1, min(streams, panel.highest_rank) + 1, len(beams))
    precoders = np.zeros((len(beams), panel.ports, streams), np.complex64)
    for rank in np.unique(ranks).tolist():
        codebook, own = Codebook(panel, rank), np.flatnonzero(ranks == rank)
        pmi = rng.integers(codebook.pmi_ranges, size=(len(own), 4))
        pmi[:, 0], pmi[:, 1] = np.divmod(beams[own, best, rank - 1], codebook.pmi_ranges[1])
        precoders[own, :, :rank] = np.sqrt(rank) * codebook.precoders(pmi)

    power = np.array(slot.power)
    power[slot.on] *= np.arange(streams) < ranks[:, None]
    entries, entry_of = np.unique(precoders, axis=0, return_inverse=True)
    antennas_per_port = antennas // panel.ports
    at_antennas = entries.repeat(antennas_per_port, axis=1) / antennas_per_port**0.5
    return _with_codebook(replace(slot, power=power), at_antennas, entry_of)


def _with_codebook(slot: Slot, codebook: Array, entry_of: Array) -> Slot:
    """`codebook` is (entry, tx, stream), and `entry_of` has one for each True of `slot.on`."""
    index = np.zeros(slot.on.shape, np.int64)
    index[slot.on] = entry_of.ravel()
    return replace(slot, precoder="codebook", codebook=codebook, codebook_index=index)


def _measure_serving_channels(
    source: Network, slots: Sequence[Slot], measurements: Sequence[_Measurement], runner: Runner
) -> list[Array]:
    """Each slot's measurement, in one pass over the serving links.

    Each is (scheduled user, ...), with a row for each True of `slot.on`. A silent link has zeros.
    """
    no_channel = np.zeros((0, *source.ranks), np.complex64)
    scheduled = [np.flatnonzero(slot.on) for slot in slots]
    measured = [
        np.zeros((len(places), *measurement(no_channel).shape[1:]))
        for places, measurement in zip(scheduled, measurements, strict=True)
    ]
    for group in slot_groups(source, slots, runner):
        own = [measurements[part.slot_number] for part in group.parts]
        all_cells = cell_tasks(group, runner)
        tasks = (partial(_measure, x.network, x.slots, own, runner.block_bytes) for x in all_cells)
        for cells, results in zip(all_cells, runner.run(tasks, len(all_cells)), strict=True):
            for number, instants, connections, values in results:
                part = group.parts[number]
                in_slot = part.instants[instants], cells.connections[number][connections]
                places = np.ravel_multi_index(in_slot, slots[part.slot_number].on.shape)
                rows = scheduled[part.slot_number].searchsorted(places)
                measured[part.slot_number][rows] = values
    return measured


def _measure(
    source: Network, slots: list[Slot], measurements: list[_Measurement], cache_bytes: int
) -> list[tuple[int, Array, Array, Array]]:
    """One task of that pass: a slot's number, some instants and connections, and their values."""
    links = serving_links_of(source, slots, cache_bytes)
    return [
        (number, instants, connections, measurements[number](h))
        for number, slot in enumerate(slots)
        for instants, connections, h in serving_channels(links, StreamIndex(slot), slot.instants)
    ]
