"""Estimates of the work of a query, in multiply-adds."""

import math
from typing import NamedTuple

import numpy as np

from csistore.channel import Grid, Network
from csistore.channel.linalg import Array
from csistore.channel.samples.sampling import RESPONSE_RANK
from csistore.sinr import Slot
from csistore.sinr.impulse_responses import READING_WORK
from csistore.store.decoded_cache import Stored

# What NumPy's overhead costs for a user at an instant.
USER_WORK = 10**5


class _LinkWork(NamedTuple):
    """Of an average link."""

    each_instant: int
    once: int  # to read a series' further segments, and to form its snapshots


def _asked_snapshots(network: Network, grid: Grid) -> Array:
    """The stored snapshot of each time. Samples that are not stored are refused here."""
    sampling = network.sampling
    sampling.locate(sampling.grid(frequencies=grid.frequencies))
    return sampling.locate(sampling.grid(grid.times, gains=grid.gains)).snapshots


def channels(stored: Stored, grid: Grid, links: int) -> int:
    """The work of the channel matrices of so many links."""
    (_, _, rx, tx, paths), snapshots = stored.shape, _asked_snapshots(stored, grid)
    work = _link_work(stored, snapshots)
    each = work.each_instant + rx * tx if stored.sampling.is_response else rx * tx * paths
    reads = 1 + int(np.count_nonzero(np.diff(snapshots // stored.sampling.segment_length)))
    return links * (len(grid) * each + reads * READING_WORK + work.once)


def gains(stored: Stored, grid: Grid, links: int) -> int:
    """The work of the gains of so many links."""
    work = _link_work(stored, _asked_snapshots(stored, grid))
    return links * (len(grid) * (work.each_instant + stored.shape.rx * stored.shape.tx) + work.once)


def slot(stored: Stored, slot: Slot) -> int:
    """The work of SINR, which grows with the streams that are sent, not with the whole grid."""
    if not len(slot.users):
        return 0
    (rx, tx), sent, stations = stored.ranks, slot.sent, len(np.unique(slot.stations))
    served = int(np.count_nonzero(slot.on))  # users, summed over instants
    streams = int(sent.sum((1, 2), np.int32).max())  # at the fullest instant
    work = served * (rx**2 * (8 * rx + streams) + USER_WORK) + 8 * sent.size
    for instants in [slot.instants] if slot.csi is None else [slot.instants, slot.csi]:
        each, once = _link_work(stored, instants.snapshots)
        work += stored.shape.stations * (served * each + len(slot.users) * once)
    if slot.uplink:
        solves = min(served, len(sent) * stations) if slot.interference == "all" else served
        work += solves * tx * streams * min(tx, streams)
    if slot.precoder.startswith("rzf"):
        cell = min(streams, int(np.bincount(slot.stations).max()) * sent.shape[2])
        work += min(served, len(sent) * stations) * tx * cell * min(tx, cell)
    if slot.codebook is not None:
        entries, antennas, width = slot.codebook.shape
        senders = len(slot.users) if slot.uplink else stations
        work += min(served, entries * senders) * width * antennas**2
    return work


def _link_work(stored: Stored, snapshots: Array) -> _LinkWork:
    """The first segment that is asked for stands for the others."""
    (users, stations, *_, slices), sampling = stored.shape, stored.sampling
    if not sampling.is_sampled:
        return _LinkWork(stored.nbytes // (8 * users * stations), 0)
    distinct, one_slice = np.unique(snapshots), math.prod(stored.ranks)
    segments = np.unique(distinct // sampling.segment_length).tolist()
    numbers = stored.segment(segments[0]).nbytes // (8 * users * stations)
    written_out = numbers >= slices * one_slice * len(sampling.span(segments[0]))
    forming = slices * one_slice if written_out else numbers
    once = (len(segments) - 1) * READING_WORK + len(distinct) * forming * sampling.is_series
    if sampling.is_response:  # an instant picks a slice, or mixes the core by a row of C
        slices = 1 if written_out else min(slices, RESPONSE_RANK)
    return _LinkWork(min(numbers, slices * one_slice), once)
