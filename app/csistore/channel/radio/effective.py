"""One SINR for a user's whole allocation, by exponential mapping (EESM)."""

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.linalg import Array
from csistore.channel.radio import checks


def effective_sinr(sinr: Array, sent: Array, beta: ArrayLike) -> Array:
    """-beta ln mean exp(-SINR / beta), over the frequencies and streams that are `sent`.

    `sinr` and `sent` are (time, frequency, user, stream), and `beta` is a number or (user,). The
    result is (time, user), and 0 where nothing is sent. It is taken from the weakest stream
    upwards, so that nothing underflows:

    >>> flat = np.full((1, 3, 1, 1), 1e6)
    >>> effective_sinr(flat, flat > 0, beta=1.5).tolist()
    [[1000000.0]]
    """
    betas, over = checks.eesm_beta(beta, sinr.shape[2])[:, None], (1, 3)
    count = sent.sum(over, keepdims=True)
    weakest = np.where(count, sinr.min(over, keepdims=True, where=sent, initial=np.inf), 0)
    with np.errstate(over="ignore"):
        terms = np.expm1(np.where(sent, weakest - sinr, 0) / betas)
    mean = terms.sum(over, keepdims=True) / np.maximum(count, 1)
    return np.asarray(weakest - betas * np.log1p(mean))[:, 0, :, 0]
