"""Warnings of answers that are off because delays or Dopplers were averaged over the antennas."""

from collections.abc import Iterator

import numpy as np

from csistore.api.schemas.queries import InstantFields, SinrQuery
from csistore.channel import Network
from csistore.channel.averaging import REMEDIES, TOLERATED_ERROR

_LARGEST_FIGURE = 1.0  # the error grows in proportion only well below this


def averaging_warnings(query: InstantFields, network: Network) -> Iterator[str]:
    """Judged at the query's farthest frequency and time, those of its CSI included."""
    averaging, is_sinr = network.averaging, isinstance(query, SinrQuery)
    if not any(averaging):
        return
    frequencies, times = list(query.frequencies or ()), list(query.times or ())
    if isinstance(query, SinrQuery):
        frequencies += query.csi_frequencies or ()
        times += query.csi_times or ()
    hertz = max(map(abs, frequencies), default=0.0)
    seconds = float(np.abs(network.sampling.time_offsets(times)).max(initial=0))
    if (error := averaging.error(hertz, seconds)) <= TOLERATED_ERROR:
        return
    places = {}
    if averaging.error(hertz=hertz):
        places["delays"] = f"{hertz / 1e6:.4g} MHz from the carrier"
    if averaging.error(seconds=seconds):
        places["dopplers"] = f"{seconds:.4g} s from a stored snapshot"
    figure = f"about {100 * error:.3g}%" if error < _LARGEST_FIGURE else "up to 100% or more"
    yield (
        f"The uploaded {' and '.join(places)} differ between antenna pairs, and were averaged. At "
        f"{' and '.join(places.values())}, that puts the channel of the data set's worst link off "
        f"by {figure}{', and SINR can be further off' if is_sinr else ''}. "
        + " ".join(REMEDIES[part] for part in places)
    )
