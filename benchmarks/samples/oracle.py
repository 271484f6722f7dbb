"""The exact downlink SINR on stored samples, with NumPy alone."""

import numpy as np

from benchmarks.exact import NOISE, SILENT, STREAMS, Array, Batch
from benchmarks.samples.drops import Channels


def exact_sinr(channels: Channels, batch: Batch) -> Array:
    """(trial, user, stream). Channels and their products are complex64, and solves complex128."""
    cells = {k: np.flatnonzero(batch.serving == k) for k in np.unique(batch.serving).tolist()}
    sent = {k: _sent(channels, batch, k, cell) for k, cell in cells.items()}
    found, on = np.zeros(batch.power.shape), batch.power.any(2)
    for user in np.flatnonzero(on.any(0)).tolist():
        trials, heard = np.flatnonzero(on[:, user]), {}
        for k in cells:
            h = channels.at(user, k, batch.fields["samples"][trials], batch.fields["frequency"])
            heard[k] = (h @ sent[k][trials]).astype(complex)  # (trial, rx, stream of the cell)
        own = heard.pop(home := batch.serving[user])
        mine = (cells[home] == user).repeat(STREAMS)
        wanted, others = own[..., mine], np.concatenate([own[..., ~mine], *heard.values()], 2)
        covariance = others @ others.conj().mT + NOISE * np.eye(own.shape[1])
        gram = wanted.conj().mT @ np.linalg.solve(covariance, wanted)
        errors = np.linalg.inv(np.eye(STREAMS) + gram).diagonal(0, 1, 2).real
        found[trials, user] = (1 / errors - 1) * wanted.any(1)
    return found


def _sent(channels: Channels, batch: Batch, station: int, cell: Array) -> Array:
    """A station's precoders at their powers, as (trial, tx, stream of the cell)."""
    kind, fields = batch.fields.get("precoder", "svd"), batch.fields
    measured = fields.get("csi_samples", fields["samples"]), fields["frequency"]
    h = np.stack([channels.at(u, station, *measured) for u in cell.tolist()], 1).astype(complex)
    if kind in ("svd", "rzf"):
        values, vectors = (x[..., ::-1][..., :STREAMS] for x in np.linalg.eigh(h @ h.conj().mT))
        h = vectors.conj().mT @ h * (values > SILENT**2 * values[..., :1])[..., None]
    power = batch.power[:, cell].reshape(len(h), -1, 1)
    g = h[:, :, :STREAMS].reshape(*power.shape[:2], -1) * (power > 0)
    if kind.startswith("rzf"):
        watts = power.sum(1, keepdims=True) / (power > 0).sum(1, keepdims=True).clip(1)
        alpha = NOISE / np.where(watts > 0, watts, 1) * np.eye(g.shape[1])
        g = np.linalg.solve(g @ g.conj().mT + alpha, g) * g.any(2, keepdims=True)
    norms = np.linalg.norm(g, axis=2, keepdims=True)
    return np.asarray((g.conj() * np.sqrt(power) / np.where(norms > 0, norms, 1)).mT, np.complex64)
