"""The tables of docs/performance*.md, each of which stands between two markers."""

import re
from collections.abc import Sequence
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"

Row = Sequence[object]


def table(header: Row, rows: Sequence[Row]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(section: str, text: str) -> None:
    before, _, after = _split(section)
    _page_of(section).write_text(f"{before}{text}\n{after}")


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


def _page_of(section: str) -> Path:
    for page in DOCS.glob("performance*.md"):
        if f"<!-- {section} -->" in page.read_text():
            return page
    raise LookupError(f"No performance page in {DOCS} has markers for the section {section}.")


def _split(section: str) -> tuple[str, ...]:
    pattern = f"(.*<!-- {section} -->\n)(.*)(<!-- /{section} -->.*)"
    return re.findall(pattern, _page_of(section).read_text(), re.S)[0]
