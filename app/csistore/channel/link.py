"""One link, as uploaded or as compressed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from csistore.channel.forms import Dense, Factored, Form
from csistore.channel.linalg import Array, adjoint, times


@dataclass(frozen=True)
class Link:
    """The paths from one station to one user.

    Path `paths[i]` has the slice A (sum over q of C[i, q] G[q]) B^H, where G is `core`, and A, B
    and C are `rx_basis`, `tx_basis` and `path_basis`. A basis that is None is the identity, so a
    source link is just a core. Paths that are not listed are zero. `delays` (s) and `dopplers`
    (Hz) are those of the listed paths. In a frequency response, the paths are all of its samples.

    In a time series, G[q] at snapshot t is the sum of `time_basis[t, r]` times slice r of the core,
    over the r whose entry in `owners` is q. Delays and Dopplers then have a row for each snapshot,
    or one for all. Only `at` makes channels of such a link.
    """

    core: Form
    paths: Array
    delays: Array | None = None
    dopplers: Array | None = None
    path_basis: Array | None = None
    rx_basis: Array | None = None
    tx_basis: Array | None = None
    time_basis: Array | None = None
    owners: Array | None = None

    @classmethod
    def silent(cls, rx: int, tx: int) -> "Link":
        """A link with no paths."""
        core = Dense(np.zeros((0, rx, tx), np.complex64))
        return cls(core, np.zeros(0, np.int64), np.zeros(0), np.zeros(0))

    @classmethod
    def assemble(
        cls,
        tensors: Mapping[str, Array],
        paths: Array,
        delays: Array | None,
        dopplers: Array | None,
        owners: Array | None = None,
    ) -> "Link":
        """From any bases, and either `core` or `left` and `right` as (slice * rank, antennas)."""
        bases = {name: tensor for name, tensor in tensors.items() if name.endswith("_basis")}
        if "core" in tensors:
            return cls(Dense(tensors["core"]), paths, delays, dopplers, owners=owners, **bases)
        count = len(paths if owners is None else owners)
        sides = (tensors[side] for side in ("left", "right"))
        core = Factored(*(side.reshape(count, -1, side.shape[1]) for side in sides))
        return cls(core, paths, delays, dopplers, owners=owners, **bases)

    @property
    def tensors(self) -> list[Array]:
        """The complex arrays, in the order in which they are stored."""
        bases = self.rx_basis, self.tx_basis, self.path_basis, self.time_basis
        return [*(basis for basis in bases if basis is not None), *self.core.arrays]

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take."""
        arrays = *self.tensors, self.paths, self.delays, self.dopplers, self.owners
        return sum(array.nbytes for array in arrays if array is not None)

    def with_core(self, core: Form, kept: Array | None = None, **bases: Array | None) -> "Link":
        """A link over the same paths, or over those at the positions `kept`, with a new core."""
        keep = slice(None) if kept is None else kept
        delays, dopplers = (
            None if x is None else x[..., keep] for x in (self.delays, self.dopplers)
        )
        return Link(core, self.paths[keep], delays, dopplers, **bases)

    @property
    def owner_count(self) -> int:
        """How many G[q] there are."""
        return int((self.paths if self.path_basis is None else self.path_basis).shape[-1])

    def at(self, snapshot: int) -> "Link":
        """One snapshot of a time series. Any other link is its own."""
        if self.time_basis is None or self.owners is None:
            return self
        weights = self.time_basis[snapshot]
        timing = self.delays, self.dopplers
        rows = [None if x is None else x[snapshot % len(x)] for x in timing]
        link = replace(self, delays=rows[0], dopplers=rows[1], time_basis=None, owners=None)
        if isinstance(self.core, Dense):
            return replace(link, core=self.core.summed(weights, self.owners, self.owner_count))
        # Factors cannot be added, so a path is listed once for each slice that it has here.
        live = np.flatnonzero(weights)
        left, right = (side[live] for side in self.core.arrays)
        core, owners = Factored(left * weights[live, None, None], right), self.owners[live]
        delays, dopplers = (None if x is None else x[owners] for x in rows)
        return replace(link, core=core, paths=self.paths[owners], delays=delays, dopplers=dopplers)

    def core_channels(self, coefficients: Array) -> Array:
        """H~ for path coefficients (instant, path), as (instant, rx rank, tx rank)."""
        return self.core.combine(self._mixed(coefficients))

    def channels(self, coefficients: Array) -> Array:
        """A H~ B^H for path coefficients (instant, path), as (instant, rx, tx)."""
        return self._expanded(Dense(self.core_channels(coefficients)))

    def slices(self, kept: slice = slice(None)) -> Array:
        """The slices of the listed paths, as (path, rx, tx)."""
        if self.path_basis is None:
            return self._expanded(self.core.take(kept))
        return self._expanded(Dense(self.core.combine(self.path_basis[kept])))

    def tensor(self, paths: int) -> Array:
        """The whole tensor, as (rx, tx, path)."""
        slices = self.slices()
        tensor = np.zeros((*slices.shape[1:], paths), np.complex64)
        if len(np.unique(self.paths)) < len(self.paths):
            np.add.at(tensor.transpose(2, 0, 1), self.paths, slices)
        else:
            tensor[:, :, self.paths] = slices.transpose(1, 2, 0)
        return tensor

    def apply_to_rows(self, coefficients: Array, vectors: Array, to_station: bool = False) -> Array:
        """H v for each vector v, or H^H v `to_station`.

        A core that is narrower than the vectors is zero in the remaining columns.

        Args:
            coefficients: The path coefficients of H, as (instant, path).
            vectors: (instant, stream, tx), or (instant, stream, rx) `to_station`.

        Returns:
            (instant, stream, rx), or (instant, stream, tx) `to_station`.
        """
        (_, rx, tx), a, b = self.core.shape, self.rx_basis, self.tx_basis
        if to_station:  # H^H v = B conj(H~^T conj(A^H v))
            inner = vectors[..., :rx].conj() if a is None else times(vectors.conj(), a)
            found = self.core.apply_to_rows(self._mixed(coefficients), inner, transposed=True)
            return found.conj() if b is None else times(found.conj(), b.mT)
        inner = vectors[..., :tx] if b is None else times(vectors, b.conj())
        found = self.core.apply_to_rows(self._mixed(coefficients), inner)
        return found if a is None else times(found, a.mT)

    carry = apply_to_rows  # a released name

    def apply(self, coefficients: Array, precoders: Array) -> Array:
        """`apply_to_rows` by columns: precoders (tx, instant, stream) -> (instant, rx, stream)."""
        return self.apply_to_rows(coefficients, np.moveaxis(precoders, -3, -1)).mT

    def _mixed(self, coefficients: Array) -> Array:
        """The weight of each slice of the core, c C, as (instant, slice)."""
        if self.path_basis is None:
            return coefficients
        if coefficients.dtype.kind == "i":
            return np.asarray(self.path_basis[coefficients])
        return np.asarray(coefficients @ self.path_basis)

    def _expanded(self, core: Form) -> Array:
        """A X B^H for each slice X of `core`, as (slice, rx, tx)."""
        rx, tx = (None if x is None else adjoint(x) for x in (self.rx_basis, self.tx_basis))
        return core.project(rx, tx).dense().slices
