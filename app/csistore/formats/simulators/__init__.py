"""What each simulator calls its variables, how it orders their axes, and its other habits.

To add one, write a module whose `SIMULATOR` is a `protocol.Simulator`, and list it here.
"""

from importlib import import_module
from typing import Any

from csistore.formats.containers.mat_files import Tree
from csistore.formats.simulators.protocol import Simulator


def _in_module(name: str) -> Simulator:
    simulator: Simulator = import_module(f"{__name__}.{name}").SIMULATOR
    return simulator


# They are tried in this order, which is also that of the layouts in a message.
SIMULATORS = [
    _in_module("deepmimo"),
    _in_module("sionna"),
    _in_module("matlab"),
    _in_module("neoradium"),
    _in_module("quadriga"),
]


def nested_variables(name: str, root: Any, tree: Tree) -> dict[str, Any]:
    """The variables that the first simulator to know this nested cell array finds in it."""
    return next(filter(None, (x.nested_variables(name, root, tree) for x in SIMULATORS)), {})
