"""Warnings of values in a request that can be answered, but are probably in another unit."""

from collections.abc import Iterator, Sequence

import numpy as np

from csistore.channel import Sampling
from csistore.queries.conditions import ConditionFields, NoiseFields
from csistore.queries.instants import GivenInstants
from csistore.wording import in_full

_LOWEST_CARRIER = 4e8  # hertz; offsets that all lie above it are carriers
_WIDEST_BAND = 2e9  # hertz, of a 5G NR carrier
_WATT_LIKE_DBM = 0.01  # nobody means a level between 0 dBm and this
_CLARKE_COHERENCE = 0.423  # the coherence time, in periods of the largest Doppler
_COHERENCE_TIMES = 1000  # by then the fastest user has moved some 400 wavelengths
_ORDINARY_RUN = 1.0  # seconds: a thousand slots or more, at any speed


def instant_warnings(given: GivenInstants, sampling: Sampling, max_doppler: float) -> Iterator[str]:
    """Of frequencies that look like carriers, and of times that the stored paths cannot last.

    `max_doppler` is the network's largest in hertz, or 0 if none is known.
    """
    if not sampling.is_response:  # which answers only at its own samples
        yield from _carrier(f"{given.prefix}frequencies", given.frequencies)
        yield from _late(f"{given.prefix}times", given.times, max_doppler, sampling)


def power_warnings(
    conditions: ConditionFields | NoiseFields, power: str = "stream_power"
) -> Iterator[str]:
    """Of levels in dBm that look like watts. `power` names the field of the transmit power."""
    for name in "noise_power", power:
        if (given := getattr(conditions, f"{name}_dbm")) is None:
            continue
        levels = np.asarray(given)
        levels = levels[np.isfinite(levels)]  # the others are streams that are off
        if levels.size and 0 < (level := levels.max()) < _WATT_LIKE_DBM and levels.min() >= 0:
            yield (
                f"{name}_dbm holds {level:g}, which is 1 mW but looks like a power in watts. "
                f"Give watts as {name}."
            )


def _carrier(name: str, hertz: Sequence[float] | None) -> Iterator[str]:
    if hertz and (min(hertz) > _LOWEST_CARRIER or max(map(abs, hertz)) > _WIDEST_BAND):
        yield (
            f"{name} holds {max(hertz, key=abs):g} Hz, which looks like a carrier. It was taken as "
            "an offset from the carrier: subtract the carrier, so that 0 stands for it."
        )


def _late(
    name: str, seconds: Sequence[float] | None, max_doppler: float, sampling: Sampling
) -> Iterator[str]:
    if not (seconds and max_doppler):
        return
    distances, coherence = np.abs(sampling.time_offsets(seconds)), _CLARKE_COHERENCE / max_doppler
    if distances.max() <= max(_ORDINARY_RUN, _COHERENCE_TIMES * coherence):
        return
    stored = np.zeros(1) if sampling.times is None else sampling.times
    asked, first, last = in_full(seconds[int(distances.argmax())], stored[0], stored[-1])
    latest, origin = f"{asked} s", "from the stored channel"
    if sampling.is_series:
        latest += f", which is {distances.max():g} s from the nearest snapshot"
        origin = f"as the snapshots have them, from {first} to {last}"
    yield (
        f"{name} holds {latest}, far past the channel's coherence time of {coherence:.2g} "
        f"s (Dopplers reach {max_doppler:.5g} Hz). Real paths would have changed by then, but "
        f"the stored ones only turn in phase. Give {name} in seconds {origin}."
    )
