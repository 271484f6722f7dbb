"""Estimates of the work of a query, in multiply-adds, for the limit `max_query_work`.

They take no longer than reading the query does, and do not depend on what is in the cache. Reading
a network, or one segment of a time series, counts for nothing: no query can ask for more than is
stored, and the cache spares the next one. Further segments do count.
"""

import math
from typing import NamedTuple

import numpy as np

from csistore.channel import Grid, Network
from csistore.channel.linalg import Array
from csistore.channel.samples.sampling import RESPONSE_RANK
from csistore.queries.selection import Selection
from csistore.sinr import Slot
from csistore.sinr.codebook import Codebook
from csistore.sinr.feedback import ReportRequest
from csistore.store.decoded_cache import Stored, blocks_holding

# What takes time without being arithmetic, as the multiply-adds that take about as long.
USER_WORK = 10**5  # a user's rows in the tables of a slot, at one instant
_LINK_WORK = 10**4  # finding a link, and setting the kernel up for it
_INTERFERER_WORK = 10**2  # going over a link at one more instant
_CALL_WORK = 10**6  # Python's part in one pass over a block of links
_PRECODER_WORK = 200  # the rate of one entry of a codebook, once its beams are projected
_BLOCK_WORK = 10**7  # fetching a block from the store
_DECODING_WORK = 30  # for each complex number of a block that is fetched


class _LinkWork(NamedTuple):
    """What it takes to give some links' channels in the coordinates of their cores."""

    each_instant: int  # of an average link
    once: int  # of all the links together, however many instants lie in their snapshots


def channels(stored: Stored, grid: Grid, chosen: Selection) -> int:
    """The work of the channel matrices of these links."""
    _, _, rx, tx, slices = stored.shape
    work = _link_work(stored, _asked_snapshots(stored, grid), *chosen.counts)
    each = work.each_instant + rx * tx if stored.sampling.is_response else rx * tx * slices
    return chosen.links * len(grid) * each + work.once


def gains(stored: Stored, grid: Grid, chosen: Selection) -> int:
    """The work of the gains of these links."""
    work = _link_work(stored, _asked_snapshots(stored, grid), *chosen.counts)
    return chosen.links * len(grid) * (work.each_instant + math.prod(stored.ranks)) + work.once


def paths(stored: Stored, grid: Grid, chosen: Selection) -> int:
    """The work of the paths of these links, which are brought to the antennas for each snapshot."""
    snapshots = _asked_snapshots(stored, grid)
    expanding = 0 if stored.bases is None else _runs(snapshots) * sum(stored.ranks)
    entries = chosen.links * math.prod(stored.shape[2:])
    return entries * (len(grid) + expanding) + _link_work(stored, snapshots, *chosen.counts).once


def slot(stored: Stored, slot: Slot) -> int:
    """The work of SINR. It follows the streams that are sent, and is linear in many users."""
    if not len(slot.users):
        return 0
    (rx, tx), (instants, users, layers) = stored.ranks, slot.sent.shape
    cell_sizes = np.bincount(slot.stations)
    cells = int(np.count_nonzero(cell_sizes))
    served = int(np.count_nonzero(slot.on))  # users, summed over instants
    active_cells = min(served, instants * cells)  # likewise
    streams = int(slot.sent.sum((1, 2), np.int32).max())  # at the fullest instant
    received = {  # the most streams that one receiver takes into account
        "all": streams,
        "first_user": min(streams, cells * layers),
        "none": min(streams, layers),
    }[slot.interference]

    work = served * (USER_WORK + 8 * rx**3) + 8 * slot.sent.size  # tables, and an SVD for each
    for asked in [slot.instants] if slot.csi is None else [slot.instants, slot.csi]:
        each_instant, once = _link_work(stored, asked.snapshots, users, cells)
        work += served * cells * (each_instant + _INTERFERER_WORK) + once
    if slot.uplink:  # a solve in the smaller of streams and dimensions
        solves = active_cells if slot.decodes_cells_jointly else served
        work += solves * tx * received * min(tx, received)
    else:  # the interference stream by stream, or through the cells' transmit covariances
        work += served * min(received * rx**2, cells * rx * tx * (rx + tx))
    if slot.precoder.startswith("rzf"):
        together = min(streams, int(cell_sizes.max()) * layers)
        work += active_cells * tx * together * min(tx, together)
    if slot.codebook is not None:
        entries, antennas, width = slot.codebook.shape
        transmitters = slot.ends(user=users, station=cells).transmitter
        work += min(served, entries * transmitters) * width * antennas**2
    return int(work)


def reports(stored: Stored, request: ReportRequest) -> int:
    """The work of CSI reports: every link's channel at the ports, and a search of the codebook."""
    (rx, tx), ports, users = stored.ranks, request.panel.ports, max(len(request.users), 1)
    stations = stored.shape.stations if request.interference == "all" else 1
    link = _link_work(stored, _asked_snapshots(stored, request.grid), users, stations)
    entries = sum(math.prod(Codebook(request.panel, rank).pmi_ranges) for rank in request.ranks)
    each_report = USER_WORK + rx**3 + entries * (_PRECODER_WORK + rx * ports // 4)
    each_link = link.each_instant + _INTERFERER_WORK + rx * tx * (ports + rx)
    each_time = len(request.ranks) * _CALL_WORK + users * stations * _LINK_WORK
    each_instant = users * (each_report + stations * each_link)
    return len(request.grid) * each_instant + len(request.grid.times) * each_time + link.once


def _asked_snapshots(network: Network, grid: Grid) -> Array:
    """The stored snapshot of each time. Samples that are not stored are refused here."""
    sampling = network.sampling
    sampling.locate(sampling.grid(frequencies=grid.frequencies))
    return sampling.locate(sampling.grid(grid.times, gains=grid.gains)).snapshots


def _runs(snapshots: Array) -> int:
    """How many runs of one snapshot there are. Each is a pass over the links."""
    return 1 + int(np.count_nonzero(snapshots[1:] != snapshots[:-1]))


def _link_work(stored: Stored, snapshots: Array, users: int, stations: int) -> _LinkWork:
    """Of the links between so many users and stations. One segment stands for the others."""
    shape, sampling, links = stored.shape, stored.sampling, users * stations
    if not sampling.is_sampled:
        return _LinkWork(stored.nbytes // (8 * shape.users * shape.stations), links * _LINK_WORK)

    segments = np.unique(snapshots // sampling.segment_length).tolist()
    segment = stored.segment(segments[0]) if sampling.segments > 1 else stored
    numbers = segment.nbytes // (8 * shape.users * shape.stations)  # of an average link
    slices, one_slice = shape.paths, math.prod(stored.ranks)
    is_written_out = numbers >= slices * one_slice * len(sampling.span(segments[0]))
    blocks = blocks_holding(segment, users, stations)

    reading = blocks * _BLOCK_WORK + links * (_LINK_WORK + numbers * _DECODING_WORK)
    forming = (slices * one_slice if is_written_out else numbers) * sampling.is_series
    each_pass = blocks * _CALL_WORK + links * (_LINK_WORK + forming)
    once = (len(segments) - 1) * reading + _runs(snapshots) * each_pass
    if sampling.is_response:  # an instant picks a slice, or mixes the core by a row of C
        slices = 1 if is_written_out else min(slices, RESPONSE_RANK)
    return _LinkWork(min(numbers, slices * one_slice), once)
