"""One SINR for a user's whole allocation, by exponential mapping (EESM)."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.linalg import Array
from csistore.channel.network import Network
from csistore.channel.runner import Runner
from csistore.sinr import checks
from csistore.sinr.engine import slot_sinr
from csistore.sinr.slot import Precoder, Slot

# An RZF precoder is zero exactly where that of the simpler precoder here is.
_UNMIXED: dict[Precoder, Precoder] = {"rzf": "svd", "rzf_antennas": "conjugate"}


def effective_sinr(
    sinr: Array, sent: Array, beta: ArrayLike, *, count_zeros: bool = False
) -> Array:
    """-beta ln mean exp(-SINR / beta), over the frequencies and streams that are `sent`.

    `sinr` and `sent` are (time, frequency, user, stream), and `beta` is a number or (user,). The
    result is (time, user), and 0 where nothing is sent. It is taken from the weakest stream
    upwards, so that nothing underflows:

    >>> flat = np.full((1, 3, 1, 1), 1e6)
    >>> effective_sinr(flat, flat > 0, beta=1.5).tolist()
    [[1000000.0]]

    A stream that has power but a precoder of zero sends nothing, and its SINR is exactly 0. So
    such an SINR is left out, while any other counts, however small:

    >>> rank_one = np.array([[[[200.0, 0.0]]]])
    >>> effective_sinr(rank_one, np.full(rank_one.shape, True), beta=5).tolist()
    [[200.0]]

    With a codebook or stale CSI, a stream can also be sent and have an SINR of exactly 0. To
    count it, take `sent` from `transmitted_streams` and set `count_zeros`.
    """
    betas, over = checks.eesm_beta(beta, sinr.shape[2])[:, None], (1, 3)
    if not count_zeros:
        sent = np.logical_and(sent, sinr != 0)
    count = sent.sum(over, keepdims=True)
    weakest = np.where(count, sinr.min(over, keepdims=True, where=sent, initial=np.inf), 0)
    with np.errstate(over="ignore"):
        terms = np.expm1(np.where(sent, weakest - sinr, 0) / betas)
    mean = terms.sum(over, keepdims=True) / np.maximum(count, 1)
    return np.asarray(weakest - betas * np.log1p(mean))[:, 0, :, 0]


def transmitted_streams(
    network: Network, slot: Slot, sinr: Array, runner: Runner | None = None
) -> Array:
    """The streams that have power and a precoder that is not zero, whether or not they arrive.

    `sinr` is the slot's. It and the result are (instant, user, stream).
    """
    if slot.codebook is not None and slot.codebook_index is not None:
        has_weights = np.asarray(slot.codebook.any(1))  # (entry, stream)
        return np.asarray(slot.sent & has_weights[slot.codebook_index])
    # A precoder that is not zero reaches its user over the channel that it was made from.
    arrived = np.asarray(sinr > 0)
    if slot.csi is None or not (in_doubt := slot.sent & ~arrived).any():
        return arrived
    as_measured = replace(
        slot,
        instants=slot.csi,
        csi=None,
        power=np.where(in_doubt, slot.power, 0),
        precoder=_UNMIXED.get(slot.precoder, slot.precoder),
        regularization=None,
        interference="none",
    )
    return np.asarray(arrived | (slot_sinr(network, as_measured, runner) > 0))
