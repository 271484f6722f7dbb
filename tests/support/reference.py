"""The paper's formulas, transcribed literally in float64. Nothing here uses csistore."""

import numpy as np


def coefficients(delays, dopplers, times, frequencies):
    """(time, frequency, user, station, path)"""
    t = np.reshape(times, (-1, 1, 1, 1, 1))
    f = np.reshape(frequencies, (1, -1, 1, 1, 1))
    return np.exp(2j * np.pi * (np.asarray(dopplers, float) * t - f * np.asarray(delays, float)))


def random_coefficients(shape, draws, seed):
    """(draw, user, station, path), drawn as a report's `sinr_error` says."""
    users, stations, *_, paths = shape
    turns = [
        [np.random.default_rng([seed, u, k]).random((draws, paths)) for k in range(stations)]
        for u in range(users)
    ]
    return np.exp(2j * np.pi * np.moveaxis(turns, 2, 0))


def channels(tensors, coefficients):
    return np.einsum("ukmnp,...ukp->...ukmn", tensors.astype(complex), coefficients, optimize=True)


def sinr(h, serving, noise_power, streams=1, stream_power=1.0, interference="all", users=None):
    """(..., user, stream) from channel matrices (..., user, station, rx, tx)."""
    users = list(range(len(serving))) if users is None else list(users)
    precoder, first = {}, {}
    for u in users:
        _, values, vh = np.linalg.svd(h[..., u, serving[u], :, :], full_matrices=False)
        sends = values[..., None, :streams] > 1e-5 * values[..., None, :1]
        precoder[u] = np.sqrt(stream_power) * vh[..., :streams, :].conj().mT * sends
        first.setdefault(serving[u], u)
    result = []
    for u in users:
        heard = users
        if interference == "first_user":
            heard = [u, *(v for k, v in first.items() if k != serving[u])]
        received = [h[..., u, serving[v], :, :] @ precoder[v] for v in heard]
        q = sum(y @ y.conj().mT for y in received) + noise_power * np.eye(h.shape[-2])
        own = h[..., u, serving[u], :, :] @ precoder[u]
        w = np.linalg.inv(q) @ own
        signal = np.abs((w.conj() * own).sum(-2)) ** 2
        total = (w.conj() * (q @ w)).sum(-2).real
        result.append(
            np.divide(signal, total - signal, out=np.zeros_like(signal), where=signal > 0)
        )
    return np.stack(result, -2)


def sinr_error(exact, approximate):
    live = exact > 0
    return np.mean(np.abs(exact[live] - approximate[live]) / exact[live])


def link_errors(tensors, approximate):
    """(user, station)"""
    norms, errors = (
        np.sqrt((np.abs(x) ** 2).sum((2, 3, 4)))
        for x in (tensors.astype(complex), tensors.astype(complex) - approximate)
    )
    return np.divide(errors, norms, out=np.zeros_like(norms), where=norms > 0)
