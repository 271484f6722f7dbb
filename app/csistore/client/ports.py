"""Port maps, for stations that have more antennas than the codebook has ports."""

import numpy as np
from numpy.typing import ArrayLike

from csistore.client.keywords import Array
from csistore.errors import InvalidInputError


def subarray_port_map(panel: ArrayLike, *, columns: int, rows: int) -> Array:
    """The `port_map` in which each port feeds one sub-array of a cross-polarised array, in phase.

    >>> subarray_port_map([2, 1], columns=2, rows=4).shape
    (16, 4)

    The array is cut into N1 x N2 equal rectangles, each with a port for either polarisation.
    Antennas are in Sionna's order: polarisation, then column, then row, which runs fastest.

    Args:
        panel: [N1, N2], the columns and rows of ports, as in the query.
        columns: Of the array's cross-polarised pairs. A multiple of N1.
        rows: Likewise, a multiple of N2.

    Returns:
        Real weights as (transmit antenna, port) = (2 x columns x rows, 2 N1 N2). Each column has
        norm 1, so that the antennas send the power that the ports are given.
    """
    port_columns, port_rows = _counts("panel", panel, 2, "[N1, N2], two whole numbers")
    polarisations = np.eye(2)
    along_columns = _shares("columns", columns, port_columns)
    along_rows = _shares("rows", rows, port_rows)
    return np.kron(polarisations, np.kron(along_columns, along_rows))


def _shares(name: str, given: int, ports: int) -> Array:
    """Along one side of the array, the weight of each antenna in each port: (antenna, port)."""
    (antennas,) = _counts(name, given, 1, "a whole number")
    size, left_over = divmod(antennas, ports)
    if left_over:
        raise InvalidInputError(
            f"{name} is {antennas}, but must be a multiple of the panel's {ports} {name} of ports."
        )
    return np.asarray(np.eye(ports).repeat(size, axis=0) / np.sqrt(size))


def _counts(name: str, given: ArrayLike, length: int, wanted: str) -> list[int]:
    values = np.ravel(given)
    is_numbers = len(values) == length and values.dtype.kind in "iuf"
    if not (is_numbers and all(x >= 1 and float(x).is_integer() for x in values)):
        raise InvalidInputError(f"{name} is {given!r}, but must be {wanted} from 1 up.")
    return [int(x) for x in values]
