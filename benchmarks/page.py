"""The tables of docs/performance.md, each of which stands between two markers."""

import re
from collections.abc import Sequence
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"

Row = Sequence[object]


def table(header: Row, rows: Sequence[Row]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(section: str, text: str) -> None:
    before, _, after = _split(section)
    PAGE.write_text(f"{before}{text}\n{after}")


def with_published(section: str, header: Row, rows: Sequence[Row], order: Sequence[str]) -> str:
    """A table of these rows, and of the published rows of the other drops.

    The first cell of a row names its drop, and `order` lists all of those names. A published table
    with other columns is not kept.
    """
    lines = [line[2:-2].split(" | ") for line in _split(section)[1].splitlines()]
    published = lines[2:] if lines[:1] == [list(header)] else []
    measured = {row[0] for row in rows}
    merged = [*rows, *(row for row in published if row[0] not in measured)]
    return table(header, [row for drop in order for row in merged if row[0] == drop])


def _split(section: str) -> tuple[str, ...]:
    pattern = f"(.*<!-- {section} -->\n)(.*)(<!-- /{section} -->.*)"
    if not (found := re.fullmatch(pattern, PAGE.read_text(), re.S)):
        raise LookupError(f"{PAGE} has no markers for the section {section}.")
    return found.groups()
