"""Keeping a source compact when its links come a few at a time, or come again.

Small blocks of like size are merged once there are `_MERGED` of them, as in a log-structured merge
tree, and a block is rewritten once replaced links take too much of its file. Each link is therefore
written a bounded number of times, however many others are uploaded.
"""

import logging
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from csistore.channel.waves.blocks import SeparatedBlock
from csistore.errors import CsiStoreError
from csistore.store.block_files import BlockWriter, block_key, described, read_block
from csistore.store.block_format import BlockFile
from csistore.store.catalogue import block_rows, garbage, rows, upload_warnings
from csistore.store.catalogue.block_records import MOST_USERS, BlockRow, maxima_of, packed
from csistore.store.catalogue.records import Dataset, new_id
from csistore.store.replacement import Region
from csistore.store.store import Store

log = logging.getLogger(__name__)

_MERGED = 16
_SMALL_BYTES = 256 << 10  # decoded; `_MERGED` such blocks make a full one
_MOST_EXCESS = 1.09  # of a file and its row, over the dense size of the links that count
_LEAST_REPLACED = 1 / 32  # of a file's links, for it to be rewritten
_SLACK_BYTES = 1024

_REWRITING = threading.Lock()  # parallel uploads would otherwise all do the same work


def consolidate(store: Store, dataset: Dataset, region: Region) -> None:
    """Merge and rewrite what is due around an upload. A failure loses nothing, and is logged."""
    try:
        if _due(store, dataset, region):
            with _REWRITING:
                while groups := _due(store, dataset, region):
                    if not all(_rewrite(store, dataset, group) for group in groups):
                        return
    except (CsiStoreError, OSError, sa.exc.SQLAlchemyError) as error:
        log.warning("could not merge blocks", extra={"dataset": dataset.id, "cause": str(error)})


def _due(store: Store, dataset: Dataset, region: Region) -> list[list[BlockRow]]:
    """Groups of blocks, each of which should become one."""
    users, stations, snapshots = region
    nearby = range(users[0] // MOST_USERS * MOST_USERS, (users[-1] // MOST_USERS + 1) * MOST_USERS)
    with store.database.reading() as connection:
        found = block_rows.overlapping(
            connection, dataset.id, nearby, stations, snapshots, small_or_replaced=_SMALL_BYTES
        )
        uploads = {row.upload for row in found} if dataset.warnings else set()
        warnings = upload_warnings.of_uploads(connection, dataset.id, uploads)
    alike: dict[tuple[Any, ...], list[BlockRow]] = {}
    groups = []
    for row in found:
        window = row.user // MOST_USERS
        if _is_wasteful(row, dataset):
            groups.append([row])
        elif row.decoded_bytes < _SMALL_BYTES and row.user_slice.stop <= (window + 1) * MOST_USERS:
            size_class = int(math.log(_SMALL_BYTES / max(row.decoded_bytes, 1), _MERGED))
            # A row has one set of flags and of warnings for all of its links.
            traits = row.has_delays, row.has_dopplers, upload_warnings.kinds(warnings[row.upload])
            alike.setdefault((row.station, row.span, window, size_class, *traits), []).append(row)
    return groups + [own[:_MERGED] for own in alike.values() if len(own) >= _MERGED]


def _is_wasteful(row: BlockRow, dataset: Dataset) -> bool:
    if row.replaced is None or not row.energy:
        return False
    is_current, link = row.is_current, 8 * dataset.rx * dataset.tx * dataset.paths * len(row.span)
    return bool(
        np.mean(~is_current[row.is_in_file]) >= _LEAST_REPLACED
        and row.bytes + len(row.norms or b"")
        > _MOST_EXCESS * link * is_current.sum() + _SLACK_BYTES
    )


def _rewrite(store: Store, dataset: Dataset, old: Sequence[BlockRow]) -> bool:
    """Put one block in the place of these, unless they changed or the data set was sealed."""
    id, like, start = dataset.id, old[0], min(row.user for row in old)
    users = range(start, max(row.user_slice.stop for row in old))
    is_current = np.zeros(len(users), bool)
    for row in old:
        is_current[row.user - start :][: row.users] |= row.is_current
    new = BlockRow(like.station, start, len(users), like.first, like.snapshots, new_id())
    new = new._replace(replaced=packed(~is_current))  # the users between are another block's
    writer = BlockWriter(store.objects, dataset, new.upload, only=(start, like.station))
    with store.reserved(writer.key):
        if stored := [row for row in old if row.energy]:
            content = _current_links(store, dataset, stored)
            new = described(new, content.links.rebuilt(), content.averaging)
            new = writer.write(new._replace(**maxima_of(stored)), content)
        with store.database.writing() as connection:
            dataset = rows.dataset(connection, id, lock=True)
            stations = range(like.station, like.station + 1)
            now = block_rows.overlapping(connection, id, users, stations, like.span)
            if dataset.state != "open" or not set(old) <= set(now):
                garbage.discard(connection, writer.key)
                return False
            garbage.keep(connection, writer.key)
            block_rows.delete(connection, id, old)
            block_rows.insert(connection, id, [new])
            if dataset.warnings:
                _pass_warnings_on(connection, id, old, new)
            for row in old:
                if row.file:  # a query may be reading it, and none of its links has changed
                    garbage.reserve(connection, block_key(id, row), store.settings.lease_seconds)
            rows.update(connection, dataset, revision=dataset.revision + 1)
    return True


def _current_links(store: Store, dataset: Dataset, blocks: Sequence[BlockRow]) -> BlockFile:
    """The links of these blocks that were not replaced. Their plane waves stay as they are."""
    parts, figures = [], []
    for row in blocks:
        links, averaging = read_block(store.objects, dataset.id, row, dataset.shape)
        parts.append(links.of_users(row.stored_users))
        figures.append(averaging[row.is_current[row.is_in_file]])
    by_user = np.argsort(np.concatenate([row.stored_users for row in blocks]))
    return BlockFile(SeparatedBlock.joined(parts), np.concatenate(figures)[by_user])


def _pass_warnings_on(
    connection: sa.Connection, dataset_id: str, old: Sequence[BlockRow], new: BlockRow
) -> None:
    """The old blocks have warnings of the same kinds, so those of one stand for all."""
    warnings = upload_warnings.of_uploads(connection, dataset_id, {old[0].upload})
    upload_warnings.record(connection, dataset_id, new.upload, warnings[old[0].upload])
    for upload in {row.upload for row in old}:
        upload_warnings.retire(connection, dataset_id, upload)
