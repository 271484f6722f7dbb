"""Uplink files. By reciprocity, a downlink channel is the transpose of the uplink's."""

from collections.abc import Iterator, Mapping

from csistore.channel import Shape
from csistore.errors import InvalidInputError
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.axes import OTHER_END, PAIR, Axes, LinkReader


def receivers_as_users(given: Axes) -> Axes:
    """The axes that a request gives for an uplink file, with `user` for its receivers.

    That is how they are in the known layouts, where receivers come first.
    """
    ends = tuple(axis for axis in given if axis in PAIR)
    if ends in ((), PAIR):
        return given
    renamed = tuple(OTHER_END[axis] if axis in PAIR else axis for axis in given)
    if len(ends) == len(PAIR) and "station,rx" in ",".join(given):
        return renamed
    raise InvalidInputError(
        "With direction=uplink, these axes could mean two things. Give direction=downlink, and "
        "name the stations' antennas tx and the users' rx: probably "
        f"axes={','.join(OTHER_END.get(axis, axis) for axis in renamed)}."
    )


def downlink_shape(shape: Shape) -> Shape:
    """The shape of the network whose uplink has this shape."""
    return Shape(shape.stations, shape.users, shape.tx, shape.rx, shape.paths)


def as_downlink(read: LinkReader, rx: int = -4, tx: int = -3) -> LinkReader:
    """A reader of an uplink as one of the downlink, with the axes `rx` and `tx` exchanged."""
    return lambda user, station, snapshots: read(station, user, snapshots).swapaxes(rx, tx)


def downlink_gains(readers: Mapping[str, LinkReader]) -> dict[str, LinkReader]:
    """Readers of an uplink's channel or path factors, as those of the downlink."""
    if "channel" in readers:
        return {"channel": as_downlink(readers["channel"])}
    return {
        "left": as_downlink(readers["right"], -3, -2),
        "right": as_downlink(readers["left"], -3, -2),
    }


def uplink_warnings(shape: Shape) -> Iterator[Assumption]:
    """A warning if receivers have more antennas than transmitters, as stations usually do."""
    if shape.rx > shape.tx:
        yield Assumption(
            f"The file was read as a downlink, but its {shape.users} receivers have {shape.rx} "
            f"antennas and its {shape.stations} transmitters only {shape.tx}. If the receivers are "
            "the stations, give the parameter direction=uplink, and otherwise direction=downlink.",
            changes_answers=True,
        )
