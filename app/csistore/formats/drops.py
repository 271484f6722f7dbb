"""From a file's variables to a drop."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from csistore.channel import Shape
from csistore.channel.linalg import Array
from csistore.channel.network import serving_map
from csistore.errors import InvalidInputError
from csistore.formats import directions, domains, doubts, layouts, quadriga
from csistore.formats.assumptions import Assumption
from csistore.formats.axes import (
    CHANNEL,
    CHOSEN,
    NO_RESPONSES,
    PAIR,
    Part,
    choose,
    fitted,
    parse_axes,
)
from csistore.formats.cells import Tensor
from csistore.formats.choices import Choices
from csistore.formats.containers import Container
from csistore.formats.lazy import joined, loaded
from csistore.formats.links import Drop
from csistore.formats.orders import Evidence, Order, hint
from csistore.formats.padding import check_not_all_nan
from csistore.formats.timing import Offer, chosen_offer, found_offer
from csistore.formats.units import PathValues, check_linear
from csistore.formats.variables import (
    CHANNELS,
    TIMING,
    arrays_of,
    check_unused,
    is_timing,
    listing,
    only_candidate,
    select,
)
from csistore.formats.workspace import Workspace

__all__ = ["Choices", "Drop", "read_drop"]


def read_drop(
    container: Container, choices: Choices, workspace: Workspace, single: bool = False
) -> Drop:
    """A whole network, or with `single` a network of one link."""
    if choices.domain == "frequency":
        raise InvalidInputError(f"domain is frequency, but {NO_RESPONSES}")
    return _Reading(container, choices, workspace, single).drop()


class _Reading:
    """Takes variables out of `unread`, and keeps `notes` on how each was understood."""

    def __init__(
        self, container: Container, choices: Choices, workspace: Workspace, single: bool
    ) -> None:
        self.container, self.choices = container, choices
        self.workspace, self.single = workspace, single
        self.unread, self.matlab = arrays_of(container), container.matlab
        self.chosen = {axis: getattr(choices, axis) for axis in CHOSEN}
        self.uplink = choices.direction == "uplink"
        self.notes = [f"Read as {container.format}"]
        self.offers: dict[str, Offer] = {}
        self.assumed: list[Assumption] = []

    def drop(self) -> Drop:
        if quadriga.is_quadriga(self.unread) and not self.choices.variable:
            self._open_quadriga()
        self._take_chosen_offers()
        factors = {"left", "right"} <= set(self.unread) and not set(CHANNELS) & set(self.unread)
        read = self._factors if factors and not self.choices.variable else self._channels
        order, shape, gains = read()
        main = order.tensor
        timing = {part: x for part in TIMING if (x := self._timing(self.offers[part], order))}
        if self.choices.delay_unit and "delays" not in timing:
            raise InvalidInputError(
                "delay_unit is given, but no delays are read. Name their variable with the "
                "parameter delays."
            )
        if self.uplink:
            shape, gains = directions.turned_shape(shape), directions.turned_gains(gains)
            self.notes.append("an uplink, so users and stations, and rx and tx, were exchanged")
        shape = shape._replace(paths=max(shape.paths, 1))
        slices = None
        if "channel" in gains:
            slices = self._examine(order, shape, gains["channel"], timed=bool(timing))
        if not (self.choices.direction or self.single):
            self.assumed += directions.uplink_warnings(shape)
        prefix = main.name[: main.name.rfind(".") + 1]
        serving = None if self.single else self._serving([f"{prefix}serving", "serving"], shape)
        return Drop(shape, gains, timing, serving, self._description(), self.assumed, slices)

    def _description(self) -> str:
        if self.unread:
            declined = self.choices.delays or self.choices.dopplers
            strays = [name for name in self.unread if not (declined and is_timing(name))]
            check_unused(self.container, [] if self.choices.variable else strays)
            self.notes.append(f"not used: {listing(self.unread)}")
        description = "; ".join(self.notes).replace("\0", "").encode(errors="replace").decode()
        return f"{description[:2000]}."

    def _open_quadriga(self) -> None:
        limits, (batch, snapshot) = self.workspace.limits, self.chosen.values()
        self.unread, used = quadriga.as_struct_array(
            self.unread, self.matlab, batch, snapshot, limits
        )
        self.notes[0] += " from QuaDRiGa's mat_save" if self.matlab else " from quadriga-lib"
        self.notes += [
            f"{axis} {index}"
            for axis, index in self.chosen.items()
            if index and (used or axis == "batch")
        ]
        self.chosen = {"batch": None, "snapshot": None if used else snapshot}
        self.matlab = True

    def _take_chosen_offers(self) -> None:
        for part in TIMING:
            if wanted := getattr(self.choices, part):
                self.offers[part] = chosen_offer(part, wanted, self.unread)
                for name in self.offers[part].variables:
                    self._take(name)

    def _find_offers(self, main: str) -> None:
        self.offers = {x: self.offers.get(x) or found_offer(x, main, self.unread) for x in TIMING}

    def _take(self, name: str) -> None:
        for each in name, *name.split(","):
            self.unread.pop(each, None)

    def _candidate(self) -> str:
        others = {name: x for name, x in self.unread.items() if not is_timing(name)}
        try:
            return only_candidate(others or self.unread)
        except InvalidInputError as error:
            raise InvalidInputError(f"{error}{doubts.unnamed_timing(others)}") from None

    def _order(self) -> Order:
        wanted = self.choices.variable
        name, value = select(self.unread, self._candidate() if wanted is None else wanted)
        self._take(name)
        self._find_offers(name)
        given = None if self.choices.axes is None else parse_axes(self.choices.axes)
        if given and self.uplink:
            given = directions.receivers_as_users(given)
        if not (given or self.choices.domain or self.offers["delays"].evidence):
            domains.check_not_response(name, value, self.unread)
        hdf5 = "HDF5" in self.container.format and not self.matlab
        halves = name not in self.container.variables
        offers = list(self.offers.values())
        evidence = Evidence(name, value, offers, self.matlab, self.single, hdf5, halves)
        # Delays that the request does without may still show the order.
        found = [x if x.variables else found_offer(x.part, name, self.unread) for x in offers]
        if self.choices.delays and not given:
            with suppress(InvalidInputError):
                return replace(evidence, offers=found).order(None)
        return evidence.order(given)

    def _channels(self) -> tuple[Order, Shape, dict[str, Part]]:
        order = self._order()
        tensor = order.tensor
        if order.layout and order.layout not in (layouts.OURS, layouts.ONE_LINK):
            self.notes[0] += f" in the layout of {order.layout.writer}"
        self._note(tensor)
        shape = Shape(*map(tensor.size, PAIR + CHANNEL))
        self._check(order, shape)
        if "part" not in tensor.axes:
            return order, shape, {"channel": tensor.links(CHANNEL, self.chosen, self.workspace)}
        if tensor.size("part") != 2:
            raise InvalidInputError(f"The part axis of {tensor.name} must be (real, imaginary).")
        halves = tensor.links(("part", *CHANNEL), self.chosen, self.workspace)
        return order, shape, {"channel": lambda *pair: joined(*halves(*pair))}

    def _factors(self) -> tuple[Order, Shape, dict[str, Part]]:
        pair = () if self.single else PAIR
        inner = {"left": ("path", "rx", "rank"), "right": ("path", "rank", "tx")}
        left, right = (fitted(x, self.unread.pop(x), pair + inner[x], self.matlab) for x in inner)
        if self.choices.axes or any(left.size(x) != right.size(x) for x in (*PAIR, "path", "rank")):
            raise InvalidInputError(
                f"left is {left.array.shape} and right is {right.array.shape}, but their axes "
                f"must be {pair + inner['left']} and {pair + inner['right']}; axes is not used."
            )
        shape = Shape(*map(left.size, PAIR + CHANNEL))._replace(tx=right.size("tx"))
        for side in left, right:
            self._note(side)
            size = 8 * math.prod(map(side.size, inner[side.name]))
            self.workspace.limits.check("max_link_bytes", size, f"The size of a link's {side.name}")
        parts = {x.name: x.links(inner[x.name], self.chosen, self.workspace) for x in (left, right)}
        self._find_offers(left.name)
        self._check(Order(left), shape)
        return Order(left), shape, parts

    def _check(self, order: Order, shape: Shape) -> None:
        tensor = order.tensor
        for axis, size in zip((*PAIR, "rx", "tx"), shape, strict=False):
            if size == 0:
                raise InvalidInputError(f"The {axis} axis of {tensor.name} is empty.")
        for offer in self.offers.values():
            if offer.binds(tensor) and not offer.fitting(tensor, self.matlab):
                raise InvalidInputError(doubts.misfit(offer, order))
        for axis, index in self.chosen.items():
            try:
                choose(tensor.name, axis, tensor.size(axis), index)
            except InvalidInputError as error:
                doubt = f" If its axes are not ({', '.join(tensor.axes)}), name them with axes."
                advice = doubt + hint(order.rivals) if order.assumed else ""
                raise InvalidInputError(f"{error}{advice}") from None
            self.notes += [f"{axis} {index}"] * (tensor.size(axis) > 1)
        self.workspace.limits.check_shape(*directions.turned_shape(shape) if self.uplink else shape)

    def _note(self, tensor: Tensor, suffix: str = "") -> None:
        axes = ", ".join(axis for axis in tensor.axes if axis)
        self.notes.append(f"{tensor.name} is ({axes}){suffix}")

    def _timing(self, offer: Offer, order: Order) -> PathValues | None:
        if not (fitting := offer.fitting(order.tensor, self.matlab)):
            self.assumed += doubts.unused_timing(offer, order)
            return None
        tensor, part = fitting[0], offer.part
        self._take(tensor.name)
        self.assumed += doubts.rival_timing(part, fitting)
        unit = self.choices.delay_unit if part == "delays" else None
        how = f" in {unit}" if unit else ""
        how += ", averaged over antennas" * (tensor.size("rx") * tensor.size("tx") > 1)
        self._note(tensor, f", taken as {part}{how}")
        values = tensor.links(CHANNEL, self.chosen, self.workspace)
        values = directions.turned(values, 0, 1) if self.uplink else values
        return PathValues(part, tensor.name, values, unit)

    def _examine(
        self, order: Order, shape: Shape, channel: Part, timed: bool
    ) -> domains.Slices | None:
        """Refuse gains that cannot be meant, and note the doubts about the rest."""

        def links() -> Iterator[Array]:
            return (channel(*pair) for pair in np.ndindex(shape[:2]))

        tensor = order.tensor
        if tensor.real:
            check_linear(tensor.name, links())
        if not self.choices.axes:
            times = None if timed else domains.coordinates(self.unread, domains.TIMES, shape.paths)
            self.assumed += doubts.order_warnings(order, shape, times)
            self.assumed += doubts.part_warnings(tensor, timed)
        if not timed:
            check_not_all_nan(tensor.name, links())
        if self.choices.domain or (timed and not domains.named_as_response(tensor.name)):
            return None
        labels = domains.coordinates(self.unread, domains.FREQUENCIES, shape.paths)
        deepmimo = order.layout == layouts.DEEPMIMO or "deepmimo" in tensor.name.lower()
        return domains.Slices(tensor.name, labels, usual=deepmimo)

    def _serving(self, names: list[str], shape: Shape) -> Array | None:
        name = next((name for name in names if name in self.unread), None)
        if name is None:
            return None
        values, base = self.unread.pop(name), self.choices.index_base
        if isinstance(values, str) or values.dtype.kind not in "iuf" or values.size != shape.users:
            raise InvalidInputError(
                f"serving must hold one station for each of the {shape.users} users."
            )
        values = np.squeeze(loaded(values)).astype(np.float64)
        if base is None and self.container.matlab:
            if (values.min() == 0) == (values.max() == shape.stations):
                raise InvalidInputError(
                    f"serving runs from {values.min():g} to {values.max():g}, which does not tell "
                    f"whether the {shape.stations} stations count from 0 or from 1. Say so with "
                    "the parameter index_base."
                )
            base = int(values.min() != 0)
        self.notes.append(f"serving counts from {base or 0}")
        return serving_map(values - (base or 0), shape)
