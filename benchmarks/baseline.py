"""What a user would run without csistore: SINR in NumPy, on arrays in memory and on all cores."""

from functools import cached_property

import numpy as np

from benchmarks.exact import SILENT
from benchmarks.timing import THREADS

SMALL_LINK = 256  # rx x tx; up to here, a call for each link would cost more than its arithmetic


def phasors(turns):
    """exp(2 pi j turns) as complex64, several times faster than np.exp."""
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
    found = np.empty(angles.shape, np.complex64)
    found.real, found.imag = np.cos(angles), np.sin(angles)
    return found


def lmmse(own, others, noise_power):
    """(..., stream), from the user's own streams and the others', both (..., rx, stream)."""
    covariance = others @ others.conj().mT + noise_power * np.eye(own.shape[-2])
    error = np.linalg.inv(np.eye(own.shape[-1]) + own.conj().mT @ np.linalg.solve(covariance, own))
    return 1 / np.einsum("...ii->...i", error).real - 1


def svd_precoders(h, streams):
    """(..., stream, tx) for h (..., rx, tx). The Gram matrix is faster than an SVD."""
    precise = h.astype(complex)
    values, vectors = (
        x[..., ::-1][..., :streams] for x in np.linalg.eigh(precise @ precise.conj().mT)
    )
    live = values > SILENT**2 * values[..., :1]
    scales = live / np.sqrt(np.where(live, values, 1))
    return ((vectors.conj() * scales[..., None, :]).mT.astype(np.complex64) @ h).conj()


def check_agreement(ours, theirs, tolerance=1e-3):
    """A peer's time counts only if it gives the answer of the exact source."""
    sent = (ours != 0) | (theirs != 0)
    error = np.mean(np.abs(ours - theirs) / np.maximum(np.abs(ours), 0.01), where=sent)
    if error > tolerance or not np.isfinite(theirs).all():
        raise RuntimeError(f"A peer's answer differs from the source's by {error:.1e} on average.")


def baseline_of(drop, threads):
    return (RayBaseline if "left" in drop.arrays else DenseBaseline)(drop, threads)


class Baseline:
    """The two SINR queries, at 1 W a stream. A subclass keeps the links, and forms channels."""

    def __init__(self, drop, threads):
        self.drop, self.threads, self.serving = drop, threads, drop.serving
        self.users, self.stations, self.rx, self.tx, _ = drop.shape

    def channels(self, frequency, time=0):
        """(user, station, rx, tx)"""
        raise NotImplementedError

    def response(self, user, stations, frequencies, time):
        """(station, frequency, rx, tx), for a slice of the stations."""
        raise NotImplementedError

    def full_load(self, frequency, time, noise_power, streams, interference="all"):
        """(user, stream), with every user on its singular vectors."""
        h, everyone = self.channels(frequency, time), np.arange(self.users)
        precoders = svd_precoders(h[everyone, self.serving], streams)
        cells = [np.flatnonzero(self.serving == k) for k in np.unique(self.serving)]
        received = np.empty((self.users, self.rx, self.users, streams), complex)

        def send(cell):
            arrives = h[:, self.serving[cell[0]]] @ precoders[cell].reshape(-1, self.tx).T
            received[:, :, cell] = arrives.reshape(self.users, self.rx, -1, streams)

        list(self.threads.map(send, cells))
        own = received[everyone, :, everyone]
        received[everyone, :, everyone] = 0
        if interference == "first_user":
            first = [cell[0] for cell in cells]
            elsewhere = self.serving[:, None] != self.serving[first]
            received = received[:, :, first] * elsewhere[:, None, :, None]
        return lmmse(own, received.reshape(self.users, self.rx, -1), noise_power)

    def slot(self, frequencies, blocks, time, noise_power, streams):
        """(frequency, user, stream), with one user of each cell on each block.

        `blocks` has each user's slice of the frequencies, and its links are formed only there. The
        precoders are applied while a link is still in the processor's cache.
        """
        precoders = np.zeros((self.stations, len(frequencies), streams, self.tx, 1), np.complex64)
        sinr = np.zeros((len(frequencies), self.users, streams))
        together = self.stations if self.rx * self.tx <= SMALL_LINK else 1
        batches = [slice(k, k + together) for k in range(0, self.stations, together)]

        def send(user, own):
            station = self.serving[user]
            h = self.response(user, slice(station, station + 1), frequencies[own], time)[0]
            precoders[station, own, ..., 0] = svd_precoders(h, streams)

        def receive(user, own):
            parts = [  # a product for each stream is faster than so narrow a matrix product
                self.response(user, k, frequencies[own], time)[:, :, None] @ precoders[k, own]
                for k in batches
            ]
            received = np.concatenate(parts, dtype=complex)[..., 0].transpose(1, 3, 0, 2)
            station = self.serving[user]
            signal = received[:, :, station].copy()  # of (frequency, rx, station, stream)
            received[:, :, station] = 0
            sinr[own, user] = lmmse(signal, received.reshape(len(signal), self.rx, -1), noise_power)

        for step in send, receive:
            list(self.threads.map(step, range(self.users), blocks))
        return sinr


