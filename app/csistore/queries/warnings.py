"""The warnings of an answer, in the one order that all queries keep."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from csistore.channel import Network
from csistore.channel.averaging import REMEDIES, TOLERATED_ERROR
from csistore.channel.linalg import squared
from csistore.queries.instants import GivenInstants
from csistore.queries.queried import Queried
from csistore.queries.selection import Selection
from csistore.queries.units import instant_warnings
from csistore.sinr import Slot
from csistore.sinr.codebook import Codebook
from csistore.sinr.feedback import ReportRequest
from csistore.tucker.validation.query_warnings import channel_warnings, sinr_warnings

_LARGEST_FIGURE = 1.0  # averaging's error grows in proportion only well below this


def answer_warnings(
    queried: Queried,
    instants: Sequence[GivenInstants],
    *,
    of_powers: Iterable[str] = (),
    of_accuracy: Iterable[str] = (),
    is_sinr: bool = False,
) -> list[str]:
    """Those about units, then those about the answer's accuracy, and then the upload's.

    The upload's come last: if a header has no room for them, the data set's view still has them.

    Args:
        instants: All times and frequencies that the query names, those of its CSI included.
        of_powers: The query's own warnings about the units of its powers.
        of_accuracy: Its own warnings about how far off the answer may be.
        is_sinr: Whether the answer is SINR, which can be further off than the channels are.
    """
    found: list[str] = []
    for given in instants:
        found += instant_warnings(given, queried.stored.sampling, queried.max_doppler)
    averaged = _averaging_warnings(queried.stored, instants, is_sinr)
    return [*found, *of_powers, *averaged, *of_accuracy, *queried.upload_warnings]


def scope_warnings(queried: Queried, slot: Slot) -> list[str]:
    """A warning for each way in which the slot leaves what a compression promises."""
    if (accuracy := queried.accuracy) is None:
        return []
    serving = queried.stored.serving
    return sinr_warnings(accuracy.promise, slot, serving, accuracy.link_errors, accuracy.energies)


def report_warnings(queried: Queried, request: ReportRequest) -> list[str]:
    """`scope_warnings` for CSI reports, which try every precoder of every rank that they may have.

    That counts as one slot at the highest rank, with the strongest stream of any rank and of any
    station that the users receive.
    """
    if queried.accuracy is None:
        return []
    power = request.station_power[request.stations]  # (user,)
    if request.interference == "all":
        power = np.where(power > 0, request.station_power.max(), 0)
    by_stream = (power * _largest_stream_share(request))[:, None].repeat(request.ranks[-1], 1)
    instant, users, stations = request.grid.take(np.arange(1)), request.users, request.stations
    slot = Slot(instant, users, stations, by_stream[None], request.noise, precoder="codebook")
    return scope_warnings(queried, slot)


def _largest_stream_share(request: ReportRequest) -> float:
    """The most that the antennas send in one stream, for each watt of `station_power`."""
    if (port_map := request.port_map) is None:
        return 1 / request.ranks[0]
    gram = port_map.conj().T @ port_map
    gain = gram[0, 0].real
    if np.allclose(gram, gain * np.eye(len(gram)), atol=1e-6 * gain):
        return float(gain / request.ranks[0])  # it amplifies every precoder alike
    shares = []
    for codebook in (Codebook(request.panel, rank) for rank in request.ranks):
        every_pmi = np.indices(codebook.pmi_ranges).reshape(4, -1).T
        shares.append(squared(port_map @ codebook.precoders(every_pmi)).sum(1).max())
    return float(max(shares))


def link_error_warnings(queried: Queried, chosen: Selection) -> list[str]:
    """A warning if a compression keeps some of these links only as well as SINR needs."""
    if (accuracy := queried.accuracy) is None:
        return []
    return channel_warnings(accuracy.promise.request, accuracy.errors_of(*chosen))


def _averaging_warnings(
    network: Network, instants: Sequence[GivenInstants], is_sinr: bool
) -> Iterator[str]:
    """The error of delays and Dopplers that were averaged, at the farthest frequency and time."""
    averaging = network.averaging
    if not any(averaging):
        return
    frequencies = np.concatenate([given.frequencies or () for given in instants])
    times = np.concatenate([given.times or () for given in instants])
    hertz = float(np.abs(frequencies).max(initial=0))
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
