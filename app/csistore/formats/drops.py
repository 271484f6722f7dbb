"""From a file's variables to a drop."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from csistore.channel import Sampling, Shape
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.detection import Container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.inference import (
    coordinates,
    directions,
    domains,
    gains,
    import_warnings,
    layouts,
)
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.axes import CHANNEL, CHOSEN, PAIR, Axes, LinkReader, parse_axes
from csistore.formats.inference.coordinates import TIMES
from csistore.formats.inference.dimensions import contradictions, named_axes
from csistore.formats.inference.inventory import Inventory
from csistore.formats.inference.orders import Evidence, Order, hint
from csistore.formats.inference.padding import Padding
from csistore.formats.inference.path_values import PathValues
from csistore.formats.inference.responses import is_response, response_order
from csistore.formats.inference.sampling import SamplingPlan
from csistore.formats.inference.timing import TimingCandidates, named_candidates, usual_candidates
from csistore.formats.inference.variables import CHANNELS, TIMING, is_timing, only_candidate, select
from csistore.formats.links import Drop, user_batches
from csistore.formats.options import Choices, ImportOptions, chosen_index
from csistore.formats.simulators import SIMULATORS

__all__ = ["Choices", "Drop", "read_drop"]


def read_drop(
    container: Container, choices: ImportOptions, workspace: Workspace, single: bool = False
) -> Drop:
    """Work out what a file's variables mean. The links are read later, through the result.

    Args:
        choices: The import's parameters.
        workspace: It holds the scratch files, and must stay open while links are read.
        single: The file holds one link, without the axes user and station.
    """
    return _Reading(container, choices, workspace, single).drop()


class _Reading(Inventory):
    """The steps from variables to a `Drop`, and what they have found so far."""

    def __init__(
        self, container: Container, options: ImportOptions, workspace: Workspace, single: bool
    ) -> None:
        super().__init__(container, options)
        self.workspace, self.single = workspace, single
        self.chosen = {axis: getattr(options, axis) for axis in CHOSEN}
        self.uplink = options.direction == "uplink"
        self.users_axis = "station" if self.uplink else "user"  # as the file's axes are named
        self.timing_candidates: dict[str, TimingCandidates] = {}
        self.file_axes: Axes | None = None  # the channels' axes, if the file names them
        self.stored_numbers, self.is_stacked = 0, True  # as in `Drop`

    def drop(self) -> Drop:
        """Find the channels and their axes, then the timing, the sampling and `serving`."""
        if not self.options.variable:
            self._unpack()
        self._take_named_timing()
        factors = {"left", "right"} <= set(self.unread) and not set(CHANNELS) & set(self.unread)
        read = self._factors if factors and not self.options.variable else self._channels
        order, samples, readers = read()
        timing = self._timing(order, samples)
        shape = samples.shape
        sampling, interval = samples.sampling(timed="delays" in timing)
        if self.uplink:
            readers = directions.downlink_gains(readers)
            self.notes.append("an uplink, so users and stations, and rx and tx, were exchanged")
        slices = None
        if "channel" in readers:
            self._check_values(order, shape, sampling, readers["channel"], timed=bool(timing))
            slices = self._note_assumptions(order, samples, timed=bool(timing))
        elif sampling.is_sampled:
            readers = {"channel": gains.multiplied(readers["left"], readers["right"])}
        if not (self.options.direction or self.single or self.options.into):
            self.assumed += directions.uplink_warnings(shape)
        serving = None if self.single else self.take_serving(order.tensor.name, shape)
        return Drop(
            shape,
            readers,
            timing,
            serving,
            self.description(),
            self.assumed,
            slices,
            Padding(order.tensor.name),
            sampling,
            interval,
            samples.evaluated_paths,
            self.stored_numbers,
            self.is_stacked,
        )

    def _unpack(self) -> None:
        """Let the simulator that knows the file's structure, if any, make ordinary variables."""
        for simulator in SIMULATORS:
            found = simulator.unpack(self.unread, self.options, self.matlab, self.workspace.limits)
            if found is None:
                continue
            self.unread, self.matlab, self.file_axes = found.variables, found.matlab, found.axes
            self.notes[0] += f" from {found.origin}"
            self.notes += found.notes
            self.assumed += [Assumption(text, changes_answers=True) for text in found.warnings]
            for axis in found.used_options:
                if self.chosen[axis]:
                    self.notes.append(f"{axis} {self.chosen[axis]}")
                self.chosen[axis] = None
            return

    def _take_named_timing(self) -> None:
        for quantity in TIMING:
            if wanted := getattr(self.options, quantity):
                self.timing_candidates[quantity] = named_candidates(quantity, wanted, self.unread)
                for name in self.timing_candidates[quantity].variables:
                    self.take(name)

    def _find_timing(self, main: str) -> None:
        self.timing_candidates = {
            x: self.timing_candidates.get(x) or usual_candidates(x, main, self.unread)
            for x in TIMING
        }

    def _candidate(self) -> str:
        """The name of the one variable that could hold the channels."""
        untimed = {name: x for name, x in self.unread.items() if not is_timing(name)}
        try:
            return only_candidate(untimed or self.unread)
        except InvalidInputError as error:
            raise InvalidInputError(f"{error}{import_warnings.unnamed_timing(untimed)}") from None

    def _evidence(self) -> Evidence:
        wanted, into = self.options.variable, self.options.into or Sampling()
        name, value = select(self.unread, self._candidate() if wanted is None else wanted)
        self.take(name)
        self._find_timing(name)
        times = coordinates.ours(self.unread, TIMES) or self.options.snapshot_interval
        return Evidence(
            name,
            value,
            timing_candidates=list(self.timing_candidates.values()),
            matlab=self.matlab,
            single=self.single,
            hdf5="HDF5" in self.container.format and not self.matlab,
            joined=name not in self.container.variables,
            series=bool(times or into.is_series),
            declared=into.is_sampled and not domains.named_by_a_simulator(name),
        )

    def _order(self) -> tuple[Order, bool]:
        """The order of the channels' axes, and whether they are a frequency response."""
        evidence = self._evidence()
        given = None if self.options.axes is None else parse_axes(self.options.axes)
        if given and self.uplink:
            given = directions.receivers_as_users(given)
        self.file_axes = self.file_axes or named_axes(evidence.value)
        if self.file_axes and not given:
            as_paths = {"frequency": "path"} if self.options.domain == "paths" else {}
            given = tuple(as_paths.get(axis, axis) for axis in self.file_axes)
        # Delays that the request does without may still show the domain and the order.
        found = [
            x if x.variables else usual_candidates(x.quantity, evidence.name, self.unread)
            for x in evidence.timing_candidates
        ]
        with_all_timing = replace(evidence, timing_candidates=found)
        if is_response(with_all_timing, given, self.options, self.unread):
            self.timing_candidates = {}
            return response_order(evidence, given, self.options, self.unread), True
        if self.options.delays and not given:
            with suppress(InvalidInputError):
                return with_all_timing.order(None), False
        return evidence.order(given), False

    def _channels(self) -> tuple[Order, SamplingPlan, dict[str, LinkReader]]:
        order, response = self._order()
        tensor, third = order.tensor, "frequency" if response else "path"
        if order.layout and order.layout.writer != layouts.OURS.writer:
            self.notes[0] += f" in the layout of {order.layout.writer}"
        self.note(tensor)
        overruled = self.options.axes or (self.file_axes and self.options.domain)
        self.assumed += contradictions(tensor, parameters=bool(overruled))
        shape = Shape(*map(tensor.size, (*PAIR, "rx", "tx", third)))
        samples = self._checked(order, shape, response)
        self.stored_numbers = math.prod(shape[2:])
        self.is_stacked = tensor.is_stacked(self.users_axis)
        channel = gains.channel_reader(tensor, third, self.chosen, self.workspace)
        return order, samples, {"channel": channel}

    def _factors(self) -> tuple[Order, SamplingPlan, dict[str, LinkReader]]:
        sides, shape = gains.factors(self, self.single, self.workspace)
        self.stored_numbers = shape.paths * sides[0].size("rank") * (shape.rx + shape.tx)
        self._find_timing(sides[0].name)
        samples = self._checked(order := Order(sides[0]), shape, response=False)
        return order, samples, gains.factor_readers(sides, self.workspace)

    def _checked(self, order: Order, shape: Shape, response: bool) -> SamplingPlan:
        """Refuse shapes that cannot be read or are past the limits, before any value is read."""
        tensor = order.tensor
        for axis in *PAIR, "rx", "tx", "frequency", "snapshot":
            if (shape.tx if axis == "tx" else tensor.size(axis)) == 0:
                raise InvalidInputError(f"The {axis} axis of {tensor.name} is empty.")
        for candidates in self.timing_candidates.values():
            if candidates.must_fit(tensor) and not candidates.fitting(tensor, self.matlab):
                raise InvalidInputError(import_warnings.misfit(candidates, order))
        shape = directions.downlink_shape(shape) if self.uplink else shape
        samples = SamplingPlan(self, tensor, shape, response, self.chosen["snapshot"])
        if samples.takes_all_snapshots:
            del self.chosen["snapshot"]
        for axis, index in self.chosen.items():
            try:
                chosen_index(tensor.name, axis, tensor.size(axis), index)
            except InvalidInputError as error:
                remedy = f" If its axes are not ({', '.join(tensor.axes)}), name them with axes."
                advice = remedy + hint(order.rivals) if order.assumed else ""
                raise InvalidInputError(f"{error}{advice}") from None
            self.notes += [f"{axis} {index}"] * (tensor.size(axis) > 1)
        samples.check(self.workspace.limits)
        return samples

    def _timing(self, order: Order, samples: SamplingPlan) -> dict[str, PathValues]:
        timing = {}
        for quantity, candidates in self.timing_candidates.items():
            if quantity == "dopplers" and samples.evaluated_paths is not None:
                for name in candidates.variables:
                    self.take(name)
                    self.notes.append(f"{name} is not kept in a frequency response")
            elif values := self._path_values(candidates, order, samples):
                timing[quantity] = values
        if self.options.delay_unit and "delays" not in timing:
            raise InvalidInputError(
                "delay_unit is given, but no delays are read. Name their variable with the "
                "parameter delays."
            )
        return timing

    def _path_values(
        self, candidates: TimingCandidates, order: Order, samples: SamplingPlan
    ) -> PathValues | None:
        if not (fitting := candidates.fitting(order.tensor, self.matlab)):
            self.assumed += import_warnings.unused_timing(candidates, order)
            return None
        tensor, quantity = fitting[0], candidates.quantity
        self.take(tensor.name)
        self.assumed += import_warnings.rival_timing(quantity, fitting)
        unit, warnings = candidates.unit(tensor.name, self.options.delay_unit)
        self.assumed += warnings
        how = f" in {unit.text}" if unit else ""
        if tensor.size("rx") * tensor.size("tx") > 1 and samples.evaluated_paths is None:
            how += ", averaged over antennas"
        self.note(tensor, f", taken as {quantity}{how}")
        self.is_stacked &= tensor.is_stacked(self.users_axis)
        values = tensor.links(CHANNEL, self.chosen, self.workspace)
        values = directions.as_downlink(values) if self.uplink else values
        return PathValues(quantity, tensor.name, values, unit)

    def _check_values(
        self, order: Order, shape: Shape, sampling: Sampling, channel: LinkReader, timed: bool
    ) -> None:
        """Refuse gains that cannot be meant."""

        def links() -> Iterator[Array]:
            for span in sampling.cut(range(sampling.snapshots)):
                link_bytes = 8 * max(self.stored_numbers, 1) * len(span)
                for station in range(shape.stations):
                    batches = user_batches(shape.users, link_bytes)
                    for users in batches if self.is_stacked else range(shape.users):
                        yield channel(users, station, span)

        if order.tensor.real:
            gains.check_linear(order.tensor.name, links())
        if not timed:
            gains.check_not_all_nan(order.tensor.name, links())

    def _note_assumptions(
        self, order: Order, samples: SamplingPlan, timed: bool
    ) -> domains.DomainCheck | None:
        """Warn of what names and shapes leave open. The result checks the domain by values."""
        tensor, paths = order.tensor, samples.file_shape.paths
        if not (self.options.axes or self.file_axes):
            untimed_paths = not (timed or samples.is_response) and paths > 1
            times = coordinates.labels(self.unread, TIMES, paths) if untimed_paths else None
            self.assumed += import_warnings.order_warnings(order, samples.file_shape, times)
            self.assumed += import_warnings.part_warnings(tensor, timed)
        if samples.is_response or self.options.domain:
            return None
        if timed and not domains.named_as_response(tensor.name):
            return None
        return domains.DomainCheck.of(order, paths, self.unread)
