"""Values that cannot be in the unit that is assumed: seconds, hertz, and linear gains."""

from collections.abc import Iterable, Iterator

import numpy as np

from csistore.channel.averaging import Averaging, rms_deviation
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.assumptions import Assumption
from csistore.formats.axes import Part

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}

_NO_PATH = -1  # Sionna RT's delay where there is no path
_IMPOSSIBLE = {"delays": 100.0, "dopplers": 1e8}  # in seconds and in hertz
_LONG_DELAY = 0.6  # seconds: more than to a geostationary satellite and back
_LONG_ECHO = 0.01  # seconds between a link's first and last path: 3,000 km
_UNITS = f"the parameter delay_unit ({', '.join(SECONDS)})"

# Negative numbers are decibels if this many of them go this low.
_DECIBEL_COUNT, _DECIBEL_DEPTH = 4, -6


class PathValues:
    """A variable of delays or Dopplers, one link at a time. It remembers what it has seen."""

    def __init__(self, part: str, name: str, values: Part, unit: str | None) -> None:
        self.part, self.name, self._values, self._unit = part, name, values, unit
        self._largest = self._between_paths = self._between_antennas = self._deviation = 0.0

    def exact(self, user: int, station: int, snapshots: range) -> Array:
        """(rx, tx, path, snapshot), with length 1 where they are shared, and NaN for no path."""
        values = self._values(user, station, snapshots).astype(np.float64)
        valid = np.isfinite(values) & ~((self.part == "delays") & (values == _NO_PATH))
        return np.where(valid, values, np.nan) * SECONDS[self._unit or "s"]

    def averaged(self, user: int, station: int, snapshots: range) -> tuple[Array, Array]:
        """The mean over the antennas, or NaN, and the spread over them: (path, snapshot or 1)."""
        values = self.exact(user, station, snapshots)
        valid = ~np.isnan(values)
        with np.errstate(invalid="ignore", over="ignore"):
            mean = values.sum((0, 1), where=valid) / valid.sum((0, 1))
            return mean, np.fmax.reduce(values, (0, 1)) - np.fmin.reduce(values, (0, 1))

    def deviation(
        self, user: int, station: int, snapshots: range, gains: Array, means: Array
    ) -> float:
        """What is lost by keeping only the `means` of `averaged`, as in `rms_deviation`.

        `gains` is (rx, tx, path, snapshot), and `means` is (path, snapshot or 1).
        """
        values = self.exact(user, station, snapshots)[:, :, : len(means)]
        with np.errstate(invalid="ignore", over="ignore"):  # empty paths may hold any padding
            found = rms_deviation(gains[:, :, : len(means)], values - means)
        self._deviation = max(self._deviation, found)
        return found

    def check(self, means: Array, spreads: Array) -> None:
        """Takes those of a link's paths that are not empty."""
        if not len(means):
            return
        if (largest := float(np.abs(means).max())) >= _IMPOSSIBLE[self.part]:
            raise InvalidInputError(
                f"{self.name} reaches {largest:.3g} s, which no delay does. Give its unit with "
                f"{_UNITS}."
                if self.part == "delays"
                else f"{self.name} reaches {largest:.3g} Hz, which no Doppler shift does. Save "
                "dopplers in hertz without the carrier, or leave them out with dopplers=none."
            )
        self._largest = max(self._largest, largest)
        self._between_paths = max(self._between_paths, float(np.ptp(means)))
        self._between_antennas = max(self._between_antennas, float(spreads.max()))

    def warnings(self) -> Iterator[Assumption]:
        delays = self.part == "delays"
        long = self._largest > _LONG_DELAY or self._between_paths > _LONG_ECHO
        if delays and long and not self._unit:
            yield Assumption(
                f"{self.name} was taken as seconds, but reaches {self._largest:.3g}, which is very "
                f"long for a radio path. Give its unit with {_UNITS}.",
                changes_answers=True,
            )
        spread = self._between_antennas
        amount = f"{spread / SECONDS['ns']:.4g} ns" if delays else f"{spread:.4g} Hz"
        for effect in Averaging(**{self.part: self._deviation}).warnings():
            yield Assumption(
                f"The {self.part} in {self.name} differ between antenna pairs, with a spread of "
                f"up to {amount} for one path. {effect} Or simulate plane waves (in Sionna RT, "
                f"synthetic_array=True), or keep only what is exact with {self.part}=none.",
                changes_answers=False,  # each answer is judged by its own frequencies and times
            )


def check_linear(name: str, links: Iterable[Array]) -> None:
    """Refuse gains in decibels. This reads only up to the first link that shows they are not."""
    named = name.endswith(("dB", "dBm")) or name.lower().endswith(("_db", "_dbm"))
    count, lowest = 0, 0.0
    for link in links:
        if link.dtype.kind == "c" or (not named and (link > 0).any()):
            return
        negative = link[(link < 0) & np.isfinite(link)]
        count, lowest = count + negative.size, min(lowest, float(negative.min(initial=0)))
    if count >= _DECIBEL_COUNT and lowest <= _DECIBEL_DEPTH:
        raise InvalidInputError(
            f"{name} is real and {'' if named else 'all '}negative, down to {lowest:.3g}, so it "
            "holds decibels. Save complex amplitudes: 10^(dB / 20) exp(j phase)."
        )