class DenseBaseline(Baseline):
    """Every tensor as complex64, (user, station, path, rx, tx)."""

    def __init__(self, drop, threads):
        super().__init__(drop, threads)
        self.delays = drop.arrays["delays"].astype(float)  # (user, station, path)
        self.dopplers = drop.arrays.get("dopplers", np.zeros_like(self.delays))
        self.tensors = np.empty((*self.delays.shape, self.rx, self.tx), np.complex64)
        list(
            threads.map(lambda pair: np.copyto(self.tensors[pair], drop.slices(*pair)), drop.pairs)
        )

    @cached_property
    def _used(self):
        """(user, station): how many paths come before a link's padding, and at least 1."""
        numbers = np.arange(1, self.tensors.shape[2] + 1)
        return (self.tensors.any((3, 4)) * numbers).max(2, initial=1)

    def channels(self, frequency, time=0):
        h = np.empty((self.users, self.stations, 1, self.rx * self.tx), np.complex64)

        def form(users):
            weights = phasors(time * self.dopplers[users] - frequency * self.delays[users])
            flat = self.tensors[users].reshape(*weights.shape, self.rx * self.tx)
            np.matmul(weights[:, :, None], flat, out=h[users])

        share = -(-self.users // THREADS)
        list(self.threads.map(form, (slice(u, u + share) for u in range(0, self.users, share))))
        return h.reshape(self.users, self.stations, self.rx, self.tx)

    def response(self, user, stations, frequencies, time):
        links = user, stations, slice(self._used[user, stations].max())
        delays, dopplers = self.delays[links][:, None], self.dopplers[links][:, None]
        weights = phasors(time * dopplers - frequencies[:, None] * delays)
        flat = weights @ self.tensors[links].reshape(len(delays), -1, self.rx * self.tx)
        return flat.reshape(len(delays), -1, self.rx, self.tx)


class RayBaseline(Baseline):
    """Each link's rays as path factors, without the empty ones, in groups of equal delay."""

    def __init__(self, drop, threads):
        super().__init__(drop, threads)
        self._links = dict(zip(drop.pairs, threads.map(self._grouped, drop.pairs), strict=True))

    def _grouped(self, pair):
        """left (rx, group, column), right (group, column, tx), Dopplers (group, column), delays."""
        link = self.drop.link(*pair)
        live = link["left"].any((1, 2))
        delays = np.unique(link["delays"][live])
        groups = [np.flatnonzero(live & (link["delays"] == delay)) for delay in delays]
        rays = np.full((len(groups), max(map(len, groups))), -1)  # -1 pads the smaller groups
        for row, group in zip(rays, groups, strict=True):
            row[: len(group)] = group
        left = np.moveaxis(link["left"][rays] * (rays >= 0)[..., None, None], 2, 0)
        return (
            np.ascontiguousarray(left.reshape(self.rx, len(rays), -1), np.complex64),
            link["right"][rays].reshape(len(rays), -1, self.tx).astype(np.complex64),
            link["dopplers"][rays].repeat(left.shape[-1], 1),
            delays,
        )

    def channels(self, frequency, time=0):
        h = np.empty((self.users, self.stations, self.rx, self.tx), np.complex64)

        def form(user):
            for station in range(self.stations):
                left, right, dopplers, delays = self._links[user, station]
                turned = left * phasors(time * dopplers - frequency * delays[:, None])
                flat = turned.reshape(self.rx, -1), right.reshape(-1, self.tx)
                np.matmul(*flat, out=h[user, station])

        list(self.threads.map(form, range(self.users)))
        return h

    def response(self, user, stations, frequencies, time):
        """The rays of a group are summed once, before the frequencies are swept."""
        numbers = range(self.stations)[stations]
        h = np.empty((len(numbers), len(frequencies), self.rx * self.tx), np.complex64)
        for station, out in zip(numbers, h, strict=True):
            left, right, dopplers, delays = self._links[user, station]
            groups = (left * phasors(time * dopplers)).swapaxes(0, 1) @ right
            weights = phasors(-frequencies[:, None] * delays)
            np.matmul(weights, groups.reshape(len(delays), -1), out=out)
        return h.reshape(len(numbers), -1, self.rx, self.tx)
