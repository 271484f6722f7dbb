"""The questions that a data set or a compression answers, however they reach it."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, Never, overload

import numpy as np
from numpy.typing import ArrayLike

from csistore.client.keywords import (
    Array,
    ComplexArrayLike,
    Direction,
    Interference,
    Precoder,
    ReportInterference,
    given,
    given_keywords,
)
from csistore.client.reports import CsiReports
from csistore.errors import InvalidInputError, UnverifiedWarning

POWERS = "stream_power", "stream_power_dbm"


class Answer(NamedTuple):
    """The arrays that a query asked for, in that order, and the warnings that concern it."""

    arrays: list[Array]
    warnings: list[str]


class Queries(ABC):
    """The query methods. A subclass says in `_answer` where a query goes.

    Every method raises InvalidInputError for a wrong value, shape or keyword, and issues an
    UnverifiedWarning for each warning of its answer. Indices count from 0.
    """

    @abstractmethod
    def _answer(self, question: str, fields: dict[str, Any], arrays: Sequence[str]) -> Answer:
        """Send one query.

        Args:
            question: "sinr", "csi", "grants", "gains", "channels", "paths" or "link".
            fields: Those that were given, named as in the API. None of them is None.
            arrays: The names of the answer's arrays that are wanted.
        """

    def _default_conditions(self) -> dict[str, Any]:
        """The conditions of a SINR query that does not give its own."""
        return {}

    def sinr(
        self,
        *,
        noise_power: ArrayLike | None = None,
        noise_power_dbm: ArrayLike | None = None,
        stream_power: ArrayLike | None = None,
        stream_power_dbm: ArrayLike | None = None,
        streams: int | None = None,
        interference: Interference | None = None,
        times: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        coefficients: ComplexArrayLike | None = None,
        users: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        precoder: Precoder | None = None,
        regularization: float | None = None,
        codebook: ComplexArrayLike | None = None,
        codebook_index: ArrayLike | None = None,
        csi_times: ArrayLike | None = None,
        csi_frequencies: ArrayLike | None = None,
        direction: Direction | None = None,
        eesm_beta: ArrayLike | None = None,
        **unknown: Never,
    ) -> Array:
        """The linear SINR of each stream at an LMMSE receiver, as (time, frequency, user, stream).

            sinr = dataset.sinr(noise_power_dbm=-106, streams=2, frequencies=[0, 360e3])

        A user axis runs over `users`. On a compression, the noise, the stream power, `streams` and
        `interference` default to the conditions that it was made for.

        Args:
            noise_power: Watts at each receive antenna. A number or (user,), and in the uplink a
                number or (station,). This or `noise_power_dbm` is required.
            noise_power_dbm: The same in dBm.
            stream_power: Watts; 1 by default. A number, or (time, frequency, user, stream), in
                which an axis of length 1 is repeated. A stream at 0 is not sent, and has SINR 0.
            stream_power_dbm: The same in dBm, with -inf or None for a stream that is not sent.
            streams: How many each user is sent. By default 1, or the length of the last axis of
                `stream_power` or `codebook`.
            interference: Whose streams interfere: "all" other scheduled users' (the default),
                only those of the "first_user" of each other cell, or "none".
            times: Seconds, (time,); the first snapshot by default. Times that are not stored
                need Dopplers.
            frequencies: Hertz from the carrier, (frequency,); the first sample, or 0, by default.
                Paths need delays for any other.
            coefficients: In place of `times`, a complex factor for each path of the whole
                network, (time, user, station, path).
            users: The scheduled users, (user,); all by default. The others are sent nothing.
            serving: A station for every user of the network, in place of the stored ones.
            precoder: "svd" (the default), "rzf", "rzf_antennas", "conjugate" or "codebook".
            regularization: The alpha of regularised zero forcing; 0 is zero forcing. By default
                the noise over the mean power of the station's streams.
            codebook: Complex precoders, (entry, transmit antenna, stream), used as given.
            codebook_index: Each user's entry, (time, frequency, user), in which an axis of length
                1 is repeated. A codebook of one entry needs none.
            csi_times: Seconds at which the precoders' channels were measured: a number or
                (time,). `times` by default.
            csi_frequencies: Hertz at which they were measured: a number or (frequency,).
                `frequencies` by default.
            direction: "downlink" (the default), or "uplink", whose channel is the transpose.
            eesm_beta: Checked, but only `sinr_with_effective` returns what it adds.
        """
        (sinr,) = self._query("sinr", given_keywords(locals()), "sinr")
        return sinr

    def sinr_with_effective(
        self,
        eesm_beta: ArrayLike,
        *,
        noise_power: ArrayLike | None = None,
        noise_power_dbm: ArrayLike | None = None,
        stream_power: ArrayLike | None = None,
        stream_power_dbm: ArrayLike | None = None,
        streams: int | None = None,
        interference: Interference | None = None,
        times: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        coefficients: ComplexArrayLike | None = None,
        users: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        precoder: Precoder | None = None,
        regularization: float | None = None,
        codebook: ComplexArrayLike | None = None,
        codebook_index: ArrayLike | None = None,
        csi_times: ArrayLike | None = None,
        csi_frequencies: ArrayLike | None = None,
        direction: Direction | None = None,
        **unknown: Never,
    ) -> tuple[Array, Array]:
        """`sinr`, and from the same query the linear effective SINR as (time, user).

            sinr, effective = dataset.sinr_with_effective(5, noise_power_dbm=-106)

        The effective SINR is -beta ln mean exp(-SINR / beta), over the frequencies and streams
        that the user is sent. `sinr` explains the keywords, and gives their defaults.

        Args:
            eesm_beta: The linear beta of that mapping: a number or (user,).
            noise_power: Watts. A number or (user,), and in the uplink a number or (station,).
            noise_power_dbm: The same in dBm.
            stream_power: Watts. A number or (time, frequency, user, stream).
            stream_power_dbm: The same in dBm.
            streams: How many each user is sent.
            interference: "all", "first_user" or "none".
            times: Seconds, (time,).
            frequencies: Hertz from the carrier, (frequency,).
            coefficients: Complex, (time, user, station, path), in place of `times`.
            users: The scheduled users, (user,).
            serving: A station for every user of the network.
            precoder: "svd", "rzf", "rzf_antennas", "conjugate" or "codebook".
            regularization: The alpha of regularised zero forcing.
            codebook: Complex, (entry, transmit antenna, stream).
            codebook_index: Entries, (time, frequency, user).
            csi_times: Seconds. A number or (time,).
            csi_frequencies: Hertz from the carrier. A number or (frequency,).
            direction: "downlink" or "uplink".
        """
        sinr, effective = self._query("sinr", given_keywords(locals()), "sinr", "effective_sinr")
        return sinr, effective

    def csi(
        self,
        *,
        panel: ArrayLike,
        port_map: ComplexArrayLike | None = None,
        times: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        users: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        subband_size: int | None = None,
        station_power: ArrayLike | None = None,
        station_power_dbm: ArrayLike | None = None,
        noise_power: ArrayLike | None = None,
        noise_power_dbm: ArrayLike | None = None,
        interference: ReportInterference | None = None,
        ranks: ArrayLike | None = None,
        cqi_thresholds_db: ArrayLike | None = None,
        **unknown: Never,
    ) -> CsiReports:
        """Each user's NR report: its rank, its Type I precoder and its quality on each subband.

            reports = dataset.csi(panel=[4, 4], noise_power_dbm=-106)
            reports.rank, reports.pmi, reports["rate"]

        On a compression, the noise defaults to that of the conditions that it was made for.

        Args:
            panel: [N1, N2], the columns and rows of cross-polarised ports: 2 N1 N2 ports.
            port_map: Complex, (transmit antenna, port), used as given. By default each antenna is
                a port. `csistore.subarray_port_map` makes one for a larger array.
            times: Seconds, (time,); the first snapshot by default. Times that are not stored
                need Dopplers.
            frequencies: Hertz from the carrier, (frequency,); the first sample, or 0, by default.
                Paths need delays for any other.
            users: Those who report, (user,); all by default.
            serving: A station for every user of the network, in place of the stored ones.
            subband_size: How many consecutive `frequencies` make a subband; 1 by default. The
                last subband may be shorter.
            station_power: Watts on one resource block, over all streams; 1 by default. A number
                or (station,).
            station_power_dbm: The same in dBm.
            noise_power: Watts at each receive antenna. A number or (user,). This or
                `noise_power_dbm` is required.
            noise_power_dbm: The same in dBm.
            interference: With "all" (the default), every other station sends its power evenly
                and independently on its ports. Or "none".
            ranks: Those that may be reported. By default 1 to the least of 4, the receive
                antennas and the ports.
            cqi_thresholds_db: Ascending. They add `cqi`: how many the effective SINR reaches.
        """
        fields = self._with_defaults("csi", given_keywords(locals()))
        names = ["rank", "pmi", "rate", "effective_sinr", "users"]
        if cqi_thresholds_db is not None:
            names.append("cqi")
        answer = self._answer("csi", fields, names)
        warn(answer.warnings, stacklevel=2)
        return CsiReports(**dict(zip(names, answer.arrays, strict=True)), warnings=answer.warnings)

    def grants(
        self,
        *,
        user: ArrayLike,
        first_block: ArrayLike,
        blocks: ArrayLike,
        time: float | None = None,
        frequencies: ArrayLike | None = None,
        rank: ArrayLike | None = None,
        power: ArrayLike | None = None,
        power_dbm: ArrayLike | None = None,
        panel: ArrayLike | None = None,
        port_map: ComplexArrayLike | None = None,
        pmi: ArrayLike | None = None,
        weights: ComplexArrayLike | None = None,
        noise_power: ArrayLike | None = None,
        noise_power_dbm: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        direction: Direction | None = None,
        eesm_beta: ArrayLike | None = None,
        **unknown: Never,
    ) -> Array:
        """The linear SINR of one slot's grants at LMMSE receivers, as (grant, block, stream).

            sinr = dataset.grants(
                user=[3], first_block=[0], blocks=[16], frequencies=360e3 * np.arange(51),
                panel=[4, 4], pmi=[[5, 2, 0, 1]], noise_power_dbm=-106,
            )

        Blocks count from each grant's first, and the SINR is 0 past its blocks and its rank. On a
        compression, the noise defaults to that of the conditions that it was made for.

        Args:
            user: Each grant's user, (grant,). A user may have several that do not overlap, and
                a slot may have none.
            first_block: Where each grant starts, as a position in `frequencies`, (grant,).
            blocks: How many consecutive `frequencies` each has, (grant,).
            time: The slot's, in seconds; the first snapshot by default. A time that is not stored
                needs Dopplers.
            frequencies: The resource blocks in hertz from the carrier, (frequency,); the first
                sample, or 0, by default.
            rank: A number or (grant,). By default 1, or as many streams as `weights` has.
            power: Watts on one resource block, over all streams; 1 by default. A number or
                (grant,).
            power_dbm: The same in dBm.
            panel: [N1, N2] of the Type I codebook that `pmi` is from.
            port_map: Complex, (transmit antenna, port), as for `csi`.
            pmi: (grant, 4): i11, i12, i13 and i2, each from 0.
            weights: In place of the codebook, complex precoders as (grant, transmit antenna,
                stream). They are used as given, times the root of the power.
            noise_power: Watts at each receive antenna. A number, or one for every user of the
                network, or in the uplink for every station. This or `noise_power_dbm` is required.
            noise_power_dbm: The same in dBm.
            serving: A station for every user of the network, in place of the stored ones.
            direction: "downlink" (the default), or "uplink", which needs `weights`.
            eesm_beta: Checked, but only `grants_with_effective` returns what it adds.
        """
        (sinr,) = self._query("grants", given_keywords(locals()), "sinr")
        return sinr

    def grants_with_effective(
        self,
        eesm_beta: ArrayLike,
        *,
        user: ArrayLike,
        first_block: ArrayLike,
        blocks: ArrayLike,
        time: float | None = None,
        frequencies: ArrayLike | None = None,
        rank: ArrayLike | None = None,
        power: ArrayLike | None = None,
        power_dbm: ArrayLike | None = None,
        panel: ArrayLike | None = None,
        port_map: ComplexArrayLike | None = None,
        pmi: ArrayLike | None = None,
        weights: ComplexArrayLike | None = None,
        noise_power: ArrayLike | None = None,
        noise_power_dbm: ArrayLike | None = None,
        serving: ArrayLike | None = None,
        direction: Direction | None = None,
        **unknown: Never,
    ) -> tuple[Array, Array]:
        """`grants`, and from the same query the linear effective SINR as (grant,).

            sinr, effective = dataset.grants_with_effective(5, **slot)

        The effective SINR is -beta ln mean exp(-SINR / beta), over the blocks and streams of a
        grant. `grants` explains the keywords, and gives their defaults.

        Args:
            eesm_beta: The linear beta of that mapping: a number or (grant,).
            user: (grant,).
            first_block: Positions in `frequencies`, (grant,).
            blocks: How many, (grant,).
            time: Seconds.
            frequencies: Hertz from the carrier, (frequency,).
            rank: A number or (grant,).
            power: Watts on one resource block, over all streams. A number or (grant,).
            power_dbm: The same in dBm.
            panel: [N1, N2].
            port_map: Complex, (transmit antenna, port).
            pmi: (grant, 4).
            weights: Complex, (grant, transmit antenna, stream), in place of the codebook.
            noise_power: Watts. A number, or one for every receiver of the network.
            noise_power_dbm: The same in dBm.
            serving: A station for every user of the network.
            direction: "downlink" or "uplink".
        """
        sinr, effective = self._query("grants", given_keywords(locals()), "sinr", "effective_sinr")
        return sinr, effective

    def gains(
        self,
        *,
        times: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        coefficients: ComplexArrayLike | None = None,
        users: ArrayLike | None = None,
        stations: ArrayLike | None = None,
        **unknown: Never,
    ) -> Array:
        """The mean of |H|^2 over antenna pairs, linear, as (time, frequency, user, station).

            serving = dataset.gains()[0, 0].argmax(axis=1)

        Args:
            times: Seconds, (time,); the first snapshot by default.
            frequencies: Hertz from the carrier, (frequency,); the first sample, or 0, by default.
            coefficients: In place of `times`, a complex factor for each path of the whole
                network, (time, user, station, path).
            users: Their numbers, (user,); all by default.
            stations: Their numbers, (station,); all by default.
        """
        (gains,) = self._query("gains", given_keywords(locals()), "gains")
        return gains

    def channels(
        self,
        *,
        times: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        coefficients: ComplexArrayLike | None = None,
        users: ArrayLike | None = None,
        stations: ArrayLike | None = None,
        **unknown: Never,
    ) -> Array:
        """The downlink's matrices H, complex64, as (time, frequency, user, station, rx, tx).

            h = dataset.channels(users=[3], frequencies=360e3 * np.arange(273))

        Args:
            times: Seconds, (time,); the first snapshot by default. Times that are not stored
                need Dopplers.
            frequencies: Hertz from the carrier, (frequency,); the first sample, or 0, by default.
                Paths need delays for any other.
            coefficients: In place of `times`, a complex factor for each path of the whole
                network, (time, user, station, path).
            users: Their numbers, (user,); all by default.
            stations: Their numbers, (station,); all by default.
        """
        (channels,) = self._query("channels", given_keywords(locals()), "channels")
        return channels

    @overload
    def paths(
        self,
        *,
        times: ArrayLike | None = None,
        users: ArrayLike | None = None,
        stations: ArrayLike | None = None,
        dopplers: Literal[False] = False,
        **unknown: Never,
    ) -> tuple[Array, Array]: ...

    @overload
    def paths(
        self,
        *,
        times: ArrayLike | None = None,
        users: ArrayLike | None = None,
        stations: ArrayLike | None = None,
        dopplers: Literal[True],
        **unknown: Never,
    ) -> tuple[Array, Array, Array]: ...

    def paths(
        self,
        *,
        times: ArrayLike | None = None,
        users: ArrayLike | None = None,
        stations: ArrayLike | None = None,
        dopplers: bool = False,
        **unknown: Never,
    ) -> tuple[Array, ...]:
        """The impulse responses in Sionna's layout.

            a, tau = dataset.paths(times=[0, 1e-3])

        Args:
            times: Seconds, (time,); the first snapshot by default. Times that are not stored
                need Dopplers.
            users: Their numbers, (user,); all by default.
            stations: Their numbers, (station,); all by default.
            dopplers: Return the paths' Doppler shifts as a third array.

        Returns:
            The complex gains `a` as (1, user, rx, station, tx, path, time), and the delays `tau`
            in seconds as (1, user, station, path). The Dopplers are in hertz, with the same axes.
        """
        fields = given_keywords(locals(), "dopplers")
        arrays = ("a", "tau", "dopplers") if dopplers else ("a", "tau")
        return tuple(self._query("paths", fields, *arrays))

    def link(self, user: int, station: int, snapshot: int | None = None) -> Array:
        """One link as it is stored: complex64, (rx, tx, path or frequency).

        Args:
            user: The user's number.
            station: The station's number.
            snapshot: In a time series, the number of one snapshot. Without it, the snapshots are
                a fourth axis.
        """
        fields = given({"user": user, "station": station, "snapshot": snapshot})
        (link,) = self._query("link", fields, "channel")
        return link

    def _query(self, question: str, fields: dict[str, Any], *arrays: str) -> list[Array]:
        """The named arrays of an answer. Its warnings point at the public method's caller."""
        answer = self._answer(question, self._with_defaults(question, fields), arrays)
        warn(answer.warnings, stacklevel=3)
        return answer.arrays

    def _with_defaults(self, question: str, fields: dict[str, Any]) -> dict[str, Any]:
        return with_defaults(question, fields, self._default_conditions())


