"""What to tell the caller where a file's names and shapes leave its reading open."""

from collections.abc import Iterator, Sequence
from typing import Any

from csistore.channel import Shape
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.cells import Tensor
from csistore.formats.inference.orders import Order, hint
from csistore.formats.inference.timing import NONE, TimingCandidates


def order_warnings(order: Order, shape: Shape, times: str | None) -> Iterator[Assumption]:
    """A warning if the order of axes was assumed, or the paths may be snapshots.

    `times` names a variable of times that is as long as the path axis.
    """
    if not (order.assumed or times):
        return
    axes = ",".join(axis for axis in order.tensor.axes if axis)
    third = "frequencies" if "frequency" in order.tensor.axes else "paths"
    snapshots = f" The paths may be snapshots, since {times} has as many values." if times else ""
    yield Assumption(
        f"{order.tensor.name} has an order of axes that nothing in the file confirms. It was "
        f"assumed: {shape.users} users, {shape.stations} stations, {shape.rx} rx and {shape.tx} tx "
        f"antennas, {shape.paths} {third}.{snapshots} Name them with the parameter axes: as "
        f"read, axes={axes}.{hint(order.rivals)}",
        changes_answers=True,
    )


def part_warnings(tensor: Tensor, timed: bool) -> Iterator[Assumption]:
    """A warning if the last axis of a real array may be (real, imaginary)."""
    *others, last = tensor.axes
    if tensor.real and tensor.size(last) == 2 and not (timed and last == "path"):
        yield Assumption(
            f"{tensor.name} is real, and its last axis, of length 2, was taken as {last}. If that "
            f"is (real, imaginary), name it part with the parameter axes: "
            f"axes={','.join([*others, 'part'])}. Otherwise give axes={','.join(tensor.axes)}, "
            "or save it as complex.",
            changes_answers=True,
        )


def misfit(candidates: TimingCandidates, order: Order) -> str:
    """What to say, and to advise, where no candidate fits the channels."""
    quantity = candidates.quantity
    return (
        f"{candidates.misfit(order.tensor)} Name the channels' axes in order with the parameter "
        f"axes, or another variable with the parameter {quantity}, or give {quantity}={NONE}."
        f"{hint(order.rivals)}"
    )


def unused_timing(candidates: TimingCandidates, order: Order) -> Iterator[Assumption]:
    """A warning if variables with a usual name of delays or Dopplers were left unread."""
    if candidates.evidence:
        text = f"No {candidates.quantity} were read, and the order of the axes may be wrong. "
        yield Assumption(text + misfit(candidates, order), changes_answers=True)


def rival_timing(quantity: str, fitting: Sequence[Tensor]) -> Iterator[Assumption]:
    """Our own name outranks others. Between those, the choice is a guess."""
    first, *others = (tensor.name for tensor in fitting)
    if others and first.rpartition(".")[2] != quantity:
        yield Assumption(
            f"{first} was taken as the {quantity}, but {', '.join(others[:6])} would fit as well. "
            f"Choose with the parameter {quantity}.",
            changes_answers=True,
        )


def unnamed_timing(variables: dict[str, Any]) -> str:
    """Advice for a file such as np.savez(file, a, tau) writes, or nothing."""
    arrays = {name: x for name, x in variables.items() if getattr(x, "ndim", 0) >= 3}
    real = [name for name, x in arrays.items() if x.dtype.kind == "f"]
    if not real or len(arrays) != len(real) + 1:
        return ""
    return f" Name delays or Dopplers with the parameters delays and dopplers: delays={real[0]}."
