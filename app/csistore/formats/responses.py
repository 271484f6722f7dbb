"""Whether a variable is a frequency response, and which of its axes is which if so."""

from dataclasses import replace
from typing import Any

from csistore.errors import InvalidInputError
from csistore.formats import coordinates, domains, layouts
from csistore.formats.axes import PAIR, Axes, fitted
from csistore.formats.coordinates import FREQUENCIES, TIMES
from csistore.formats.inference.variables import CHANNELS, field_of
from csistore.formats.layouts import Layout
from csistore.formats.options import Choices
from csistore.formats.orders import Evidence, Order


def is_response(
    evidence: Evidence, given: Axes | None, choices: Choices, variables: dict[str, Any]
) -> bool:
    """By the request, by the data set that it goes into, or by two signs in the file."""
    if "frequency" in (given or ()):
        if choices.domain == "paths":
            raise InvalidInputError("axes names a frequency axis, but domain is paths.")
        return True
    if choices.domain:
        return choices.domain == "frequency"
    if given or isinstance(evidence.value, str):
        return bool(given and "path" not in given and _is_expected(evidence, choices))
    if choices.delays and evidence.timing:
        return False
    if choices.into and not choices.into.is_response:
        return domains.named_as_response(evidence.name) and _shows_itself(evidence, variables)
    return _is_expected(evidence, choices) or _shows_itself(evidence, variables)


def _is_expected(evidence: Evidence, choices: Choices) -> bool:
    into = choices.into and choices.into.is_response and choices.frequencies is None
    paths = evidence.timing or domains.named_as_paths(evidence.name)
    named = domains.named_as_response(evidence.name)
    return bool(into or choices.subcarrier_spacing is not None) and (named or not paths)


def _shows_itself(evidence: Evidence, variables: dict[str, Any]) -> bool:
    name, shape = evidence.name, _shape(evidence.value)
    lengths = coordinates.vectors(variables, FREQUENCIES)
    like_sionna = evidence.value.ndim >= len(layouts.SIONNA_RT_CFR.axes)
    if domains.named_as_response(name):
        labelled = any(size > 1 and size in lengths.values() for size in shape)
        return like_sionna or (labelled and not evidence.has_timed_layout())
    if evidence.timing or domains.named_as_paths(name):
        return False
    own = lengths.get(coordinates.ours(variables, FREQUENCIES) or "")
    if own and name.rpartition(".")[2] in CHANNELS:
        link = evidence.single or (evidence.value.dtype == object and evidence.value.ndim > 1)
        third = len((layouts.ONE_LINK if link else layouts.OURS).axes) - 1
        if shape[third : third + 1] == (own,):
            return True
    return like_sionna and shape[-1] > 1 and shape[-1] in lengths.values()


def _shape(value: Any) -> tuple[int, ...]:
    """Of cells, the shape that all have which are not empty."""
    if value.dtype != object:
        return tuple(value.shape)
    shapes = {cell.shape for cell in value.flat if getattr(cell, "size", 0)}
    return tuple(shapes.pop()) if len(shapes) == 1 else ()


def response_order(
    evidence: Evidence, given: Axes | None, choices: Choices, variables: dict[str, Any]
) -> Order:
    """An order whose tensor has no path axis. Delays in the file are those of something else."""
    for part in (x.part for x in evidence.offers if x.chosen and x.variables):
        raise InvalidInputError(f"{part} is given, but a frequency response has none.")
    evidence = replace(evidence, offers=[])
    if given or isinstance(evidence.value, str) or evidence.value.dtype == object:
        order = evidence.order(given)
        return replace(order, tensor=order.tensor.renamed("path", "frequency"), rivals=())
    known = layouts.response_layouts(evidence.value, evidence.single, evidence.hdf5)
    if evidence.matlab and not evidence.single:
        known = _with_quadrigas(known, evidence)
    own = evidence.has_our_name() or evidence.declared
    if own or not known:
        known = (
            layouts.our_responses(evidence.value, evidence.matlab and own, evidence.single) + known
        )
    if not known:
        raise InvalidInputError(
            f"{evidence.label} has the shape {evidence.value.shape}, which no known frequency "
            "response has. Name its axes in order with the parameter axes."
        )
    first, *rivals = _fitting(evidence, known, choices, variables)
    if first.writer == layouts.OURS.writer:
        settled = own or (evidence.single and first == known[0] and not rivals)
        settled &= layouts.QUADRIGA_FR not in rivals or evidence.declared
    else:
        settled = first in layouts.SIONNA_RESPONSES and not rivals
        settled &= field_of(evidence.name) in layouts.SIONNA_RESPONSE_NAMES
    tensor = fitted(evidence.label, evidence.value, first.axes, evidence.matlab)
    return Order(tensor, first, not settled, rivals)


def _with_quadrigas(known: list[Layout], evidence: Evidence) -> list[Layout]:
    """Add one link's response from `c.fr`. Its series is the likeliest only if times are given."""
    if evidence.value.ndim == len(layouts.QUADRIGA_FR.axes):
        return [*known, layouts.QUADRIGA_FR]
    if evidence.value.ndim == len((series := layouts.QUADRIGA_FR_SERIES).axes):
        return [series, *known] if evidence.series else [*known, series]
    return known


def _fitting(
    evidence: Evidence, known: list[Layout], choices: Choices, variables: dict[str, Any]
) -> list[Layout]:
    """Those that agree with the most that is known. Of those that read alike, only the first."""
    tensors = {x: fitted(evidence.label, evidence.value, x.axes, evidence.matlab) for x in known}
    stated = choices.into.frequencies if choices.into else choices.frequencies
    sizes = {x.axis: set(coordinates.vectors(variables, x).values()) for x in (FREQUENCIES, TIMES)}
    sizes["frequency"] |= set() if stated is None else {len(stated)}
    sizes |= {axis: {1} for axis in PAIR if evidence.single}
    for axis, allowed in sizes.items():
        tensors = {x: t for x, t in tensors.items() if t.size(axis) in allowed} or tensors
    if layouts.QUADRIGA_FR in tensors and choices.subcarrier_spacing and not choices.into:
        # A spacing is given for several subcarriers, not for a network that has one.
        tensors = {x: t for x, t in tensors.items() if t.size("frequency") > 1} or tensors
    distinct: dict[Axes, Layout] = {}
    for layout, tensor in tensors.items():
        distinct.setdefault(tensor.long_axes, layout)
    return list(distinct.values())
