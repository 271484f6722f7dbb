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


def slot_sinr(
    h,
    serving,
    noise_power,
    stream_power,
    users=None,
    csi=None,
    precoder="svd",
    regularization=None,
    codebook=None,
    codebook_index=None,
    direction="downlink",
    interference="all",
):
    """One instant: h and csi are (user, station, rx, tx), and stream_power is (user, stream)."""
    users = list(range(len(serving))) if users is None else list(users)
    uplink, csi = direction == "uplink", h if csi is None else csi
    noises = np.broadcast_to(noise_power, h.shape[1] if uplink else len(users))
    noise = {u: noises[serving[u] if uplink else i] for i, u in enumerate(users)}
    power = {
        (u, r): p
        for u, row in zip(users, stream_power, strict=True)
        for r, p in enumerate(row)
        if p
    }
    if uplink:
        h, csi = h.swapaxes(2, 3), csi.swapaxes(2, 3)

    def row_of_g(u, r):
        own = csi[u, serving[u]]
        if precoder in ("rzf_antennas", "conjugate"):
            return own[r]
        left, values, _ = np.linalg.svd(own, full_matrices=False)
        return left[:, r].conj() @ own * (values[r] > 1e-5 * values[0])

    def cell_precoders(streams):
        if precoder == "codebook":
            return [codebook[codebook_index[users.index(u)], :, r] for u, r in streams]
        g = np.array([row_of_g(*stream) for stream in streams])
        w = g.conj().T
        if precoder.startswith("rzf"):
            alpha = regularization
            if alpha is None:
                alpha = np.mean([noise[u] for u, _ in streams]) / np.mean(
                    [power[s] for s in streams]
                )
            w = w @ np.linalg.inv(g @ w + alpha * np.eye(len(g))) if alpha else np.linalg.pinv(g)
            w = w * g.any(1)
        return [x / (np.linalg.norm(x) or 1) for x in w.T]

    groups, first, beams = {}, {}, {}
    for u, r in power:
        groups.setdefault(u if interference == "none" else serving[u], []).append((u, r))
        first.setdefault(serving[u], u)
    for streams in groups.values():
        beams |= dict(zip(streams, cell_precoders(streams), strict=True))

    def heard(u, v):
        if interference == "first_user":
            return v == u or (serving[v] != serving[u] and v == first[serving[v]])
        return v == u or interference == "all"

    result = np.zeros(np.shape(stream_power))
    for u in {u for u, _ in power}:
        arriving = {
            (v, r): p**0.5 * (h[v, serving[u]] if uplink else h[u, serving[v]]) @ beams[v, r]
            for (v, r), p in power.items()
            if heard(u, v)
        }
        for r in (r for v, r in power if v == u):
            own = arriving[u, r]
            others = np.array([0 * own, *(y for key, y in arriving.items() if key != (u, r))])
            covariance = others.T @ others.conj() + noise[u] * np.eye(len(own))
            result[users.index(u), r] = (own.conj() @ np.linalg.solve(covariance, own)).real
    return result


def path_channels(arrays, times, frequencies):
    c = coefficients(arrays["delays"], arrays.get("dopplers", 0), times, frequencies)
    return channels(arrays["channels"], c)


def query_sinr(
    arrays,
    serving,
    times=(0,),
    frequencies=(0,),
    csi_times=None,
    csi_frequencies=None,
    stream_power=1.0,
    streams=None,
    codebook_index=0,
    at=path_channels,
    **fields,
):
    """(time, frequency, user, stream) for the fields of a query, on channels, delays, dopplers."""
    grid = len(times), len(frequencies), len(fields.get("users", serving))
    streams = streams or (np.shape(stream_power)[3:] or [1])[0]
    power = np.broadcast_to(stream_power, (*grid, streams))
    index = np.broadcast_to(codebook_index, grid)

    h = at(arrays, times, frequencies)
    csi = at(
        arrays,
        np.broadcast_to(times if csi_times is None else csi_times, grid[0]),
        np.broadcast_to(frequencies if csi_frequencies is None else csi_frequencies, grid[1]),
    )
    found = [
        slot_sinr(
            h[i], serving, stream_power=power[i], csi=csi[i], codebook_index=index[i], **fields
        )
        for i in np.ndindex(grid[:2])
    ]
    return np.reshape(found, power.shape)


def effective_sinr(sinr, sent, beta):
    """(time, user)"""
    result = np.zeros((sinr.shape[0], sinr.shape[2]))
    for t, u in np.ndindex(result.shape):
        if (values := sinr[t, :, u][sent[t, :, u]]).size:
            b = np.broadcast_to(beta, result.shape[1])[u]
            result[t, u] = -b * (np.logaddexp.reduce(-values / b) - np.log(values.size))
    return result
