"""Serving links whose channel has fewer singular values than the user has streams.

The spare streams of such a link send nothing. Rounding would give each a singular value, however
small, and with it a precoder at full power. No derivative shows that, so these links are found
here, and are stored unrounded.
"""

from collections.abc import Sequence

import numpy as np

from csistore.channel import Network, Runner
from csistore.channel.linalg import Array
from csistore.sinr import Conditions, Slot
from csistore.sinr.engine import transmit
from csistore.sinr.partition import over_cells, slot_groups
from csistore.sinr.slot import Precoder
from csistore.sinr.streams import StreamIndex
from csistore.tucker.validation.draws import InstantSampler, instant_kinds
from csistore.tucker.validation.geometry import Geometry
from csistore.tucker.validation.trials import neighbours
from csistore.tucker.validation.uses import Use

_MOST_SAMPLES = 8  # of a sampled network that are tried


def mark_rank_deficient(streams: StreamIndex, precoders: Array, out: Array) -> None:
    """Set in `out`, bool (user, station), the links on which only some streams have a precoder."""
    has_precoder = np.take(precoders.any(1), streams.numbers)  # (instant, connection, stream)
    lacks_precoder = streams.slot.sent & ~has_precoder
    connections = (lacks_precoder.any(2) & has_precoder.any(2)).any(0)
    out[streams.slot.users[connections], streams.slot.stations[connections]] = True


def rank_deficient_links(
    source: Network, geometry: Geometry, conditions: Conditions, uses: Sequence[Use], runner: Runner
) -> Array:
    """bool (user, station), among all links that serve in these uses.

    This is for users whom the sensitivity analysis does not see. It forms precoders alone.
    """
    found, users = np.zeros(source.shape[:2], bool), np.arange(source.shape.users)
    if conditions.streams == 1:
        return found
    roles: list[tuple[Array, Precoder]] = [(source.serving, "svd")]
    if "multi_user" in uses:  # an antenna may get nothing
        roles.append((source.serving, "conjugate"))
    if "handover" in uses:
        roles += [(stations, "svd") for stations in neighbours(source.energies, source.serving).T]
    slots, rng = [], np.random.default_rng(0)
    for kind in instant_kinds(source, geometry):
        sampler = InstantSampler(source, geometry, kind, rng)
        instants = sampler.fresh(min(source.sampling.channels, _MOST_SAMPLES))
        power = np.broadcast_to(1.0, (len(instants), len(users), conditions.streams))
        noise = np.ones(len(users))
        slots += [Slot(instants, users, stations, power, noise, x) for stations, x in roles]
    for group in slot_groups(source, slots, runner):
        for streams, sent in zip(group.indexes, over_cells(transmit, group, runner), strict=True):
            mark_rank_deficient(streams, sent.precoders, out=found)
    return found
