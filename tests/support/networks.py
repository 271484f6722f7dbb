"""Random networks in every form that a link can take, each with its float64 channels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from csistore.channel import Bases, Dense, Factored, Link, MemoryNetwork, Runner, Sampling, Shape
from csistore.channel.samples.segments import Segmented
from csistore.sinr.decoded import Decoded
from tests.support import reference
from tests.support.slots import random_query

SIZES = 1, 2, 3, 4, 5, 7, 8, 9, 16, 17, 33
BASES = "antennas", "shared", "own"
SAMPLINGS = "paths", "series", "response", "series of responses"

_TIMES, _SEGMENT = 0.5 + 1e-3 * np.arange(5), 3


class Case(NamedTuple):
    network: MemoryNetwork
    links: list  # for each segment, its links in antenna coordinates

    def at(self, _, times, frequencies):
        """(time, frequency, user, station, rx, tx), as `reference.query_sinr` wants it."""
        sampling, shape = self.network.sampling, self.network.shape
        h = np.zeros((len(times), len(frequencies), *shape[:4]), complex)
        for row, time in enumerate(times):
            number = np.abs(_TIMES - time).argmin() if sampling.is_series else 0
            offset = time - _TIMES[number] * sampling.is_series
            for (user, station), link in self.links[number // _SEGMENT].items():
                if len(link.paths):
                    snapshot = number % _SEGMENT
                    c = _coefficients(link, sampling, snapshot, offset, frequencies)
                    h[row, :, user, station] = np.tensordot(c, _slices(link, snapshot), 1)
        return h

    def expected(self, **query):
        return reference.query_sinr(None, at=self.at, **{"serving": self.network.serving} | query)


def random_case(rng, shape, bases="antennas", kind="paths", gain=1.0, timed=True):
    """Links are dense, factored, mixed or silent, and as narrow as chance has it."""
    shape = Shape(*shape)
    sampling = Sampling(
        1e5 * np.arange(shape.paths) if "response" in kind else None,
        _TIMES if "series" in kind else None,
        _SEGMENT if "series" in kind else 1,
        *[kind == "series" and timed] * 2,
    )
    ranks, shared = shape[2:4], None
    if bases == "shared":
        ranks = [int(rng.integers(1, size + 1)) for size in ranks]
        sides = zip(shape[:2], shape[2:4], ranks, strict=True)
        shared = Bases(*(orthonormal(rng, *side).astype(np.complex64) for side in sides))
    segments = [
        {
            pair: _link(rng, shape, ranks, bases, sampling, len(sampling.span(n)), gain, timed)
            for pair in np.ndindex(shape[:2])
        }
        for n in range(sampling.segments)
    ]
    serving = rng.integers(shape.stations, size=shape.users)
    network = MemoryNetwork(shape, segments[0], serving, shared, sampling, segments[1:])
    parts = map(network.segment, range(sampling.segments))
    return Case(network, [{x: part.antenna_link(*x) for x in segments[0]} for part in parts])


def decoded(network):
    parts = [Decoded(network.segment(x), Runner()) for x in range(network.sampling.segments)]
    return Segmented(network, parts.__getitem__)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / 2**0.5


def orthonormal(rng, *shape):
    return np.linalg.qr(gaussian(rng, *shape))[0]


def _link(rng, shape, ranks, bases, sampling, snapshots, gain, timed):
    def numbers(*sizes, scale=1.0):  # in either order, and at times in the wrong precision
        values = scale * gaussian(rng, *sizes)
        return values.astype(np.complex64).astype(rng.choice(["F", "D"]), rng.choice(["C", "F"]))

    if rng.random() < 0.1:
        return Link.silent(*[0, 0] if bases != "antennas" else ranks)
    rx, tx = (x if bases == "antennas" else int(rng.integers(1, x + 1)) for x in ranks)
    count = shape.paths if sampling.is_response else int(rng.integers(1, shape.paths + 1))
    fields, slices = {}, count
    form = rng.choice(["dense", "mixed", "factored"][: 2 if sampling.is_response else 3])
    if form == "mixed":
        slices = int(rng.integers(1, count + 1))
        fields["path_basis"] = numbers(count, slices, scale=slices**-0.5)
    if sampling.is_series:
        owners = rng.integers(slices, size=rng.integers(1, 2 * slices + 1))
        profiles = numbers(snapshots, len(owners)) * (rng.random((snapshots, len(owners))) < 0.8)
        fields, slices = fields | {"owners": owners, "time_basis": profiles}, len(owners)
    if timed and not sampling.is_response:
        rows = [rng.choice([1, snapshots])] * sampling.is_series
        delays = rng.uniform(0, 1e-6, rng.choice([1, 3, 10 * count]))
        fields["delays"] = rng.choice(delays, (*rows, count))
        fields["dopplers"] = rng.uniform(-100, 100, (*rows, count))
    scale = gain * 10 ** rng.uniform(-1, 0) / count**0.5
    if form == "factored":
        rank = int(rng.integers(1, 4))
        core = Factored(numbers(slices, rank, rx, scale=scale), numbers(slices, rank, tx))
    else:
        core = Dense(numbers(slices, rx, tx, scale=scale))
    link = Link(core, np.sort(rng.permutation(shape.paths)[:count]), **fields)
    if bases != "own":
        return link
    a, b = (orthonormal(rng, *x).astype(np.complex64) for x in ((shape.rx, rx), (shape.tx, tx)))
    return replace(link, rx_basis=a, tx_basis=b)


def _coefficients(link, sampling, snapshot, offset, frequencies):
    """(frequency, listed path)"""
    if sampling.is_response:
        return np.equal.outer(frequencies, sampling.frequencies)
    delays, dopplers = (
        np.zeros(len(link.paths))
        if x is None
        else np.atleast_2d(x)[snapshot % len(np.atleast_2d(x))]
        for x in (link.delays, link.dopplers)
    )
    return np.exp(2j * np.pi * (dopplers * offset - np.outer(frequencies, delays)))


def _slices(link, snapshot):
    """(listed path, rx, tx)"""
    first, *right = (x.astype(complex) for x in link.core.arrays)
    x = first.mT @ right[0] if right else first
    if link.time_basis is not None:
        owned = np.equal.outer(np.arange(link.owner_count), link.owners)
        x = np.tensordot(owned * link.time_basis[snapshot], x, 1)
    if link.path_basis is not None:
        x = np.tensordot(link.path_basis, x, 1)
    return x if link.rx_basis is None else link.rx_basis @ x @ link.tx_basis.conj().T


def random_question(rng, most_instants=70):
    """A case and a query on it, over shapes around the sizes of lanes, tiles and blocks."""
    shape = [int(x) for x in (*rng.integers(1, [6, 4]), *rng.choice(SIZES, 3))]
    bases, kind = rng.choice(BASES), rng.choice(SAMPLINGS, p=[0.55, 0.15, 0.15, 0.15])
    gain, timed = 10 ** rng.uniform(-20, 3), rng.random() < 0.9
    case = random_case(rng, shape, bases, kind, gain, timed)
    level = gain**2 * 10 ** rng.uniform(-4, 3)
    query = random_query(rng, shape, level, 8, rng.choice([2, 20, most_instants]))
    sampling = case.network.sampling
    for name in {"times", "frequencies", "csi_times", "csi_frequencies"} & set(query):
        stored = getattr(sampling, name.removeprefix("csi_"))
        still = not timed or sampling.is_response
        if stored is not None:
            later = query[name] / 50 if "times" in name and not still else 0
            query[name] = later + np.resize(stored[::-1], len(query[name]))
        elif still:
            query[name] = 0 * query[name]
    return case, query
