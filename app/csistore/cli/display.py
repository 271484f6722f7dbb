"""Tables for people. Text from users is shown as text, never as markup or terminal codes."""

import itertools
import json
import math
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.console import Console
from rich.filesize import decimal
from rich.table import Table
from rich.text import Text

from csistore.errors import UnverifiedWarning
from csistore.wording import in_full

_LISTED = 24
_SHOWN_APART = "report.uses.", "warnings", "dataset.warnings"


def show(info: dict[str, Any], as_json: bool) -> None:
    """Print a description of a data set, a compression or an outcome, as JSON or as a table."""
    (print_json if as_json else print_record)(info)


def print_json(value: Any) -> None:
    """Print indented JSON."""
    print(json.dumps(value, indent=2))


def print_table(
    header: Sequence[str], rows: Iterable[Sequence[object]], justify: Any = "left"
) -> None:
    """Print columns. Off a terminal no row is folded, so that a script can read them."""
    table, console = Table(box=None, pad_edge=False, show_header=any(header)), Console()
    for title in header:
        table.add_column(
            title, justify=justify, overflow="fold", min_width=16 if title == "id" else None
        )
    for row in rows:
        table.add_row(*(Text(_printable(x)) for x in row))
    if not console.is_terminal:
        console.width = 10_000
    console.print(table)


def _printable(value: object) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def print_warnings(texts: Iterable[object]) -> None:
    """Print each warning on a line of standard error."""
    for text in texts:
        print(f"warning: {_printable(text)}", file=sys.stderr)


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Print the client's warnings as they come, without Python's file and line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always", UnverifiedWarning)
        warnings.showwarning = lambda message, *_, **__: print_warnings([message])
        yield


def print_record(info: dict[str, Any]) -> None:
    """A compression's `uses` follow in a table of their own. Warnings are left to the caller."""
    rows = (row for row in _flattened(info) if not row[0].startswith(_SHOWN_APART))
    print_table(["", ""], rows)
    if uses := (info.get("report") or {}).get("uses"):
        print()
        header = ["use", "in scope", "mean SINR error", "99% within (dB)", "worst (dB)"]
        print_table(header, ([name, *_use(error)] for name, error in uses.items()))


def _use(error: dict[str, Any]) -> list[str]:
    in_scope = "yes" if error["in_scope"] else "no"
    if not error["streams"]:
        return [in_scope, "not in this network", "", ""]
    tails = ("infinite" if x is None else f"{x:.2f}" for x in (error["p99_db"], error["max_db"]))
    return [in_scope, f"{error['mean']:.2%}", *tails]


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
    """Print a row for each data set, and below it one for each of its `compressions`."""
    rows = []
    for each in datasets:
        shape = "{users} x {stations} links of {rx_antennas} x {tx_antennas} x {paths}".format(
            **each
        )
        shape += " frequencies" * bool(each.get("frequencies"))
        if each.get("times") is not None:
            shape += f" x {each['snapshots']} snapshots"
        state = f"{each['missing_count']} links missing" if each["missing_count"] else each["state"]
        if count := len(each.get("warnings", [])):
            state += f", {count} warning(s)"
        rows.append([each["id"], each["name"] or "", state, decimal(each["bytes"]), shape])
        rows += [
            [x["id"], f"  {x['request']['model']}", *_outcome(x)] for x in each["compressions"]
        ]
    print_table(["id", "name", "state", "size", ""], rows)


def _outcome(job: dict[str, Any]) -> list[str]:
    if not (report := job["report"]):
        return [job["status"], "", job["error"] or f"{job['progress']:.0%}"]
    summary = f"{report['byte_ratio']:.1f}x smaller"
    if report["sinr_error"]:
        in_scope = [x for x in (report.get("uses") or {}).values() if x["in_scope"]]
        worst = max(x["mean"] for x in (report["sinr_error"], *in_scope))
        summary += f", {worst:.2%} SINR error in scope {job['request'].get('scope', 'full_load')}"
    return [job["status"], decimal(report["bytes"]), summary]


