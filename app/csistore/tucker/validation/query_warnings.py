"""Telling a caller when a query goes beyond what a compression promises, and how bad that is."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from csistore.channel.linalg import Array, decibels
from csistore.sinr import Conditions, Slot
from csistore.tucker.request import Request
from csistore.tucker.validation.trials import neighbours
from csistore.tucker.validation.uses import USES, Use, narrowest_scope
from csistore.wording import counted

_SAME_NOISE = 0.99  # noise that was rounded differently, or given in dBm, is the same noise
_LIGHT_LOAD = 0.5  # the share of the cells that are on, at most
_COARSE_LINK = 0.33  # a relative error that can take 0.5 dB off a link's gain


@dataclass(frozen=True)
class Promise:
    """What a compression was asked to be, and the figures of each use that was measured."""

    request: Request
    uses: Mapping[str, Mapping[str, Any]] | None

    @classmethod
    def of(cls, request: Mapping[str, Any], report: Mapping[str, Any]) -> "Promise":
        """From their JSON forms. A report that predates scopes has measured only full load."""
        uses = report.get("uses")
        if not uses and (error := report.get("sinr_error")):
            uses = {"full_load": error | {"streams": error["draws"]}}
        return cls(Request.from_fields(request), uses)

    @property
    def worst_mean(self) -> float | None:
        """The largest mean error among the uses of the scope."""
        return max((x["mean"] for x in map(self.figures, self.request.uses) if x), default=None)

    def figures(self, use: Use) -> Mapping[str, Any] | None:
        """The report's figures of this use, or None if no stream of it was compared."""
        found = (self.uses or {}).get(use)
        return found if found and found["streams"] else None

    def measured(self, use: Use) -> str:
        """The end of a sentence that begins "its error"."""
        if not (found := self.figures(use)):
            return "was not measured, and other schedules can be off by tens of dB"
        worst = "infinite" if found["max_db"] is None else f"{found['max_db']:.2f} dB"
        return f"was {found['mean']:.1%} on average and {worst} at worst"


def sinr_warnings(
    promise: Promise, slot: Slot, serving: Array, link_errors: Array, energies: Callable[[], Array]
) -> list[str]:
    """A warning for each way in which the slot leaves the promise.

    Args:
        serving: (user,): the stored serving map.
        link_errors: (user, station): relative errors, which are 1 where a link was dropped.
        energies: Gives the links' energies as (user, station). It is called only for a handover.
    """
    on = slot.on
    if not (active := np.flatnonzero(on.any(0))).size:
        return []
    users, stations = slot.users[active], slot.stations[active]
    warnings = list(_over_dropped_links(users, stations, link_errors))
    if (checked := promise.request.conditions) is None:
        return warnings
    uses = _nearest_uses(slot, on, serving, checked)
    there = f"There it {promise.measured(uses[0])}; here" if promise.figures(uses[0]) else "Here"
    target = "" if promise.request.max_sinr_error else "max_sinr_error and "
    warnings += [
        f"The SINR error was verified for {difference}. {there} it may be larger. Compress with "
        "the conditions of this query."
        for difference in _other_conditions(slot, active, checked)
    ]
    warnings += [
        f"The SINR error was verified for the schedules of scope '{promise.request.scope}'. This "
        f"query is nearest to the use '{use}', whose error {promise.measured(use)}. Compress with "
        f"{target}scope '{narrowest_scope(use)}'."
        for use in uses
        if use not in promise.request.uses
    ]
    if "handover" in uses and "handover" in promise.request.uses:
        known = np.column_stack([serving, neighbours(energies(), serving)])[users]
        if (far := (known != stations[:, None]).all(1)).any():
            moved = counted(far.sum(), "user past its", "users past their")
            links = (
                "a link with a relative error of"
                if far.sum() == 1
                else "links with relative errors of up to"
            )
            warnings.append(
                f"serving moves {moved} third strongest station, over {links} "
                f"{link_errors[users, stations][far].max():.2g}. "
                "Compress with max_link_error for any serving map."
            )
    return warnings


def _over_dropped_links(users: Array, stations: Array, link_errors: Array) -> Iterator[str]:
    if (dropped := np.flatnonzero(link_errors[users, stations] >= 1)).size:
        served = counted(dropped.size, "user is served over a link", "users are served over links")
        have = "has" if dropped.size == 1 else "have"
        yield (
            f"{served} that this compression dropped, first user {users[dropped[0]]} at station "
            f"{stations[dropped[0]]}, and so {have} SINR 0. "
            "Compress with scope 'any' or with max_link_error."
        )


def _nearest_uses(slot: Slot, on: Array, serving: Array, checked: Conditions) -> list[Use]:
    """The uses that the slot draws on. `on` is (instant, connection)."""
    uses: list[Use] = []
    if slot.uplink:
        uses.append("uplink")
    if slot.precoder == "codebook":
        uses.append("codebook")
    if (on.any(0) & (slot.stations != serving[slot.users])).any():
        uses.append("handover")
    return uses or [_nearest_schedule(slot, on, serving, checked)]


