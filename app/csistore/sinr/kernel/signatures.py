"""The Numba types of what Python hands to the kernel, and how an entry point declares them."""

import inspect
from collections.abc import Callable
from typing import Any

from numba import types

from csistore.sinr.kernel import records
from csistore.sinr.kernel.compiler import F, array, entry
from csistore.sinr.kernel.memory import INDEX


def record_type(record: Any) -> Any:
    """The Numba type of a named tuple of int64.

    With it, `pointer(type, table)[k].field` reads row k of a table in place, by the field's name.
    """
    return types.NamedUniTuple(INDEX, len(record._fields), record)


LINK_RECORD = record_type(records.LinkRecord)
COORDINATE_RECORD = record_type(records.CoordinateRecord)
ACTIVE_LINK = record_type(records.ActiveLink)
RECEIVER_ROW = record_type(records.ReceiverRow)
STREAM_PLACE = record_type(records.StreamPlace)
ALLOCATION = record_type(records.Allocation)

RECORD_TABLE = array(INDEX, 2)  # (record, field)


def entry_point(**argument_types: Any) -> Callable[[F], F]:
    """`compiler.entry`, with each type given under the name of its argument."""

    def decorate(function: F) -> F:
        in_order = [argument_types[name] for name in inspect.signature(function).parameters]
        return entry(*in_order)(function)

    return decorate