def print_sinr(
    answer: dict[str, Any], times: Sequence[float], frequencies: Sequence[float]
) -> None:
    """Print a SINR query's JSON answer in decibels. `times` are seconds, `frequencies` hertz."""
    streams = [f"stream {number} (dB)" for number in range(len(answer["sinr"][0][0][0]))]
    _print_grid(answer["sinr"], times, frequencies, answer["users"], streams)
    if effective := answer.get("effective_sinr"):
        print()
        places = itertools.product(*map(enumerate, (times, answer["users"])))
        rows = (
            [*in_full(time), user, _decibels(effective[t][u])] for (t, time), (u, user) in places
        )
        print_table(["time (s)", "user", "effective SINR (dB)"], rows, justify="right")


def print_reports(answer: dict[str, Any], times: Sequence[float], _: Sequence[float]) -> None:
    """Print a CSI query's JSON answer, with a row for each time, user and subband."""
    header = ["time (s)", "user", "rank", "subband", "i11", "i12", "i13", "i2", "rate (bit/s/Hz)"]
    header += ["effective SINR (dB)", "CQI"] if "cqi" in answer else ["effective SINR (dB)"]
    rows = []
    for (t, time), (u, user) in itertools.product(enumerate(times), enumerate(answer["users"])):
        for subband, pmi in enumerate(answer["pmi"][t]):
            row = [*in_full(time), user, answer["rank"][t][u], subband, *pmi[u]]
            row.append(f"{answer['rate'][t][subband][u]:.3f}")
            row.append(_decibels(answer["effective_sinr"][t][subband][u]))
            rows.append([*row, answer["cqi"][t][subband][u]] if "cqi" in answer else row)
    print_table(header, rows, justify="right")


def print_grants(
    fields: dict[str, Any], answer: dict[str, Any], _: Sequence[float], frequencies: Sequence[float]
) -> None:
    """Print the JSON answer to a query of grants with these `fields`, in decibels."""
    if not (sinr := answer["sinr"]):
        print("The slot has no grants.")
        return
    users, first_blocks, lengths = (
        np.ravel(fields[name]).astype(float).astype(int).tolist()
        for name in ("user", "first_block", "blocks")
    )
    streams = [f"stream {number} (dB)" for number in range(len(sinr[0][0]))]
    rows = (
        [grant, users[grant], block, *in_full(frequencies[block]), *map(_decibels, values)]
        for grant, length in enumerate(lengths)
        for block, values in enumerate(sinr[grant][:length], first_blocks[grant])
    )
    print_table(["grant", "user", "block", "frequency (Hz)", *streams], rows, justify="right")
    if effective := answer.get("effective_sinr"):
        print()
        rows = ([grant, users[grant], _decibels(x)] for grant, x in enumerate(effective))
        print_table(["grant", "user", "effective SINR (dB)"], rows, justify="right")


def print_gains(
    answer: dict[str, Any], times: Sequence[float], frequencies: Sequence[float]
) -> None:
    """Print a gain query's JSON answer in decibels. `times` are seconds, `frequencies` hertz."""
    stations = [f"station {number} (dB)" for number in answer["stations"]]
    _print_grid(answer["gains"], times, frequencies, answer["users"], stations)


def _print_grid(
    values: list[list[list[list[float]]]],
    times: Sequence[float],
    frequencies: Sequence[float],
    users: Sequence[int],
    columns: Sequence[str],
) -> None:
    """Linear `values` (time, frequency, user, column), in decibels."""
    places = itertools.product(*map(enumerate, (times, frequencies, users)))
    rows = (
        [*in_full(time), *in_full(frequency), user, *map(_decibels, values[t][f][u])]
        for (t, time), (f, frequency), (u, user) in places
    )
    print_table(["time (s)", "frequency (Hz)", "user", *columns], rows, justify="right")


def _decibels(value: float) -> str:
    return f"{10 * math.log10(value):.2f}" if value else "none"
