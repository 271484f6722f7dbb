"""The error of keeping one delay and one Doppler for each path, where antenna pairs have their own.

An entry x of a link whose delay is d from its path's mean is off by |x| |1 - exp(2 pi j f d)| at
the offset f, which is at most |x| 2 pi |f d|. Over the phases of the paths, the channel's relative
Frobenius error is therefore at most 2 pi |f| times the root mean square of d, weighted by |x|^2,
and close to that while it is small. Dopplers act likewise over time.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from csistore.channel.linalg import Array, squared

TOLERATED_ERROR = 1e-3

# What a data set is judged by before any query has named its frequencies and times.
USUAL_OFFSET = 200e6  # hertz: the edge of a 400 MHz carrier
USUAL_DURATION = 1.0  # seconds


class Averaging(NamedTuple):
    """How far antenna pairs' own values lie from their paths' means, as in `rms_deviation`.

    For several links or snapshots, each figure is that of the worst.
    """

    delays: float = 0.0  # seconds
    dopplers: float = 0.0  # hertz

    @classmethod
    def worst(cls, parts: Iterable["Averaging"]) -> "Averaging":
        """The largest of each figure, or 0 if there are no parts."""
        return cls(*(max(figures) for figures in zip(cls(), *parts, strict=True)))

    def error(self, hertz: float = 0.0, seconds: float = 0.0) -> float:
        """A channel's relative error so far from the carrier, and from a stored snapshot."""
        return 2 * np.pi * (self.delays * abs(hertz) + self.dopplers * abs(seconds))

    def warnings(self) -> list[str]:
        """For whoever has the means, and may use them at any frequency and time."""
        found = []
        if self.error(hertz=USUAL_OFFSET) > TOLERATED_ERROR:
            reach = TOLERATED_ERROR / self.error(hertz=1e6)
            found.append(
                "Each path's delay was averaged over the antenna pairs. Channels are exact at "
                f"frequency 0, and the worst link is off by {TOLERATED_ERROR:.1%} at {reach:.3g} "
                f"MHz from it, and in proportion further out. {REMEDIES['delays']}"
            )
        if self.error(seconds=USUAL_DURATION) > TOLERATED_ERROR:
            reach = TOLERATED_ERROR / self.error(seconds=1e-3)
            found.append(
                "Each path's Doppler was averaged over the antenna pairs. Channels are exact at a "
                f"stored snapshot, and the worst link is off by {TOLERATED_ERROR:.1%} at "
                f"{reach:.3g} ms from it, and in proportion further out. {REMEDIES['dopplers']}"
            )
        return found


REMEDIES = {
    "delays": "Upload with the parameter frequencies for the exact response at those offsets.",
    "dopplers": "Upload a snapshot for each time, for exact channels at those times.",
}


def rms_deviation(gains: Array, deviations: Array) -> Array:
    """sqrt(sum |x|^2 d^2 / sum |x|^2) over a link's entries x, in the snapshot where it is largest.

    Args:
        gains: (..., rx, tx, path, snapshot), where the first axes count links.
        deviations: Likewise, but with length 1 along the axes over which they are shared. They may
            be anything where the gain is 0, and NaN counts as no deviation.

    Returns:
        float64 (...), in the unit of `deviations`.
    """
    largest, deviations = np.zeros(gains.shape[:-4]), np.broadcast_to(deviations, gains.shape)
    entries = -3, -2, -1
    for snapshot in range(gains.shape[-1]):
        power, own = squared(gains[..., snapshot].astype(complex)), deviations[..., snapshot]
        weighted = power * np.where((power > 0) & ~np.isnan(own), own, 0) ** 2
        total = power.sum(entries)
        largest = np.maximum(largest, weighted.sum(entries) / np.where(total > 0, total, 1))
    return np.asarray(np.sqrt(largest))
