"""SINR without csistore: the exact values to compare with, and the dense computation to beat."""

import numpy as np

from benchmarks.bench import THREADS


def _precoders(h, streams):
    """(..., tx, stream), through the Gram matrix, which is faster than an SVD."""
    h = h.astype(complex)
    values, vectors = np.linalg.eigh(h @ h.conj().mT)
    leading = vectors[..., ::-1][..., :streams] / np.sqrt(values[..., None, ::-1][..., :streams])
    return (h.conj().mT @ leading).astype(np.complex64)


def _sinr(receive, precoders, serving, user, noise_power, interference):
    """(..., stream). `receive(station, V)` gives this user's H V."""
    heard = []
    for station in np.unique(serving):
        cell = np.flatnonzero(serving == station)
        if interference == "first_user":
            cell = cell[:1] if station != serving[user] else cell[:0]
        if others := [precoders[other] for other in cell if other != user]:
            heard.append(receive(station, np.concatenate(others, -1)))
    own = receive(serving[user], precoders[user]).astype(complex)
    return lmmse(own, np.concatenate([*heard, own[..., :0]], -1), noise_power)


def lmmse(own, heard, noise_power):
    """(..., stream), from the user's own streams and the others', both (..., rx, stream)."""
    covariance = heard @ heard.conj().mT + noise_power * np.eye(own.shape[-2])
    error = np.linalg.inv(np.eye(own.shape[-1]) + own.conj().mT @ np.linalg.solve(covariance, own))
    return 1 / np.einsum("...ii->...i", error).real - 1


def exact_sinr(drop, coefficients, threads, noise_power, streams, interference="all"):
    """(draw, user, stream) for coefficients (draw, user, station, path), from the drop's files."""

    def channel(user, station):
        return np.tensordot(coefficients[:, user, station], drop.slices(user, station), 1)

    def one_user(user):
        def receive(station, v):
            link = drop.link(user, station)
            if "channel" in link:
                return channel(user, station) @ v
            weights = coefficients[:, user, station].repeat(2, -1).T[..., None]
            sent = np.tensordot(link["right"].reshape(-1, v.shape[1]), v, (1, 1)) * weights
            return np.tensordot(np.hstack(link["left"]), sent, 1).swapaxes(0, 1)

        return _sinr(receive, precoders, drop.serving, user, noise_power, interference)

    users = range(drop.shape[0])
    precoders = list(threads.map(lambda u: _precoders(channel(u, drop.serving[u]), streams), users))
    return np.stack(list(threads.map(one_user, users)), 1)


class DenseBaseline:
    """Every tensor in memory as complex64, read once for each instant by every core."""

    def __init__(self, drop, threads):
        users, stations, rx, tx, paths = drop.shape
        self.drop, self.threads = drop, threads
        self.tensors = np.empty((users, stations, paths, rx, tx), np.complex64)
        self.delays = np.array([drop.link(*pair)["delays"] for pair in drop.pairs])
        list(
            threads.map(lambda pair: np.copyto(self.tensors[pair], drop.slices(*pair)), drop.pairs)
        )

    def channels(self, frequency):
        links, (rx, tx) = len(self.delays), self.tensors.shape[-2:]
        weights = np.exp(-2j * np.pi * frequency * self.delays).astype(np.complex64)[:, None]
        flat = self.tensors.reshape(links, -1, rx * tx)
        h = np.empty((links, 1, rx * tx), np.complex64)
        parts = zip(*(np.array_split(x, THREADS) for x in (weights, flat, h)), strict=True)
        list(self.threads.map(lambda part: np.matmul(*part), parts))
        return h.reshape(*self.tensors.shape[:2], rx, tx)

    def sinr(self, frequency, noise_power, streams, interference="all"):
        h, serving = self.channels(frequency), self.drop.serving
        precoders = _precoders(h[np.arange(len(serving)), serving], streams)

        def one_user(user):
            return _sinr(
                lambda k, v: h[user, k] @ v, precoders, serving, user, noise_power, interference
            )

        return np.stack([one_user(user) for user in range(len(serving))])


class DenseSlot:
    """A slot with one user of each cell on each block, under `rzf` at 1 W a stream.

    Every tensor is in memory as complex64, without its empty paths. One GEMM forms a link on the
    blocks that its user is sent, and the precoders are applied while it is still in the cache.
    """

    def __init__(self, drop, threads):
        self.threads, self.serving = threads, drop.serving
        _, self.stations, self.rx, self.tx, _ = drop.shape
        self.tensors, self.delays = {}, {}
        for pair in drop.pairs:
            tensor = drop.slices(*pair).reshape(-1, self.rx * self.tx)  # (path, rx x tx)
            live = tensor.any(1)
            self.tensors[pair] = np.ascontiguousarray(tensor[live], np.complex64)
            self.delays[pair] = drop.link(*pair)["delays"][live]

    def channel(self, user, station, frequencies):
        """(frequency, rx, tx)"""
        turns = np.outer(frequencies, self.delays[user, station])
        phases = (-2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        weights = np.cos(phases) + 1j * np.sin(phases)
        return (weights @ self.tensors[user, station]).reshape(-1, self.rx, self.tx)

    def precoders(self, user, frequencies, noise_power, streams):
        """(frequency, stream, tx): G^H (G G^H + noise I)^-1 for G = U^H H, columns of norm 1."""
        h = self.channel(user, self.serving[user], frequencies)
        rows = np.linalg.eigh(h @ h.conj().mT)[1][..., ::-1][..., :streams].conj().mT @ h
        gram = rows @ rows.conj().mT + noise_power * np.eye(streams, dtype=np.float32)
        beams = np.linalg.inv(gram) @ rows
        return (beams / np.linalg.norm(beams, axis=-1, keepdims=True)).conj()

    def received(self, user, frequencies, precoders):
        """(frequency, rx, station, stream), from `precoders` (station, frequency, stream, tx)."""
        heard = [  # a GEMV for each stream is faster than so narrow a GEMM
            (self.channel(user, station, frequencies)[:, None] @ beams[..., None])[..., 0].mT
            for station, beams in enumerate(precoders)
        ]
        return np.stack(heard, 2, dtype=complex)

    def sinr(self, frequencies, blocks, noise_power, streams):
        """(frequency, user, stream). `blocks` has each user's slice of the frequencies."""
        precoders = np.zeros((self.stations, len(frequencies), streams, self.tx), np.complex64)
        sinr = np.zeros((len(frequencies), len(blocks), streams))

        def send(user, own):
            beams = self.precoders(user, frequencies[own], noise_power, streams)
            precoders[self.serving[user], own] = beams

        def receive(user, own):
            heard = self.received(user, frequencies[own], precoders[:, own])
            signal = heard[:, :, self.serving[user]].copy()
            heard[:, :, self.serving[user]] = 0
            sinr[own, user] = lmmse(signal, heard.reshape(len(heard), self.rx, -1), noise_power)

        for step in send, receive:
            list(self.threads.map(step, range(len(blocks)), blocks))
        return sinr
