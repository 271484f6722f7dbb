"""Whether a variable is a frequency response, and which of its axes is which if so."""

from dataclasses import replace
from typing import Any

from csistore.errors import InvalidInputError
from csistore.formats.inference import coordinates, domains, layouts
from csistore.formats.inference.axes import PAIR, Axes, with_axes
from csistore.formats.inference.coordinates import FREQUENCIES, TIMES
from csistore.formats.inference.orders import Evidence, Order
from csistore.formats.inference.variables import CHANNELS
from csistore.formats.options import ImportOptions
from csistore.formats.simulators.protocol import Layout


def is_response(
    evidence: Evidence, given: Axes | None, options: ImportOptions, variables: dict[str, Any]
) -> bool:
    """By the request, by the data set that it goes into, or by two signs in the file."""
    if "frequency" in (given or ()):
        if options.domain == "paths":
            raise InvalidInputError("axes names a frequency axis, but domain is paths.")
        return True
    if options.domain:
        return options.domain == "frequency"
    if given or isinstance(evidence.value, str):
        return bool(given and "path" not in given and _is_expected(evidence, options))
    if options.delays and evidence.timing:
        return False
    if options.into and not options.into.is_response:
        return domains.named_as_response(evidence.name) and _shows_itself(evidence, variables)
    return _is_expected(evidence, options) or _shows_itself(evidence, variables)


def _is_expected(evidence: Evidence, options: ImportOptions) -> bool:
    into = options.into and options.into.is_response and options.frequencies is None
    paths = evidence.timing or domains.named_as_paths(evidence.name)
    named = domains.named_as_response(evidence.name)
    return bool(into or options.subcarrier_spacing is not None) and (named or not paths)


def _shows_itself(evidence: Evidence, variables: dict[str, Any]) -> bool:
    name, shape = evidence.name, _shape(evidence.value)
    lengths = coordinates.vectors(variables, FREQUENCIES)
    has_all_axes = evidence.value.ndim >= len(layouts.SERIES.axes)
    if domains.named_as_response(name):
        labelled = any(size > 1 and size in lengths.values() for size in shape)
        return has_all_axes or (labelled and not evidence.has_timed_layout())
    if evidence.timing or domains.named_as_paths(name):
        return False
    own = lengths.get(coordinates.ours(variables, FREQUENCIES) or "")
    if own and name.rpartition(".")[2] in CHANNELS:
        link = evidence.single or (evidence.value.dtype == object and evidence.value.ndim > 1)
        third = len((layouts.ONE_LINK if link else layouts.OURS).axes) - 1
        if shape[third : third + 1] == (own,):
            return True
    return has_all_axes and shape[-1] > 1 and shape[-1] in lengths.values()


def _shape(value: Any) -> tuple[int, ...]:
    """Of cells, the shape that all have which are not empty."""
    if value.dtype != object:
        return tuple(value.shape)
    shapes = {cell.shape for cell in value.flat if getattr(cell, "size", 0)}
    return tuple(shapes.pop()) if len(shapes) == 1 else ()


def response_order(
    evidence: Evidence, given: Axes | None, options: ImportOptions, variables: dict[str, Any]
) -> Order:
    """An order whose tensor has no path axis. Delays in the file are those of something else."""
    for quantity in (x.quantity for x in evidence.timing_candidates if x.chosen and x.variables):
        raise InvalidInputError(f"{quantity} is given, but a frequency response has none.")
    evidence = replace(evidence, timing_candidates=[])
    if given or isinstance(evidence.value, str) or evidence.value.dtype == object:
        order = evidence.order(given)
        return replace(order, tensor=order.tensor.renamed("path", "frequency"), rivals=())
    known = layouts.response_layouts(evidence)
    own = evidence.has_our_name() or evidence.declared
    if own or not known:
        known = layouts.our_response_layouts(evidence, evidence.matlab and own) + known
    if not known:
        raise InvalidInputError(
            f"{evidence.label} has the shape {evidence.value.shape}, which no known frequency "
            "response has. Name its axes in order with the parameter axes."
        )
    first, *rivals = _fitting(evidence, known, options, variables)
    if first.writer == layouts.OURS.writer:
        settled = own or (evidence.single and first == known[0] and not rivals)
        settled &= not any(map(_is_simulators_link, rivals)) or evidence.declared
    else:
        settled = first.certain and not rivals
    tensor = with_axes(evidence.label, evidence.value, first.axes, evidence.matlab)
    return Order(tensor, first, not settled, rivals)


def _is_simulators_link(layout: Layout) -> bool:
    """Whether it is one link's response, which has the shape of a small network's."""
    return layout.writer != layouts.OURS.writer and layout.axes == ("rx", "tx", "frequency")


def _fitting(
    evidence: Evidence, known: list[Layout], options: ImportOptions, variables: dict[str, Any]
) -> list[Layout]:
    """Those that agree with the most that is known. Of those that read alike, only the first."""
    tensors = {x: with_axes(evidence.label, evidence.value, x.axes, evidence.matlab) for x in known}
    stated = options.into.frequencies if options.into else options.frequencies
    sizes = {x.axis: set(coordinates.vectors(variables, x).values()) for x in (FREQUENCIES, TIMES)}
    sizes["frequency"] |= set() if stated is None else {len(stated)}
    sizes |= {axis: {1} for axis in PAIR if evidence.single}
    for axis, allowed in sizes.items():
        tensors = {x: t for x, t in tensors.items() if t.size(axis) in allowed} or tensors
    if any(map(_is_simulators_link, tensors)) and options.subcarrier_spacing and not options.into:
        # A spacing is given for several subcarriers, not for a network that has one.
        tensors = {x: t for x, t in tensors.items() if t.size("frequency") > 1} or tensors
    distinct: dict[Axes, Layout] = {}
    for layout, tensor in tensors.items():
        distinct.setdefault(tensor.long_axes, layout)
    return list(distinct.values())
