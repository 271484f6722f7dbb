"""A batch of small source links on their bases, rounded or unrounded: `Projected` for many."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from csistore.channel import Bases, Factored
from csistore.channel.blocks import span_indices
from csistore.channel.linalg import Array, squared
from csistore.channel.waves.plane_waves import PlaneWaves
from csistore.tucker.fit.batches import LinkBatch, energies_of, project_batch, projection_errors
from csistore.tucker.packing.layout import PackedLinks, starts_of
from csistore.tucker.packing.pack import PaddedTensor, pack_batch
from csistore.tucker.quantisation.batch_forms import by_link, core_codings, waves_coding
from csistore.tucker.quantisation.integers import LARGEST_CODE, Quantised, step_of
from csistore.tucker.quantisation.projected import HEAVIEST_WEIGHT, step_exponents
from csistore.tucker.quantisation.waves import wave_tensors, waves_from


class RoundedBatch(NamedTuple):
    """The links of a batch at one precision.

    Attributes:
        errors: (link,), relative. It is 1 for a link that is dropped.
        is_unrounded: (link,): those that must stay unrounded, as a code would pass `LARGEST_CODE`.
        parts: The other links, as they are stored.
    """

    errors: Array
    is_unrounded: Array
    parts: list[PackedLinks]


@dataclass(frozen=True, eq=False)
class ProjectedBatch:
    """Source links X of one station, ready to be rounded at any precision.

    Attributes:
        unit: complex64 (link, path, rx rank, tx rank): A^H X B / |X|.
        outside: (link,), the share of each link's energy that lies outside its bases.
        rx_bases: (link, rx, rx rank): each A, whose unused trailing columns are zero.
        tx_basis: B (tx, tx rank).
        waves: If all of these links are plane waves, their rays, one link after another.
        only_waves: Whether no bases are stored, so that links cannot be cores.
    """

    source: LinkBatch
    unit: Array
    outside: Array
    rx_bases: Array
    tx_basis: Array
    waves: PlaneWaves | None
    only_waves: bool
    is_response: bool

    @classmethod
    def of(
        cls,
        batch: LinkBatch,
        bases: Bases,
        station: int,
        waves: PlaneWaves | None,
        only_waves: bool,
        is_response: bool,
    ) -> "ProjectedBatch":
        """Project a batch."""
        rx_bases, (_, tx_basis) = bases.rx_of(batch.users), bases.of(0, station)
        unit = project_batch(batch.slices, rx_bases, tx_basis)
        outside = projection_errors(batch.slices, unit, rx_bases, tx_basis)
        return cls(batch, unit, outside, rx_bases, tx_basis, waves, only_waves, is_response)

    def take(self, links: Array) -> "ProjectedBatch":
        """The links at these ascending positions."""
        if len(links) == len(self.unit):
            return self
        paths = self.source.is_listed.sum(1)
        return replace(
            self,
            source=self.source.take(links),
            unit=self.unit[links],
            outside=self.outside[links],
            rx_bases=self.rx_bases[links],
            waves=self.waves
            and self.waves.take(span_indices(starts_of(paths)[links], paths[links])),
        )

    @property
    def has_row(self) -> Array:
        """(link, rx rank): which columns of each A are used."""
        return np.asarray(self.rx_bases.any(1))

    @property
    def numbers(self) -> Array:
        """(link,): about how many complex numbers are rounded."""
        in_path = self.has_row.sum(1) * self.unit.shape[3]
        if self.waves:
            in_path = self.waves.gains[0].size + 2
        return np.asarray(self.source.is_listed.sum(1) * in_path)

    def unrounded(self) -> tuple[Array, PackedLinks]:
        """The projections themselves, or the waves, in complex64: errors (link,), and the links."""
        is_listed, (count, _, _, tx) = self.source.is_listed, self.unit.shape
        if self.waves:
            tensors = {
                name: PaddedTensor(
                    by_link(x, is_listed), (is_listed, np.ones((count, x.shape[1]), bool))
                )
                for name, x in wave_tensors(self.waves).items()
            }
        else:
            cores = self.unit * self.source.norms.astype(np.float32)[:, None, None, None]
            is_stored = is_listed, self.has_row, np.ones((count, tx), bool)
            tensors = {"core": PaddedTensor(cores, is_stored)}
        return self._stored(is_listed, tensors)

    def rounded(self, rx_weights: Array, tx_weights: Array) -> RoundedBatch:
        """Each link in its cheapest form, as `Projected.rounded` gives it.

        The weights are (link, rx rank), with 0 for unused columns of A, and (link, tx rank).
        """
        count = len(self.unit)
        heaviest = rx_weights.max(1) * tx_weights.max(1)
        result = RoundedBatch(np.ones(count), heaviest > HEAVIEST_WEIGHT, [])
        links = np.flatnonzero((heaviest >= 1) & ~result.is_unrounded)
        if len(links):
            found = self.take(links)._cheapest(rx_weights[links], tx_weights[links])
            result.errors[links], result.is_unrounded[links] = found.errors, found.is_unrounded
            result.parts.extend(found.parts)
        too_fine = np.flatnonzero(result.is_unrounded)
        if len(too_fine):
            result.errors[too_fine], _ = self.take(too_fine).unrounded()
        return result

    def _cheapest(self, rx_weights: Array, tx_weights: Array) -> RoundedBatch:
        """Try every form on links whose weights codes can hold, and store each link's best."""
        count, norms, is_listed = len(self.unit), self.source.norms, self.source.is_listed
        rx_exponents, tx_exponents = step_exponents(rx_weights, tx_weights, norms[:, None])
        rx_scales, tx_scales = norms[:, None] / step_of(rx_exponents), step_of(-tx_exponents)
        scales = (rx_scales[:, :, None] * tx_scales[:, None]).astype(np.float32)
        scaled = self.unit * scales[:, None]

        codings = []
        if not self.only_waves:
            codings = core_codings(scaled, is_listed, rx_exponents, tx_exponents, self.is_response)
        if self.waves:
            even_weights = rx_weights.sum(1) / self.has_row.sum(1) * tx_weights.mean(1) / norms**2
            energies = squared(scaled).sum((2, 3))
            codings.append(waves_coding(self.waves, is_listed, energies, even_weights))
        scores = np.zeros((1 + len(codings), count))  # the first row is for storing nothing
        for row, coding in enumerate(codings, 1):
            scores[row, coding.links] = coding.scores
        best = scores.argmax(0)

        result = RoundedBatch(np.ones(count), np.zeros(count, bool), [])
        for row, coding in enumerate(codings, 1):
            is_best = best[coding.links] == row
            for tensor in coding.tensors.values():
                peaks = np.abs(tensor.entries).reshape(len(is_best), -1).max(1)
                result.is_unrounded[coding.links] |= is_best & (peaks > LARGEST_CODE)
            chosen = np.flatnonzero(is_best & ~result.is_unrounded[coding.links])
            if len(chosen):
                links = coding.links[chosen]
                tensors = {name: x.take(chosen) for name, x in coding.tensors.items()}
                result.errors[links], part = self.take(links)._stored(
                    coding.is_kept[chosen], tensors
                )
                result.parts.append(part)
        return result

    def _stored(
        self, is_kept: Array, tensors: dict[str, PaddedTensor]
    ) -> tuple[Array, PackedLinks]:
        """All links stored as these tensors, over the kept paths (link, path).

        Returns:
            The relative errors (link,) of what the tensors decode to, and the packed links.
        """
        values = {
            name: Quantised(x.entries, x.exponents).values() if x.exponents else x.entries
            for name, x in tensors.items()
        }
        fields: dict[str, Array | int]
        if self.waves and "gains" in tensors:
            rays = {name: x[is_kept] for name, x in values.items()}
            form = waves_from(self.waves.rx, self.waves.tx, rays).form()
            slices = by_link(form.dense().slices, is_kept)
            cores = project_batch(slices, self.rx_bases, self.tx_basis)
            fields = {
                "path_rank": is_kept.sum(1),
                "rx_rank": self.has_row.sum(1),
                "tx_rank": self.tx_basis.shape[1],
                "slice_rank": form.rank if isinstance(form, Factored) else 0,
                "rx_ports": self.waves.rx.code,
                "tx_ports": self.waves.tx.code,
            }
        else:
            cores = values["core"]
            if "path_basis" in values:
                mixed = values["path_basis"] @ cores.reshape(*cores.shape[:2], -1)
                cores = mixed.reshape(*is_kept.shape, *cores.shape[2:])
            sizes = (x.sum(1) for x in tensors["core"].is_stored)
            fields = dict(zip(("path_rank", "rx_rank", "tx_rank"), sizes, strict=True))
        difference, (_, _, rx, tx) = self.unit.copy(), cores.shape
        inverse_norms = (1 / self.source.norms).astype(np.float32)
        difference[:, :, :rx, :tx] -= cores * inverse_norms[:, None, None, None]
        errors = np.sqrt(self.outside + energies_of(difference))
        return errors, pack_batch(self.source, is_kept, list(tensors.values()), **fields)
