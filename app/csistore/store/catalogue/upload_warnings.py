"""The warnings of each upload, which last for as long as any of its links does.

A data set's row holds them merged, so that a query has them without another read.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

import sqlalchemy as sa

from csistore.store.catalogue.records import Warnings
from csistore.store.catalogue.tables import source_blocks, upload_warnings

_MOST_WARNINGS = 32
_LONGEST_TEXT = 1200
_MOST_PARAMETERS = 10_000  # in a statement
_NUMBER = re.compile(r"(?<![\w.])\d[\d,]*(\.\d+)?(e[-+]?\d+)?")


def merged(warnings: Iterable[tuple[str, bool]]) -> Warnings:
    """The first of those that differ only in their numbers stands for the others."""
    firsts: dict[tuple[str, bool], str] = {}
    for text, changes_answers in warnings:
        firsts.setdefault((_NUMBER.sub("#", text), changes_answers), text)
    gravest_first = sorted(firsts.items(), key=lambda kind: not kind[0][1])
    return {_plain(text): changes for (_, changes), text in gravest_first[:_MOST_WARNINGS]}


def kinds(warnings: Warnings) -> frozenset[tuple[str, bool]]:
    """The warnings without their numbers, to tell whether one upload's can stand for another's."""
    return frozenset((_NUMBER.sub("#", text), changes) for text, changes in warnings.items())


def _plain(text: str) -> str:
    """A warning may quote a file. Its end names the remedy, so a long one loses its middle."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    half = _LONGEST_TEXT // 2 - len("...")
    return text if len(text) <= _LONGEST_TEXT else f"{text[:half]}...{text[-half:]}"


def record(connection: sa.Connection, dataset_id: str, upload: str, warnings: Warnings) -> None:
    """Keep the warnings of an upload, in their order."""
    for position, (text, changes_answers) in enumerate(warnings.items()):
        values = {"position": position, "text": text, "changes_answers": changes_answers}
        connection.execute(
            upload_warnings.insert().values(dataset_id=dataset_id, upload=upload, **values)
        )


def retire(connection: sa.Connection, dataset_id: str, upload: str) -> bool:
    """Delete an upload's warnings if none of its links is left, and say whether any went."""
    ours = {"dataset_id": dataset_id, "upload": upload}
    in_use = source_blocks.select().filter_by(**ours).exists()
    return (
        connection.execute(upload_warnings.delete().filter_by(**ours).where(~in_use)).rowcount > 0
    )


def of_uploads(
    connection: sa.Connection, dataset_id: str, uploads: Collection[str]
) -> defaultdict[str, Warnings]:
    """The warnings of these uploads, by upload. Any other has none."""
    found, column, names = defaultdict[str, Warnings](dict), upload_warnings.c, list(uploads)
    for start in range(0, len(names), _MOST_PARAMETERS):
        query = sa.select(column.upload, column.text, column.changes_answers).where(
            column.dataset_id == dataset_id, column.upload.in_(names[start:][:_MOST_PARAMETERS])
        )
        for upload, text, changes_answers in connection.execute(query.order_by(column.position)):
            found[upload][text] = changes_answers
    return found


def of_dataset(connection: sa.Connection, dataset_id: str) -> Warnings:
    """The warnings of all uploads that still have links in the data set, merged."""
    columns = upload_warnings.c.text, upload_warnings.c.changes_answers
    query = sa.select(*columns).filter_by(dataset_id=dataset_id).group_by(*columns)
    query = query.order_by(sa.func.min(upload_warnings.c.position), upload_warnings.c.text)
    return merged((text, changes) for text, changes in connection.execute(query))
