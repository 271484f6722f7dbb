"""Compressed links into flat arrays: from a `Link` each, or from the padded arrays of a batch."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from csistore.channel import Factored
from csistore.channel.linalg import Array
from csistore.tucker.destination import Encoded
from csistore.tucker.fit.batches import LinkBatch
from csistore.tucker.packing.layout import (
    ITEM_TYPES,
    Layout,
    PackedLinks,
    fortran_order,
    starts_of,
    zigzag,
)
from csistore.tucker.quantisation.integers import along_axes
from csistore.tucker.quantisation.waves import wave_tensors


def pack_links(links: Mapping[int, Encoded]) -> PackedLinks:
    """Links by user, without those that were dropped."""
    kept = {user: x for user, x in links.items() if 0 not in x.link.core.shape}
    fields = [_layout_of(encoded) for encoded in kept.values()]
    table = np.array([[x.get(name, 0) for name in Layout._fields] for x in fields], np.int64)
    layout = Layout(*table.reshape(len(kept), len(Layout._fields)).T)
    parts = list(map(_items_of, kept.values(), layout.timing_rows.tolist()))
    lengths, items = {}, {}
    for name, dtype in ITEM_TYPES.items():
        arrays = [own.get(name, []) for own in parts]  # of each link
        lengths[name] = np.array([sum(x.size for x in own) for own in arrays], np.int64)
        pieces = [np.zeros(0, dtype), *(x for own in arrays for x in own)]
        items[name] = np.concatenate(pieces, axis=None, dtype=dtype, casting="unsafe")
    return PackedLinks(np.array(list(kept), np.int64), layout, lengths, items)


def _layout_of(encoded: Encoded) -> dict[str, int]:
    """The link's fields of `Layout`, where they may be other than 0."""
    link, core = encoded.link, encoded.link.core
    fields = {
        "path_count": len(link.paths),
        "path_rank": link.owner_count,
        "rx_rank": core.shape[1],
        "tx_rank": core.shape[2],
        "slice_rank": core.rank if isinstance(core, Factored) else 0,
        "quantised": int(bool(encoded.codes)),
    }
    if waves := encoded.waves:
        fields |= {"rx_ports": waves.rx.code, "tx_ports": waves.tx.code}
    if link.time_basis is not None:
        fields["snapshots"], fields["slice_count"] = link.time_basis.shape
        timing = link.delays, link.dopplers
        fields["timing_rows"] = max(1 if x is None else len(x) for x in timing)
    return fields


def _items_of(encoded: Encoded, timing_rows: int) -> dict[str, list[Array]]:
    """For each ragged array, the arrays whose entries in C order are the link's items."""
    link = encoded.link
    parts = {"paths": [np.diff(link.paths, prepend=0)]}  # steps compress far better than indices
    for name, values in ("delays", link.delays), ("dopplers", link.dopplers):
        shape = timing_rows or 1, len(link.paths)
        parts[name] = [np.broadcast_to(np.nan if values is None else values, shape)]
    if link.owners is not None:
        parts["owners"] = [link.owners]
    if encoded.codes:
        # Columns fade along the last axis, so in Fortran order zeros come in runs.
        parts["codes"] = [zigzag(x.codes.ravel("F")) for x in encoded.codes.values()]
        parts["exponents"] = [axis for x in encoded.codes.values() for axis in x.exponents]
    else:
        parts["values"] = [*wave_tensors(encoded.waves).values()] if encoded.waves else link.tensors
    return parts


class PaddedTensor(NamedTuple):
    """One tensor of each link of a batch, such as its core, padded to one shape.

    Attributes:
        entries: complex64 (link, n0, n1, ...): codes, or without `exponents` the values.
        is_stored: (link, n0), (link, n1), ...: the indices along each axis that a link stores.
        exponents: int16 of the same shapes, as in `Quantised`.
    """

    entries: Array
    is_stored: tuple[Array, ...]
    exponents: tuple[Array, ...] = ()

    def take(self, links: Array) -> "PaddedTensor":
        """The tensors of the links at these positions."""
        return PaddedTensor(
            self.entries[links],
            tuple(x[links] for x in self.is_stored),
            tuple(x[links] for x in self.exponents),
        )


def pack_batch(
    batch: LinkBatch, is_kept: Array, tensors: Sequence[PaddedTensor], **fields: Array | int
) -> PackedLinks:
    """The links of a batch, each of which keeps at least one path.

    Args:
        batch: The source links, for their users, paths, delays and Dopplers.
        is_kept: (link, path), the paths that are stored.
        tensors: In stored order. All are quantised, or none is.
        fields: Those of `Layout`, other than `path_count` and `quantised`.
    """
    count, path_count, is_quantised = len(is_kept), is_kept.sum(1), bool(tensors[0].exponents)
    layout = Layout.of(count, path_count=path_count, quantised=int(is_quantised), **fields)
    items = {name: np.zeros(0, dtype) for name, dtype in ITEM_TYPES.items()}
    lengths = dict.fromkeys(ITEM_TYPES, np.zeros(count, np.int64))

    paths, firsts = batch.paths[is_kept], starts_of(path_count)
    steps = np.diff(paths, prepend=0)
    steps[firsts] = paths[firsts]
    items["paths"] = steps.astype(ITEM_TYPES["paths"])
    items["delays"], items["dopplers"] = batch.delays[is_kept], batch.dopplers[is_kept]
    lengths |= dict.fromkeys(("paths", "delays", "dopplers"), path_count)

    rows, masks = [], []  # each (link, entry), in the order in which entries are stored
    for tensor in tensors:
        first, *others = along_axes(tensor.is_stored)
        entries, mask = tensor.entries, first
        for other in others:
            mask = mask & other
        if is_quantised:
            entries, mask = fortran_order(entries), fortran_order(mask)
        rows.append(entries.reshape(count, -1))
        masks.append(mask.reshape(count, -1))
    is_stored = np.hstack(masks)
    numbers, number_count = np.hstack(rows)[is_stored], np.count_nonzero(is_stored, axis=1)
    if is_quantised:
        items["codes"], lengths["codes"] = zigzag(numbers).ravel(), 2 * number_count
        is_stored = np.hstack([x for tensor in tensors for x in tensor.is_stored])
        items["exponents"] = np.hstack([x for own in tensors for x in own.exponents])[is_stored]
        lengths["exponents"] = is_stored.sum(1)
    else:
        items["values"], lengths["values"] = numbers, number_count
    return PackedLinks(batch.users, layout, lengths, items)
