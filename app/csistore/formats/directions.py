"""Uplink files. By reciprocity, a downlink channel is the transpose of the uplink's."""

from collections.abc import Iterator, Mapping

from csistore.channel import Shape
from csistore.errors import InvalidInputError
from csistore.formats.assumptions import Assumption
from csistore.formats.axes import PAIR, Axes, Part

_OTHER_END = {"user": "station", "station": "user", "rx": "tx", "tx": "rx"}


def receivers_as_users(given: Axes) -> Axes:
    """The axes that a request gives for an uplink file, with `user` for its receivers.

    That is how they are in the known layouts, where receivers come first.
    """
    ends = tuple(axis for axis in given if axis in PAIR)
    if ends in ((), PAIR):
        return given
    renamed = tuple(_OTHER_END[axis] if axis in PAIR else axis for axis in given)
    if len(ends) == len(PAIR) and "station,rx" in ",".join(given):
        return renamed
    raise InvalidInputError(
        "With direction=uplink, these axes could mean two things. Give direction=downlink, and "
        "name the stations' antennas tx and the users' rx: probably "
        f"axes={','.join(_OTHER_END.get(axis, axis) for axis in renamed)}."
    )


def turned_shape(shape: Shape) -> Shape:
    return Shape(shape.stations, shape.users, shape.tx, shape.rx, shape.paths)


def turned(part: Part, *antennas: int) -> Part:
    """A part of the link between the same two ends, with the axes `antennas` exchanged."""
    return lambda user, station, snapshots: part(station, user, snapshots).swapaxes(*antennas)


def turned_gains(parts: Mapping[str, Part]) -> dict[str, Part]:
    if "channel" in parts:
        return {"channel": turned(parts["channel"], 0, 1)}
    return {"left": turned(parts["right"], 1, 2), "right": turned(parts["left"], 1, 2)}


def uplink_warnings(shape: Shape) -> Iterator[Assumption]:
    if shape.rx > shape.tx:
        yield Assumption(
            f"The file was read as a downlink, but its {shape.users} receivers have {shape.rx} "
            f"antennas and its {shape.stations} transmitters only {shape.tx}. If the receivers are "
            "the stations, give the parameter direction=uplink, and otherwise direction=downlink.",
            changes_answers=True,
        )