def with_defaults(
    question: str, fields: dict[str, Any], conditions: dict[str, Any]
) -> dict[str, Any]:
    """Add those `conditions` that a query takes, but neither gives, in any unit, nor implies."""
    if not conditions or question not in ("sinr", "csi", "grants"):
        return fields
    if question != "sinr":  # whose powers are over all streams, and whose ranks vary
        conditions = {name: x for name, x in conditions.items() if name == "noise_power"}
    settled = {name.removesuffix("_dbm") for name in fields}
    if "codebook" in fields or any(as_array(x, fields.get(x, 0)).ndim == 4 for x in POWERS):
        settled.add("streams")
    return {name: value for name, value in conditions.items() if name not in settled} | fields


def as_array(name: str, value: Any) -> Array:
    """A field's value. None in a list is as null in JSON: off for a level in dBm, or else NaN."""
    try:
        if (array := np.asarray(value)).dtype != object:
            return array
        null = -np.inf if name == "stream_power_dbm" else np.nan
        return np.array([null if x is None else x for x in array.flat], float).reshape(array.shape)
    except (ValueError, TypeError):
        raise InvalidInputError(f"{name} must be numbers in lists of equal length.") from None


def warn(texts: Iterable[str], stacklevel: int) -> None:
    """Issue an UnverifiedWarning for each text. `stacklevel` is as for `warnings.warn`."""
    for text in texts:
        warnings.warn(text, UnverifiedWarning, stacklevel=stacklevel + 1)
