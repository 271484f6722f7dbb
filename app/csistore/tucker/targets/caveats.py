"""Telling a caller when a query goes beyond what a compression was checked for."""

import numpy as np

from csistore.channel import Schedule
from csistore.channel.linalg import Array
from csistore.tucker.request import Request

_SAME_NOISE = 0.99  # noise that was rounded differently, or given in dBm, is the same noise


def sinr_warnings(request: Request, serving: Array, schedule: Schedule) -> list[str]:
    """One sentence for each way in which the query differs from the measured conditions."""
    if (checked := request.conditions) is None:
        return []
    asked, users = schedule.conditions, schedule.users
    verified = []
    if asked.noise < _SAME_NOISE * checked.noise:
        verified.append(f"noise_power / stream_power of {checked.noise:.3g}, not {asked.noise:.3g}")
    # Fewer streams leave less interference to hide errors, so they count as well as more.
    if asked.streams != checked.streams:
        verified.append(f"{checked.streams} streams, not {asked.streams}")
    if asked.interference != checked.interference:
        verified.append(f"interference '{checked.interference}', not '{asked.interference}'")
    if len(users) < len(serving):
        verified.append(f"a schedule of all {len(serving)} users, not of {len(users)}")
    elif any(heard.min() != schedule.cells[k].min() for k, heard in schedule.interferers.items()):
        verified.append("a schedule with other users first in their cells")
    warnings = [f"The SINR error was verified for {x}: here it may be larger." for x in verified]
    if moved := int((schedule.serving[users] != serving[users]).sum()):
        warnings.append(
            f"serving moves {moved} user(s) from the stations of the verified SINR error, "
            "so it may be far larger. Compress with max_link_error for other serving maps."
        )
    return warnings


def channel_warnings(request: Request, errors: Array) -> list[str]:
    """`errors` are those of the links that were asked for."""
    if (
        request.max_sinr_error
        and not request.max_link_error
        and np.any(errors > request.max_sinr_error)
    ):
        return [
            f"This compression keeps only what SINR needs, and these links have relative errors of "
            f"up to {errors.max():.2g}. Compress with max_link_error for accurate channels."
        ]
    return []
