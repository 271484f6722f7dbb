"""The values of delays and Dopplers: in seconds and hertz, averaged over antennas, and checked."""

from collections.abc import Iterator

import numpy as np

from csistore.channel.averaging import Averaging, rms_deviation
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.inference.assumptions import Assumption
from csistore.formats.inference.axes import Ends, LinkReader
from csistore.formats.inference.units import Unit

_ANTENNAS = -4, -3  # their axes
_NO_PATH = -1  # the delay that marks an absent path, in whichever unit
_IMPOSSIBLE = {"delays": 100.0, "dopplers": 1e8}  # in seconds and in hertz
_LONG_DELAY = 0.6  # seconds: more than to a geostationary satellite and back
_LONG_ECHO = 0.01  # seconds between a link's first and last path: 3,000 km
_UNITS = "the parameter delay_unit (s, ms, us, ns)"


class PathValues:
    """A variable of delays or Dopplers. It remembers the extremes of what has been read."""

    def __init__(self, quantity: str, name: str, values: LinkReader, unit: Unit | None) -> None:
        self.quantity, self.name, self._values, self._unit = quantity, name, values, unit
        self._largest = self._between_paths = self._between_antennas = self._deviation = 0.0

    def exact(self, user: Ends, station: int, snapshots: range) -> Array:
        """(..., rx, tx, path, snapshot), with length 1 where shared, and NaN for no path."""
        stated = self._values(user, station, snapshots).astype(np.float64)
        values = self._unit.convert(stated) if self._unit else stated
        is_absent = (self.quantity == "delays") & ((stated == _NO_PATH) | (values == _NO_PATH))
        return np.where(np.isfinite(values) & ~is_absent, values, np.nan)

    def averaged(self, user: Ends, station: int, snapshots: range) -> tuple[Array, Array]:
        """The mean over the antennas, or NaN, and the spread: each (..., path, snapshot or 1)."""
        values = self.exact(user, station, snapshots)
        valid = ~np.isnan(values)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = values.sum(_ANTENNAS, where=valid) / valid.sum(_ANTENNAS)
            return mean, np.fmax.reduce(values, _ANTENNAS) - np.fmin.reduce(values, _ANTENNAS)

    def deviation(
        self, user: Ends, station: int, snapshots: range, gains: Array, means: Array
    ) -> Array:
        """What each link loses by keeping only the `means` of `averaged`, as in `rms_deviation`.

        `gains` is (..., rx, tx, path, snapshot), and `means` is (..., path, snapshot or 1).
        """
        paths = means.shape[-2]
        values = self.exact(user, station, snapshots)[..., :paths, :]
        with np.errstate(invalid="ignore", over="ignore"):  # empty paths may hold any padding
            found = rms_deviation(gains[..., :paths, :], values - means[..., None, None, :, :])
        self._deviation = max(self._deviation, float(found.max()))
        return found

    def check(self, values: Array, spreads: Array | None = None) -> None:
        """Refuse values that are impossible, and remember those that may bring a warning.

        `values` is (link, entry), and `spreads` has any shape. Both are NaN for empty paths.
        """
        if (largest := _largest(np.abs(values))) >= _IMPOSSIBLE[self.quantity]:
            raise InvalidInputError(
                f"{self.name} reaches {largest:.3g} s, which no delay does. Give its unit with "
                f"{_UNITS}."
                if self.quantity == "delays"
                else f"{self.name} reaches {largest:.3g} Hz, which no Doppler shift does. Save "
                "dopplers in hertz without the carrier, or leave them out with dopplers=none."
            )
        self._largest = max(self._largest, largest)
        last, first = (x.reduce(values, 1, initial=np.nan) for x in (np.fmax, np.fmin))
        self._between_paths = max(self._between_paths, _largest(last - first))
        if spreads is not None:
            self._between_antennas = max(self._between_antennas, _largest(spreads))

    def warnings(self) -> Iterator[Assumption]:
        """Warnings of delays that may not be seconds, and of what averaging has lost."""
        delays = self.quantity == "delays"
        long = self._largest > _LONG_DELAY or self._between_paths > _LONG_ECHO
        if delays and long and not self._unit:
            yield Assumption(
                f"{self.name} was taken as seconds, but reaches {self._largest:.3g}, which is very "
                f"long for a radio path. Give its unit with {_UNITS}.",
                changes_answers=True,
            )
        spread = self._between_antennas
        amount = f"{spread / 1e-9:.4g} ns" if delays else f"{spread:.4g} Hz"
        for effect in Averaging(**{self.quantity: self._deviation}).warnings():
            yield Assumption(
                f"The {self.quantity} in {self.name} differ between antenna pairs, with a spread "
                f"of up to {amount} for one path. {effect} Or simulate plane waves (in Sionna RT, "
                f"synthetic_array=True), or keep only what is exact with {self.quantity}=none.",
                changes_answers=False,  # each answer is judged by its own frequencies and times
            )


def _largest(values: Array) -> float:
    """The largest that is not NaN, and at least 0."""
    return float(np.fmax.reduce(values, None, initial=0))
