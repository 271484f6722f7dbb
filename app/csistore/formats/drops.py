"""From a file's variables to a drop."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from csistore.channel import Sampling, Shape
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats import coordinates, directions, domains, doubts, gains, layouts, quadriga
from csistore.formats.axes import CHANNEL, CHOSEN, PAIR, Axes, Part, choose, parse_axes
from csistore.formats.containers.detection import Container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.coordinates import TIMES
from csistore.formats.dimensions import contradictions, named_axes
from csistore.formats.inference.variables import CHANNELS, TIMING, is_timing, only_candidate, select
from csistore.formats.inventory import Inventory
from csistore.formats.links import Drop
from csistore.formats.options import Choices
from csistore.formats.orders import Evidence, Order, hint
from csistore.formats.padding import Padding, check_not_all_nan
from csistore.formats.responses import is_response, response_order
from csistore.formats.samples import Samples
from csistore.formats.serving import read_serving
from csistore.formats.timing import Offer, chosen_offer, converted, found_offer
from csistore.formats.units import PathValues, check_linear

__all__ = ["Choices", "Drop", "read_drop"]


def read_drop(
    container: Container, choices: Choices, workspace: Workspace, single: bool = False
) -> Drop:
    """A whole network, or with `single` a network of one link."""
    return _Reading(container, choices, workspace, single).drop()


class _Reading(Inventory):
    def __init__(
        self, container: Container, choices: Choices, workspace: Workspace, single: bool
    ) -> None:
        super().__init__(container, choices)
        self.workspace, self.single = workspace, single
        self.chosen = {axis: getattr(choices, axis) for axis in CHOSEN}
        self.uplink = choices.direction == "uplink"
        self.offers: dict[str, Offer] = {}
        self.file_axes: Axes | None = None  # the channels' axes, if the file names them

    def drop(self) -> Drop:
        if quadriga.is_quadriga(self.unread) and not self.choices.variable:
            self._open_quadriga()
        self._take_chosen_offers()
        factors = {"left", "right"} <= set(self.unread) and not set(CHANNELS) & set(self.unread)
        read = self._factors if factors and not self.choices.variable else self._channels
        order, samples, parts = read()
        timing = self._timing(order, samples)
        shape = samples.shape
        sampling, interval = samples.sampling(timed="delays" in timing)
        if self.uplink:
            parts = directions.turned_gains(parts)
            self.notes.append("an uplink, so users and stations, and rx and tx, were exchanged")
        slices = None
        if "channel" in parts:
            self._check_values(order, shape, sampling, parts["channel"], timed=bool(timing))
            slices = self._doubt(order, samples, timed=bool(timing))
        elif sampling.is_sampled:
            parts = {"channel": gains.multiplied(parts["left"], parts["right"])}
        if not (self.choices.direction or self.single or self.choices.into):
            self.assumed += directions.uplink_warnings(shape)
        serving = None if self.single else self._serving(order.tensor.name, shape)
        return Drop(
            shape,
            parts,
            timing,
            serving,
            self.description(),
            self.assumed,
            slices,
            Padding(order.tensor.name),
            sampling,
            interval,
            samples.evaluated_paths,
        )

    def _open_quadriga(self) -> None:
        limits, (batch, snapshot) = self.workspace.limits, self.chosen.values()
        slots = quadriga.slots(self.unread, limits)
        if (named := quadriga.slots_by_name(slots, self.unread, limits)) is not None:
            if self.choices.axes:
                self.assumed += doubts.unused_link_names(slots.shape, named.shape)
            else:
                slots, self.file_axes = named, layouts.SERIES.axes
                self.notes.append("users and stations are in the order of their Rx and Tx names")
        self.unread, used = quadriga.as_struct_array(
            self.unread, slots, self.matlab, batch, snapshot, limits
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
                    self.take(name)

    def _find_offers(self, main: str) -> None:
        self.offers = {x: self.offers.get(x) or found_offer(x, main, self.unread) for x in TIMING}

    def _candidate(self) -> str:
        others = {name: x for name, x in self.unread.items() if not is_timing(name)}
        try:
            return only_candidate(others or self.unread)
        except InvalidInputError as error:
            raise InvalidInputError(f"{error}{doubts.unnamed_timing(others)}") from None

    def _evidence(self) -> Evidence:
        wanted, into = self.choices.variable, self.choices.into or Sampling()
        name, value = select(self.unread, self._candidate() if wanted is None else wanted)
        self.take(name)
        self._find_offers(name)
        times = coordinates.ours(self.unread, TIMES) or self.choices.snapshot_interval
        return Evidence(
            name,
            value,
            list(self.offers.values()),
            self.matlab,
            self.single,
            hdf5="HDF5" in self.container.format and not self.matlab,
            joined=name not in self.container.variables,
            series=bool(times or into.is_series),
            declared=into.is_sampled and not domains.named_by_a_simulator(name),
        )

    def _order(self) -> tuple[Order, bool]:
        """The order of the channels' axes, and whether they are a frequency response."""
        evidence = self._evidence()
        given = None if self.choices.axes is None else parse_axes(self.choices.axes)
        if given and self.uplink:
            given = directions.receivers_as_users(given)
        self.file_axes = self.file_axes or named_axes(evidence.value)
        if self.file_axes and not given:
            as_paths = {"frequency": "path"} if self.choices.domain == "paths" else {}
            given = tuple(as_paths.get(axis, axis) for axis in self.file_axes)
        # Delays that the request does without may still show the domain and the order.
        found = [
            x if x.variables else found_offer(x.part, evidence.name, self.unread)
            for x in evidence.offers
        ]
        witnessed = replace(evidence, offers=found)
        if is_response(witnessed, given, self.choices, self.unread):
            self.offers = {}
            return response_order(evidence, given, self.choices, self.unread), True
        if self.choices.delays and not given:
            with suppress(InvalidInputError):
                return witnessed.order(None), False
        return evidence.order(given), False

    def _channels(self) -> tuple[Order, Samples, dict[str, Part]]:
        order, response = self._order()
        tensor, third = order.tensor, "frequency" if response else "path"
        if order.layout and order.layout.writer != layouts.OURS.writer:
            self.notes[0] += f" in the layout of {order.layout.writer}"
        self.note(tensor)
        overruled = self.choices.axes or (self.file_axes and self.choices.domain)
        self.assumed += contradictions(tensor, parameters=bool(overruled))
        shape = Shape(*map(tensor.size, (*PAIR, "rx", "tx", third)))
        samples = self._checked(order, shape, response)
        channel = gains.channel_part(tensor, third, self.chosen, self.workspace)
        return order, samples, {"channel": channel}

    def _factors(self) -> tuple[Order, Samples, dict[str, Part]]:
        sides, shape = gains.factors(self, self.single, self.workspace)
        self._find_offers(sides[0].name)
        samples = self._checked(order := Order(sides[0]), shape, response=False)
        return order, samples, gains.factor_parts(sides, self.workspace)

    def _checked(self, order: Order, shape: Shape, response: bool) -> Samples:
        tensor = order.tensor
        for axis in *PAIR, "rx", "tx", "frequency", "snapshot":
            if (shape.tx if axis == "tx" else tensor.size(axis)) == 0:
                raise InvalidInputError(f"The {axis} axis of {tensor.name} is empty.")
        for offer in self.offers.values():
            if offer.binds(tensor) and not offer.fitting(tensor, self.matlab):
                raise InvalidInputError(doubts.misfit(offer, order))
        shape = directions.turned_shape(shape) if self.uplink else shape
        samples = Samples(self, tensor, shape, response, self.chosen["snapshot"])
        if samples.takes_all_snapshots:
            del self.chosen["snapshot"]
        for axis, index in self.chosen.items():
            try:
                choose(tensor.name, axis, tensor.size(axis), index)
            except InvalidInputError as error:
                doubt = f" If its axes are not ({', '.join(tensor.axes)}), name them with axes."
                advice = doubt + hint(order.rivals) if order.assumed else ""
                raise InvalidInputError(f"{error}{advice}") from None
            self.notes += [f"{axis} {index}"] * (tensor.size(axis) > 1)
        samples.check(self.workspace.limits)
        return samples

    def _timing(self, order: Order, samples: Samples) -> dict[str, PathValues]:
        timing = {}
        for part, offer in self.offers.items():
            if part == "dopplers" and samples.evaluated_paths is not None:
                for name in offer.variables:
                    self.take(name)
                    self.notes.append(f"{name} is not kept in a frequency response")
            elif values := self._path_values(offer, order, samples):
                timing[part] = values
        if self.choices.delay_unit and "delays" not in timing:
            raise InvalidInputError(
                "delay_unit is given, but no delays are read. Name their variable with the "
                "parameter delays."
            )
        return timing

    def _path_values(self, offer: Offer, order: Order, samples: Samples) -> PathValues | None:
        if not (fitting := offer.fitting(order.tensor, self.matlab)):
            self.assumed += doubts.unused_timing(offer, order)
            return None
        tensor, part = fitting[0], offer.part
        self.take(tensor.name)
        self.assumed += doubts.rival_timing(part, fitting)
        unit, warnings = offer.unit(tensor.name, self.choices.delay_unit)
        self.assumed += warnings
        how = f" in {unit.text}" if unit else ""
        if tensor.size("rx") * tensor.size("tx") > 1 and samples.evaluated_paths is None:
            how += ", averaged over antennas"
        self.note(tensor, f", taken as {part}{how}")
        values = tensor.links(CHANNEL, self.chosen, self.workspace)
        values = directions.turned(values, 0, 1) if self.uplink else values
        if unit is None:
            return PathValues(part, tensor.name, values, None)
        return PathValues(part, tensor.name, converted(part, values, unit), "s")

    def _check_values(
        self, order: Order, shape: Shape, sampling: Sampling, channel: Part, timed: bool
    ) -> None:
        """Refuse gains that cannot be meant."""

        def links() -> Iterator[Array]:
            spans = sampling.cut(range(sampling.snapshots))
            return (channel(u, s, span) for u, s in np.ndindex(shape[:2]) for span in spans)

        if order.tensor.real:
            check_linear(order.tensor.name, links())
        if not timed:
            check_not_all_nan(order.tensor.name, links())

    def _doubt(self, order: Order, samples: Samples, timed: bool) -> domains.Slices | None:
        """Note the doubts about names and shapes. The result looks for those about the domain."""
        tensor, paths = order.tensor, samples.file_shape.paths
        if not (self.choices.axes or self.file_axes):
            untimed_paths = not (timed or samples.is_response) and paths > 1
            times = coordinates.labels(self.unread, TIMES, paths) if untimed_paths else None
            self.assumed += doubts.order_warnings(order, samples.file_shape, times)
            self.assumed += doubts.part_warnings(tensor, timed)
        if samples.is_response or self.choices.domain:
            return None
        if timed and not domains.named_as_response(tensor.name):
            return None
        return domains.Slices.of(order, paths, self.unread)

    def _serving(self, main: str, shape: Shape) -> Array | None:
        for name in f"{main[: main.rfind('.') + 1]}serving", "serving":
            if name in self.unread:
                values, base = self.unread.pop(name), self.choices.index_base
                serving, base = read_serving(values, shape, base, self.container.matlab)
                self.notes.append(f"serving counts from {base}")
                return serving
        return None
