"""NaN in place of the paths that a link does not have."""

from collections.abc import Iterator

import numpy as np

from csistore.channel.linalg import Array
from csistore.formats.inference.assumptions import Assumption


class Padding:
    """Removes it from the links of a variable, and remembers if no delays confirmed it."""

    def __init__(self, name: str) -> None:
        self._name, self._unconfirmed, self._whole_link = name, False, False

    def removed(self, values: Array, path_axis: int, delays: Array | None) -> Array:
        """Zeros for each path that is NaN throughout, if it has no delay or ends the link.

        `values` has four axes for each link, with snapshots last and paths at `path_axis` from the
        end. `delays` is (..., path, snapshot or 1). Any other NaN is a fault in the data, and
        stays to be refused.
        """
        if values.dtype.kind not in "fc" or not values.size:
            return values
        by_path = np.moveaxis(values, path_axis, -4)
        if not np.isnan(by_path[..., 0, 0, :]).any():
            return values
        absent = np.asarray(np.isnan(by_path).all((-3, -2)))  # (..., path, snapshot)
        padding = last = np.logical_and.accumulate(absent[..., ::-1, :], -2)[..., ::-1, :]
        if delays is None:
            self._unconfirmed |= bool(last.any())
            self._whole_link |= bool(last[..., 0, :].any())
        else:
            padding = (absent & np.isnan(delays)) | (last & (delays == 0))
        return np.moveaxis(np.where(padding[..., None, None, :], 0, by_path), -4, path_axis)

    def warnings(self) -> Iterator[Assumption]:
        """A warning if NaN was taken for absent paths, and no delays confirmed it."""
        if self._unconfirmed:
            where = "all paths of a link" if self._whole_link else "the last paths of a link"
            yield Assumption(
                f"{self._name} is NaN in {where}. They were taken as absent, but no delays confirm "
                "that, and a simulation may have failed. If they are absent, save them as zeros, "
                "or save delays that are NaN or -1 there.",
                changes_answers=True,
            )
