"""An archive that is verified and ready for queries. All copies of it in a process share one."""

import secrets
from copy import deepcopy
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
from pydantic import ValidationError

from csistore.errors import ConflictError, SetupError
from csistore.local.fields import link_fields, query_fields
from csistore.local.threads import COMPUTING
from csistore.queries import QUERIES, links
from csistore.queries.context import Answer, Context
from csistore.queries.fields import describe
from csistore.queries.queried import Accuracy, Queried
from csistore.settings import Settings
from csistore.store.archives.files import files_at
from csistore.store.archives.verification import verified
from csistore.store.catalogue.records import repeated
from csistore.store.decoded_cache import DecodedCache, Version
from csistore.store.objects import checksum
from csistore.tucker.validation.query_warnings import Promise


class Identity(NamedTuple):
    """What another process needs to open the same archive.

    Attributes:
        cores: As the caller gave them, so that None stands for those of each process.
        checksum: Over all its files.
        token: Tells one call of `open` from another.
    """

    path: Path
    cores: int | None
    checksum: int
    token: str


class Opened:
    """Its file is closed and its threads end when the last reference to it goes."""

    def __init__(self, path: Path, cores: int | None, token: str | None = None) -> None:
        settings = _settings()
        runner = COMPUTING.runner(cores or settings.cores)
        with COMPUTING:
            self._archive = archive = verified(files_at(path, settings), settings, runner)
        network, promise = archive.network, Promise.of(archive.request, archive.report)
        self._context = Context(settings, runner)
        self._queried = Queried(
            network,
            DecodedCache(settings.cache_bytes, runner),
            Version("archive"),
            upload_warnings=repeated(archive.warnings),
            max_doppler=archive.origin.max_doppler,
            accuracy=Accuracy(promise, network.errors, lambda: archive.energies),
        )
        of_files = checksum(repr(sorted(network.files.items())).encode())
        self.identity = Identity(path, cores, of_files, token or secrets.token_hex(8))
        _IN_USE[self.identity] = self

    def answer(self, question: str, fields: dict[str, Any]) -> Answer:
        """The arrays and the warnings by name, for the arguments of `Queries._answer`."""
        with COMPUTING:
            if question == "link":
                found = links.answer(self._queried, *link_fields(fields), self._context)
            else:
                query = QUERIES[question]
                given = query_fields(query.fields, fields, self._context.limits)
                found = query.answer(self._queried, given, self._context)
        arrays = {name: x for name, x in found.items() if isinstance(x, np.ndarray)}
        return found | {name: np.require(x, requirements=["C", "W"]) for name, x in arrays.items()}

    def info(self) -> dict[str, Any]:
        """A new description, with the names that the service's views have."""
        archive, network = self._archive, self._archive.network
        (users, stations, rx, tx, paths), sampling = network.shape, network.sampling
        dataset = archive.origin.model_dump(exclude={"max_doppler"}) | {
            "users": users,
            "stations": stations,
            "rx_antennas": rx,
            "tx_antennas": tx,
            "paths": paths,
            "frequencies": None if sampling.frequencies is None else sampling.frequencies.tolist(),
            "times": None if sampling.times is None else sampling.times.tolist(),
            "snapshots": sampling.snapshots,
            "segment_length": sampling.segment_length,
            "serving": network.serving.tolist(),
            "warnings": [remark.text for remark in archive.origin.warnings],
        }
        return {
            "format_version": archive.format_version,
            "request": deepcopy(archive.request),
            "report": deepcopy(archive.report),
            "warnings": list(archive.warnings),
            "dataset": dataset,
        }


_IN_USE = WeakValueDictionary[Identity, Opened]()
# A pool sends an archive with every task, and drops it in between. So the last one is kept.
_LAST_REOPENED = dict[str, Opened]()


def reopened(identity: Identity) -> Opened:
    """An archive that was pickled. It is verified again only if this process does not have it."""
    if (opened := _IN_USE.get(identity)) is None:
        opened = Opened(identity.path, identity.cores, identity.token)
        if opened.identity != identity:
            raise ConflictError(f"{identity.path} has changed since it was opened. Open it again.")
        _LAST_REOPENED["archive"] = opened
    return opened


def forget(opened: Opened) -> None:
    """No longer keep an archive for the next pickle of it."""
    if _LAST_REOPENED.get("archive") is opened:
        _LAST_REOPENED.clear()


def _settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        raise SetupError(f"A CSISTORE_ variable is wrong. {describe(error.errors())}") from error
