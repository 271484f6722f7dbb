"""Verifying an archive in full, before anything computes on it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from csistore.channel import Runner, Sampling
from csistore.channel.linalg import Array
from csistore.errors import InvalidInputError
from csistore.formats.containers.workspace import check_expansion
from csistore.limits import Limits
from csistore.store.archives.attributes import Attributes, Origin, Remark, read_attributes
from csistore.store.archives.files import ArchiveFiles, damaged_archive
from csistore.store.archives.links import ColumnFigures, check_column, check_tables
from csistore.store.archives.structure import NORMS, checked_files, read_arrays
from csistore.store.catalogue.records import Warnings
from csistore.store.reader import Compressed
from csistore.tucker.validation.query_warnings import Promise

_UNIT_ENTRY = 1.001  # no entry of an orthonormal basis is larger, even after rounding


@dataclass(frozen=True)
class Verified:
    """An archive that is sound, with all that a catalogue would know of it.

    Attributes:
        network: Its links, which are read from the archive's files on demand.
        origin: The data set that it was made from.
        warnings: Those of the compression.
        energies: (user, station): each link's mean squared norm, if `needs_energies`, and else 0.
    """

    network: Compressed
    format_version: int
    request: dict[str, Any]
    report: dict[str, Any]
    origin: Origin
    warnings: Warnings
    energies: Array


def needs_energies(promise: Promise) -> bool:
    """Whether warnings depend on them: a handover is promised only to the strongest stations."""
    return "handover" in promise.request.uses


def as_warnings(remarks: list[Remark]) -> Warnings:
    """An archive's warnings in the form of the catalogue."""
    return {remark.text: remark.changes_answers for remark in remarks}


def verified(files: ArchiveFiles, limits: Limits, runner: Runner) -> Verified:
    """Check every file and decode every link, on the runner's threads. Nothing is written.

    Raises:
        UnreadableError: With the cause, if it is damaged, of a newer version, or no archive.
        TooLargeError: If it is past one of the limits.
    """
    check_expansion(limits, sum(files.sizes().values()), files.packed_bytes)
    attributes = read_attributes(files, limits)
    files.check_names()
    limits.check_shape(*attributes.network_shape)
    arrays = read_arrays(files, attributes, limits)
    checksums = checked_files(files, attributes, arrays)
    try:
        with np.errstate(all="ignore"):
            network = Compressed(files, "", checksums)
            _check_network(network)
        norms = network.array(NORMS) if NORMS in arrays else None
    except (RuntimeError, TypeError) as error:  # Blosc's, and Zarr's for a size such as 3.0
        raise damaged_archive(f"a table or a basis does not decode ({error})") from error
    if norms is not None and not (np.isfinite(norms) & (norms >= 0)).all():
        raise damaged_archive(f"{NORMS} holds NaN, infinity or a negative number")

    request, report = attributes.request.model_dump(), attributes.report.model_dump()
    from_links = norms is None and needs_energies(Promise.of(request, report))
    columns = check_tables(network, arrays, files.packed_bytes, limits).tolist()
    tasks = (partial(check_column, network, column, from_links) for column in columns)
    energies = np.zeros(network.shape[:2]) if norms is None else np.square(norms, dtype=float)
    figures = []
    for column, found in zip(columns, runner.run(tasks, len(columns)), strict=True):
        if found.energies is not None:
            station = column % network.shape.stations
            energies[:, station] += found.energies / network.sampling.channels
        figures.append(found._replace(energies=None))

    origin = _origin_from_links(attributes, figures)
    sampling = network.sampling
    if sampling.has_delays > origin.has_delays or sampling.has_dopplers > origin.has_dopplers:
        raise damaged_archive("a link lacks the delays or Dopplers that the series is said to have")
    warnings = dict.fromkeys(network.averaging.warnings(), False)
    if export := attributes.export:
        origin, warnings = export.dataset, as_warnings(export.warnings)
    version = attributes.csistore_format
    return Verified(network, version, request, report, origin, warnings, energies)


def _check_network(network: Compressed) -> None:
    """Refuse coordinates, a serving map, errors or bases that cannot be right."""
    shape, sampling = network.shape, network.sampling
    try:
        usual = Sampling.of(shape[2:], sampling.frequencies, sampling.times)
    except InvalidInputError as error:
        raise damaged_archive(str(error).rstrip(".")) from error
    if sampling.segment_length > usual.segment_length:
        raise damaged_archive(f"its segment_length is above {usual.segment_length}")
    if (is_outside := (network.serving < 0) | (network.serving >= shape.stations)).any():
        user = int(is_outside.argmax())
        raise damaged_archive(
            f"serving gives user {user} the station {network.serving[user]}, "
            f"but the last is {shape.stations - 1}"
        )
    if not (np.isfinite(network.errors) & (network.errors >= 0)).all():
        raise damaged_archive("link_error holds NaN, infinity or a negative number")
    if (bases := network.bases) and not all(
        (np.abs(side) <= _UNIT_ENTRY).all() for side in (bases.rx, bases.tx)
    ):
        raise damaged_archive("a basis holds NaN, or an entry above 1")


def _origin_from_links(attributes: Attributes, figures: list[ColumnFigures]) -> Origin:
    """For an archive that says nothing of its data set: as much as its links show."""
    return Origin(
        name=None,
        description=f"Imported from an archive of format version {attributes.csistore_format}.",
        snapshot_interval=None,
        has_delays=all(x.has_delays for x in figures),
        has_dopplers=all(x.has_dopplers for x in figures),
        max_doppler=max((x.max_doppler for x in figures), default=0.0),
        warnings=[],
    )
