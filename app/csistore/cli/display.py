"""Tables for people. Text from users is shown as text, never as markup or terminal codes."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from rich.console import Console
from rich.filesize import decimal
from rich.table import Table
from rich.text import Text

_LISTED = 24


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], justify: Any = "left"
) -> None:
    table, console = Table(box=None, pad_edge=False, show_header=any(header)), Console()
    for title in header:
        table.add_column(
            title, justify=justify, overflow="fold", min_width=16 if title == "id" else None
        )
    for row in rows:
        table.add_row(
            *(Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in str(x))) for x in row)
        )
    if not console.is_terminal:
        console.width = 10_000
    console.print(table)


def print_record(info: dict[str, Any]) -> None:
    print_table(["", ""], _flattened(info))


def _flattened(info: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for name, value in info.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}.")
        elif value is not None and value != []:
            yield prefix + name, decimal(value) if name.endswith("bytes") else _short(value)


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join([*map(_short, value[:_LISTED]), *['...'] * (len(value) > _LISTED)])}]"
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def print_listing(datasets: list[dict[str, Any]]) -> None:
    rows = []
    for each in datasets:
        shape = "{users} x {stations} links of {rx_antennas} x {tx_antennas} x {paths}".format(
            **each
        )
        state = f"{each['missing_count']} links missing" if each["missing_count"] else each["state"]
        rows.append([each["id"], each["name"] or "", state, decimal(each["bytes"]), shape])
        rows += [
            [x["id"], f"  {x['request']['model']}", *_outcome(x)] for x in each["compressions"]
        ]
    print_table(["id", "name", "state", "size", ""], rows)


def _outcome(job: dict[str, Any]) -> list[str]:
    if not (report := job["report"]):
        return [job["status"], "", job["error"] or f"{job['progress']:.0%}"]
    error = f", {report['sinr_error']['mean']:.2%} SINR error" if report["sinr_error"] else ""
    return [job["status"], decimal(report["bytes"]), f"{report['byte_ratio']:.1f}x smaller{error}"]


def print_sinr(
    answer: dict[str, Any], times: Sequence[float], frequencies: Sequence[float]
) -> None:
    decibels = answer["sinr_db"]
    streams = [f"stream {number} (dB)" for number in range(len(decibels[0][0][0]))]
    places = itertools.product(*map(enumerate, (times, frequencies, answer["users"])))
    rows = (
        [
            f"{time:g}",
            f"{frequency:g}",
            user,
            *("none" if x is None else f"{x:.2f}" for x in decibels[t][f][u]),
        ]
        for (t, time), (f, frequency), (u, user) in places
    )
    print_table(["time (s)", "frequency (Hz)", "user", *streams], rows, justify="right")