def _nearest_schedule(slot: Slot, on: Array, serving: Array, checked: Conditions) -> Use:
    """The use of the scope `scheduled` that a downlink slot is most like."""
    if slot.precoder != "svd":
        return "multi_user"
    if _is_full_load(slot, serving, checked):
        return "full_load"
    by_cell = np.array([on[:, slot.stations == k].sum(1) for k in np.unique(slot.stations)])
    if slot.interference == "all" and by_cell.max() > 1:
        return "multi_user"
    cells = np.count_nonzero(by_cell, axis=0)
    few = cells[cells > 0].min() <= _LIGHT_LOAD * len(np.unique(serving))
    return "light_load" if few or slot.interference == "none" else "one_per_cell"


def _is_full_load(slot: Slot, serving: Array, checked: Conditions) -> bool:
    """Whether the slot is the full load of the `checked` conditions, at any equal power."""
    first_in_slot = slot.users[np.unique(slot.stations, return_index=True)[1]]  # of each cell
    first_in_network = np.unique(serving, return_index=True)[1]
    return bool(
        slot.power.shape[1:] == (len(serving), checked.streams)
        and slot.power.min() >= _SAME_NOISE * slot.power.max()
        and slot.csi is None
        and slot.interference == checked.interference
        and (slot.interference != "first_user" or (first_in_slot == first_in_network).all())
    )


def _other_conditions(slot: Slot, active: Array, checked: Conditions) -> Iterator[str]:
    """How the `active` connections go beyond the conditions, each as "checked, not asked"."""
    highest_power, streams = _highest_power_and_rank(slot)
    if (lowest_noise := slot.noise[active].min()) < _SAME_NOISE * checked.noise * highest_power:
        asked = lowest_noise / highest_power
        yield f"noise_power / stream_power of {checked.noise:.3g}, not {asked:.3g}"
    if streams > checked.streams:
        yield f"{counted(checked.streams, 'stream')}, not {streams}"


def _highest_power_and_rank(slot: Slot) -> tuple[float, int]:
    """The most watts that any stream radiates, and the most streams that any user is sent.

    This runs in every query, and NumPy reduces a short last axis slowly, so none is reduced.
    """
    streams = slot.power.shape[2]
    if slot.codebook is None or slot.codebook_index is None:
        # Stream r is on the r-th singular vector, whether or not the earlier ones are sent.
        rank = next(r for r in range(streams, 0, -1) if slot.sent[:, :, r - 1].any())
        return float(slot.power.max()), rank
    # A stream radiates its power times its column's squared norm. A column of zeros is no stream.
    columns, on = slot.codebook.astype(complex).mT, np.flatnonzero(slot.on)
    gains = np.vecdot(columns, columns).real  # (entry, stream)
    entries = slot.codebook_index.ravel()[on]
    power = slot.power.reshape(-1, streams).take(on, 0) * gains.take(entries, 0)  # (on, stream)
    ranks = (power > 0) @ np.ones(streams)
    return float(power.max()), int(ranks.max())


def channel_warnings(request: Request, errors: Array) -> list[str]:
    """For a query of channels, whose links have these relative `errors`."""
    if (
        request.max_sinr_error
        and not request.max_link_error
        and np.any(errors > request.max_sinr_error)
    ):
        links = "these links have relative errors of up to"
        if errors.size == 1:
            links = "this link has a relative error of"
        return [
            f"This compression keeps only what SINR needs, and {links} {errors.max():.2g}. "
            "Compress with max_link_error for accurate channels."
        ]
    return []


def gain_warnings(errors: Array) -> list[str]:
    """For a query of gains, whose links have these relative `errors`. Errors lose power."""
    if not (coarse := errors[errors > _COARSE_LINK]).size:
        return []
    losses = [f"{(coarse >= 1).sum()} dropped, with gain 0"] if coarse.max() >= 1 else []
    if (kept := coarse[coarse < 1]).size:
        losses.append(f"{kept.size} too low by up to about {-decibels(1 - kept.max() ** 2):.1f} dB")
    return [
        f"Of the {counted(errors.size, 'link')} asked for, the compression has "
        f"{' and '.join(losses)}. Ask the data set, or compress with max_link_error."
    ]


def uncovered_warnings(promises: Sequence[Promise]) -> list[str]:
    """For whoever deletes a source: the uses in which no compression has an SINR target."""
    covered = {use for x in promises if x.request.max_sinr_error for use in x.request.uses}
    if not (others := [use for use in USES if use not in covered]):
        return []

    def with_figure(use: Use) -> str:
        means = [found["mean"] for x in promises if (found := x.figures(use))]
        return f"{use} ({min(means):.1%} measured)" if means else use

    return [
        "The source is deleted, and no remaining compression promises an SINR error for these "
        f"uses: {', '.join(map(with_figure, others))}. They need the data uploaded again."
    ]
