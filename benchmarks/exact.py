"""The exact SINR of a batch of trials, from a drop's own files and with NumPy alone.

A link is H = L diag(c) R, with a column of L and a row of R for each rank of each path. Only
serving channels are ever formed: interference goes through the factors. Products of path factors
are in complex64, as the files are, and all else is in complex128.
"""

from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.drops import Drop
from tests.support.data import CONDITIONS

Array = NDArray[Any]

NOISE, STREAMS = CONDITIONS["noise_power"], CONDITIONS["streams"]
SILENT = 1e-5  # a singular value below this share of the first carries no stream


@dataclass(frozen=True)
class Batch:
    """One SINR query, in which every time is a trial."""

    power: Array  # (trial, user, stream) in watts
    serving: Array  # (user,)
    counted: Array  # (user,): whose errors count
    fields: dict[str, Any] = field(default_factory=dict)  # the rest of the query, as it is sent

    def query(self) -> dict[str, Any]:
        slot = {"stream_power": self.power[:, None], "serving": self.serving}
        return {"noise_power": NOISE} | slot | self.fields

    @property
    def uplink(self) -> bool:
        return self.fields.get("direction") == "uplink"


class Link:
    def __init__(self, drop: Drop, user: int, station: int) -> None:
        self._pair, self._arrays = (user, station), drop.link(user, station)
        if "left" in self._arrays:
            left, right = self._arrays["left"], self._arrays["right"]
        else:
            right = np.ascontiguousarray(drop.slices(user, station), complex)
            left = np.tile(np.eye(right.shape[1], dtype=complex), (len(right), 1, 1))
        self._left = left.transpose(1, 0, 2).reshape(left.shape[1], -1)  # (rx, path x rank)
        self._right = right.reshape(-1, right.shape[2])  # (path x rank, tx)
        self._rank = left.shape[2]

    def weights(self, fields: dict[str, Any], trials: Array, csi: bool = False) -> Array:
        """The diagonal c, as (trial, path x rank); with `csi`, where the precoder was measured."""

        def where(name: str, default: list[float]) -> Array:
            actual = fields.get(name, default)
            return np.asarray(fields.get(f"csi_{name}", actual) if csi else actual, float)

        found = np.exp(-2j * np.pi * where("frequencies", [0]) * self._arrays["delays"])
        if "coefficients" in fields:
            found = found * fields["coefficients"][(trials, *self._pair)]
        else:
            turns = where("times", [0])[trials, None] * self._arrays["dopplers"]
            found = found * np.exp(2j * np.pi * turns)
        return np.asarray(found.astype(self._left.dtype).repeat(self._rank, 1))

    def channels(self, weights: Array) -> Array:
        """(trial, rx, tx)"""
        flat = (self._left * weights[:, None]).reshape(-1, len(self._right)) @ self._right
        return flat.reshape(len(weights), len(self._left), self._right.shape[1]).astype(complex)

    def carry(self, weights: Array, vectors: Array, uplink: bool) -> Array:
        """H v for each row v and its row of weights, or H^T v in the uplink."""
        first, last = (self._left, self._right) if uplink else (self._right.T, self._left.T)
        return np.asarray((vectors.astype(first.dtype) @ first * weights) @ last)


def exact_sinr(drop: Drop, batch: Batch, threads: Executor) -> Array:
    """(trial, user, stream); 0 for users who do not count."""
    users, _, rx, tx, _ = drop.shape
    cells = {k: np.flatnonzero(batch.serving == k) for k in np.unique(batch.serving).tolist()}
    sent = np.zeros((*batch.power.shape, rx if batch.uplink else tx), complex)
    found = np.zeros(batch.power.shape)

    def precode(cell: Array) -> None:
        sent[:, cell] = _precoders(drop, batch, cell) * np.sqrt(batch.power[:, cell, :, None])

    def listen(own: Array) -> None:
        """`own` are the users whose streams this receiver decodes."""
        trials = np.flatnonzero(batch.power[:, own].any((1, 2)))
        if batch.uplink:
            links = [(u, batch.serving[own[0]], np.array([u])) for u in range(users)]
        else:
            links = [(own[0], station, cell) for station, cell in cells.items()]
        on = batch.power[trials] > 0
        heard = np.zeros((*on.shape, tx if batch.uplink else rx), complex)
        for user, station, senders in links:
            trial, place, stream = np.nonzero(on[:, senders])
            if len(trial):
                link, whose = Link(drop, user, station), senders[place]
                weights = link.weights(batch.fields, trials)[trial]
                vectors = sent[trials[trial], whose, stream]
                heard[trial, whose, stream] = link.carry(weights, vectors, batch.uplink)
        mine = on & np.isin(np.arange(users), own)[:, None]
        for trial, vectors, wanted, others in zip(trials, heard, mine, on & ~mine, strict=True):
            found[trial][wanted] = _lmmse(vectors[wanted], vectors[others])

    list(threads.map(precode, cells.values()))
    list(threads.map(listen, cells.values() if batch.uplink else np.argwhere(batch.counted)))
    return found


def _precoders(drop: Drop, batch: Batch, cell: Array) -> Array:
    """Those of one cell, at norm 1, as (trial, user, stream, sending antenna)."""
    kind, power = batch.fields.get("precoder", "svd"), batch.power[:, cell]
    if kind == "codebook":
        return np.asarray(batch.fields["codebook"][batch.fields["codebook_index"][:, 0, cell]].mT)
    rows = np.zeros((*power.shape, drop.shape[2 if batch.uplink else 3]), complex)  # of G
    for place, user in enumerate(cell):
        if len(trials := np.flatnonzero(power[:, place].any(1))):
            link = Link(drop, user, batch.serving[user])
            h = link.channels(link.weights(batch.fields, trials, csi=True))
            if kind in ("svd", "rzf"):
                left = _left_singular_vectors(h)
                rows[trials, place] = left if batch.uplink else left.conj() @ h
            else:
                rows[trials, place] = h[:, :STREAMS]
    if kind.startswith("rzf"):
        for trial, on in enumerate(power > 0):
            if on.any():
                g, alpha = rows[trial][on], NOISE / power[trial][on].mean()
                solved = np.linalg.solve(g @ g.conj().T + alpha * np.eye(len(g)), g)
                rows[trial][on] = solved * g.any(1, keepdims=True)
    norms = np.linalg.norm(rows, axis=-1, keepdims=True)
    return np.asarray(rows.conj() / np.where(norms > 0, norms, 1))


def _left_singular_vectors(h: Array) -> Array:
    """(trial, stream, rx), and zero for a silent stream."""
    values, vectors = np.linalg.eigh(h @ h.conj().mT)
    values, vectors = values[:, ::-1][:, :STREAMS], vectors.mT[:, ::-1][:, :STREAMS]
    return np.asarray(vectors * (values > SILENT**2 * values[:, :1])[..., None])


def _lmmse(wanted: Array, others: Array) -> Array:
    """The SINR of each wanted stream, from what arrives of each as (stream, antenna)."""
    count, antennas = wanted.shape
    if count + len(others) <= antennas:
        every = np.concatenate([wanted, others])
        gram = every.conj() @ every.T / NOISE
    else:
        covariance = others.T @ others.conj() + NOISE * np.eye(antennas)
        gram = wanted.conj() @ np.linalg.solve(covariance, wanted.T)
    errors = np.linalg.inv(np.eye(len(gram)) + gram).diagonal().real[:count]
    return np.asarray((1 / errors - 1) * wanted.any(1))
