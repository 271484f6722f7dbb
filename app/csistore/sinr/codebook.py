"""NR's Type I single-panel codebook, in mode 1 (3GPP TS 38.214, section 5.2.2.2.1).

A panel has N1 columns and N2 rows of cross-polarised ports. Port p is
polarisation x N1 N2 + n1 N2 + n2. A *beam* is an oversampled DFT vector over one polarisation:

    v(l, m)[n1 N2 + n2] = exp(2 pi j (l n1 / (O1 N1) + m n2 / (O2 N2))).

O1 and O2 are the oversampling: 4, or 1 along an axis of one port.

A PMI is (i11, i12, i13, i2), each counted from 0. Its wideband part i1 = (i11, i12, i13) picks two
beams a and b, and i2 the phase phi = j^i2 between the polarisations. The precoder's columns are

    rank 1:       [a; phi a]
    rank 2:       [a; phi a], [b; -phi b]
    ranks 3, 4:   the first of [a; phi a], [b; phi b], [a; -phi a], [b; -phi b]

over sqrt(ports x rank). Here a = v(i11, i12), and i13 picks the offset of b from it. From 16 ports
up, ranks 3 and 4 *split* the panel into two halves of N1 / 2 columns. With w the beam of a half and
theta = exp(j pi i13 / 4), they have a = [w; theta w] and b = [w; -theta w].
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError

PANELS = (
    *((1, 1), (2, 1), (2, 2), (4, 1), (3, 2), (6, 1), (4, 2)),
    *((8, 1), (4, 3), (6, 2), (12, 1), (4, 4), (8, 2), (16, 1)),
)
HIGHEST_RANK = 4
PMI_NAMES = "i11", "i12", "i13", "i2"

_OVERSAMPLING = 4
_SPLIT_PORTS = 16


class Panel(NamedTuple):
    """The ports of a station as the codebook sees them."""

    columns: int  # N1
    rows: int  # N2

    @classmethod
    def of(cls, values: ArrayLike) -> "Panel":
        """From the field `panel` of a query, [N1, N2]."""
        given = tuple(np.ravel(values).tolist())
        if given not in PANELS:
            known = ", ".join(f"[{columns}, {rows}]" for columns, rows in PANELS)
            raise InvalidInputError(f"panel is {list(given)}, but [N1, N2] must be one of {known}.")
        return cls(*map(int, given))

    @property
    def ports(self) -> int:
        """P = 2 N1 N2."""
        return 2 * self.columns * self.rows

    @property
    def highest_rank(self) -> int:
        """The most streams that the codebook has precoders for."""
        return min(HIGHEST_RANK, self.ports)


class WidebandChoices(NamedTuple):
    """What each of some i1 picks. Every field is (i1,)."""

    first_beam: Array  # the row of `Codebook.beams` that a is made of
    second_beam: Array  # likewise for b
    theta: Array  # complex128: the phase between the halves of a split panel


@dataclass(frozen=True)
class Codebook:
    """The precoders of one rank for one panel.

    >>> Codebook(Panel(2, 1), rank=1).precoders(np.array([[2, 0, 0, 1]]))[0, :, 0].round(3) + 0
    array([ 0.5+0.j ,  0. +0.5j,  0. +0.5j, -0.5+0.j ])
    """

    panel: Panel
    rank: int

    @property
    def is_split(self) -> bool:
        """Whether a beam spans half of the panel's columns."""
        return self.rank > 2 and self.panel.ports >= _SPLIT_PORTS

    @property
    def pmi_ranges(self) -> tuple[int, int, int, int]:
        """How many values i11, i12, i13 and i2 each have."""
        (_, along_columns), (_, along_rows) = self._beam_grid
        i13 = 4 if self.is_split else len(self._beam_offsets)
        return along_columns, along_rows, i13, 4 if self.rank == 1 else 2

    @cached_property
    def beams(self) -> Array:
        """v(l, m), with m running fastest, as complex128 (beam, port that it spans)."""
        return np.kron(*self.beam_factors)

    @cached_property
    def beam_factors(self) -> tuple[Array, Array]:
        """The two factors of v(l, m), as complex128 (l, column that it spans) and (m, row)."""
        along_columns, along_rows = (
            np.exp(2j * np.pi * np.outer(np.arange(beams), np.arange(ports)) / beams)
            for ports, beams in self._beam_grid
        )
        return along_columns, along_rows

    @cached_property
    def wideband_indices(self) -> Array:
        """Every i1 in ascending order, as (i1, 3)."""
        return np.indices(self.pmi_ranges[:3]).reshape(3, -1).T

    @cached_property
    def all_wideband_choices(self) -> WidebandChoices:
        """The beams and phases of every i1, in the order of `wideband_indices`."""
        return self.wideband_choices(self.wideband_indices)

    def wideband_choices(self, i1: Array) -> WidebandChoices:
        """The beams and phases of wideband indices (i1, 3)."""
        (i11, i12, i13), (along_columns, along_rows, _, _) = i1.T.astype(int), self.pmi_ranges
        first = i11 * along_rows + i12
        if self.is_split:
            return WidebandChoices(first, first, np.exp(0.25j * np.pi * i13))
        k1, k2 = _OVERSAMPLING * np.array(self._beam_offsets)[i13].T
        second = (i11 + k1) % along_columns * along_rows + (i12 + k2) % along_rows
        return WidebandChoices(first, second, np.ones(len(first), np.complex128))

    def precoders(self, pmi: Array) -> Array:
        """W as complex128 (entry, port, stream), for `pmi` as (entry, 4). Each has norm 1."""
        first, second, theta = self.wideband_choices(pmi[:, :3])
        a, b = self.beams[first], self.beams[second]  # (entry, port of one polarisation or half)
        if self.is_split:
            a, b = np.hstack([a, theta[:, None] * a]), np.hstack([b, -theta[:, None] * b])
        phi = np.array([1, 1j, -1, -1j])[pmi[:, 3], None]
        layers = (
            [(a, phi), (b, -phi)] if self.rank < 3 else [(a, phi), (b, phi), (a, -phi), (b, -phi)]
        )
        columns = [np.hstack([beam, phase * beam]) for beam, phase in layers[: self.rank]]
        return np.asarray(np.stack(columns, -1) / np.sqrt(self.panel.ports * self.rank))

    @property
    def _beam_grid(self) -> list[tuple[int, int]]:
        """Along the columns and along the rows: the ports that a beam spans, and the beams."""
        spans = self.panel.columns // (2 if self.is_split else 1), self.panel.rows
        return [(ports, _OVERSAMPLING * ports if ports > 1 else 1) for ports in spans]

    @property
    def _beam_offsets(self) -> list[tuple[int, int]]:
        """For each i13, the offset of b from a, in orthogonal beams along columns and rows."""
        columns, rows = self.panel
        if self.rank == 1 or columns == 1:
            return [(0, 0)]
        if rows == 1:
            steps = range(min(columns, 4)) if self.rank == 2 else range(1, min(columns, 5))
            return [(step, 0) for step in steps]
        if self.rank == 2:
            return [(0, 0), (1, 0), (0, 1), (1, 1) if columns == rows else (2, 0)]
        return [(1, 0), (0, 1), (1, 1), (2, 0)][: 3 if columns == rows else 4]


def checked_port_map(values: ArrayLike | None, panel: Panel, antennas: int) -> Array | None:
    """The field `port_map` as (transmit antenna, port), or None where antennas are ports."""
    if values is None:
        if antennas != panel.ports:
            raise InvalidInputError(
                f"panel {list(panel)} has {panel.ports} ports, but a station has {antennas} "
                "antennas. Give the panel that it has, or port_map as (transmit antenna, port)."
            )
        return None
    if np.shape(values) != (antennas, panel.ports):
        raise InvalidInputError(
            f"port_map has the shape {np.shape(values)}, but must be (transmit antenna, port) = "
            f"{antennas, panel.ports} for the panel {list(panel)}."
        )
    return np.asarray(values, np.complex128)
