"""How the packed links of a compression lie in its Zarr group. docs/format.md is the manual."""

import google_crc32c
import numpy as np

from csistore.channel.linalg import Array
from csistore.store.arrays import Ragged
from csistore.tucker.packing.layout import ITEM_TYPES, Layout, PackedLinks

FORMAT_VERSION = 3

# The highest level pays where timing and exponents are a third of a compression, as with rays.
# On the codes it takes twenty times as long, and saves under 2%.
RAGGED = (
    Ragged("paths", "kept_path", ITEM_TYPES["paths"], chunk=1 << 16, level=5),
    Ragged("delays", "timing", ITEM_TYPES["delays"], chunk=1 << 16, level=9),
    Ragged("dopplers", "timing", ITEM_TYPES["dopplers"], chunk=1 << 16, level=9),
    Ragged("values", "value", ITEM_TYPES["values"], chunk=1 << 18, level=1),
    Ragged("codes", "code", ITEM_TYPES["codes"], chunk=1 << 18, level=5, bits=True),
    Ragged("exponents", "exponent", ITEM_TYPES["exponents"], chunk=1 << 17, level=9),
    Ragged("owners", "slice", ITEM_TYPES["owners"], chunk=1 << 16, level=5),
)

# The tables (user, column).
TABLE_TYPES = dict.fromkeys(Layout._fields, "<i4") | {"link_error": "<f4", "link_crc32c": "<u4"}

# The tables of `Layout` that are left out of a group if they are all 0.
OPTIONAL_TABLES = "snapshots", "slice_count", "timing_rows", "rx_ports", "tx_ports"


def link_checksums(packed: PackedLinks) -> Array:
    """The CRC32C over each link's items, as uint32 (link,).

    It catches what chunk checksums cannot: a sound chunk in the wrong place.
    """
    checksums = [0] * len(packed.users)
    for ragged in RAGGED:
        if len(items := packed.items[ragged.name]):
            starts = packed.starts[ragged.name] * items.itemsize
            stops = starts + packed.lengths[ragged.name] * items.itemsize
            spans = map(items.tobytes().__getitem__, map(slice, starts.tolist(), stops.tolist()))
            checksums = list(map(google_crc32c.extend, checksums, spans))
    return np.array(checksums, np.uint32)
