"""Commands that ask a network for SINR, CSI reports, gains or channels."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Option

from csistore.cli import display
from csistore.cli.options import (
    FORMATS,
    IdOrPath,
    Interference,
    Json,
    Url,
    request_fields,
    value_of,
)
from csistore.cli.query_files import reader
from csistore.cli.targets import target
from csistore.client.keywords import given
from csistore.client.session import DEFAULT_URL

commands = typer.Typer()


def _values(help: str, metavar: str = "LIST|FILE") -> Any:
    return Option(metavar=metavar, help=help)


Numbers = Annotated[str | None, _values("Numbers separated by commas, or a file of them.")]
Output = Annotated[Path | None, Option("--output", "-o", help="A .npy, .npz, .mat or .json file.")]
QueryFile = Annotated[
    Path | None,
    Option(exists=True, dir_okay=False, help="Fields from a .npz, .mat or .json. Options win."),
]

Panel = Annotated[str | None, _values("The columns and rows of ports.", "N1,N2")]
PortMap = Annotated[str | None, _values("(transmit antenna, port)", "FILE")]

_AS_GIVEN = {
    "streams",
    "interference",
    "precoder",
    "regularization",
    "direction",
    "subband_size",
    "time",
}
_GRID = "NUMBER|FILE"


@commands.command()
def sinr(
    id: IdOrPath,
    noise_power: Annotated[str | None, _values("In watts: one, or one a receiver.")] = None,
    noise_power_dbm: Annotated[str | None, _values("Likewise, in dBm.")] = None,
    stream_power: Annotated[
        str | None, _values("In watts: one, or (time, frequency, user, stream).", _GRID)
    ] = None,
    stream_power_dbm: Annotated[str | None, _values("Likewise, in dBm.", _GRID)] = None,
    streams: int | None = None,
    interference: Interference = None,
    users: Numbers = None,
    serving: Numbers = None,
    times: Numbers = None,
    frequencies: Numbers = None,
    precoder: Annotated[
        str | None, Option(help="svd, rzf, rzf_antennas, conjugate or codebook.")
    ] = None,
    regularization: Annotated[float | None, Option(help="Of RZF; 0 is zero forcing.")] = None,
    codebook: Annotated[str | None, _values("(entry, transmit antenna, stream)", "FILE")] = None,
    codebook_index: Annotated[str | None, _values("(time, frequency, user)", _GRID)] = None,
    csi_times: Numbers = None,
    csi_frequencies: Numbers = None,
    direction: Annotated[str | None, Option(help="downlink or uplink.")] = None,
    eesm_beta: Annotated[str | None, _values("One, or one a user. Adds effective SINR.")] = None,
    query: QueryFile = None,
    output: Output = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """SINR of each stream. A compression's conditions default to those it was verified for."""
    fields = _fields(locals())
    _ask(url, id, "sinr", output, fields, None if as_json else display.print_sinr)


@commands.command()
def csi(
    id: IdOrPath,
    panel: Panel = None,
    port_map: PortMap = None,
    noise_power: Annotated[str | None, _values("In watts: one, or one a user.")] = None,
    noise_power_dbm: Annotated[str | None, _values("Likewise, in dBm.")] = None,
    station_power: Annotated[
        str | None, _values("In watts on one resource block: one, or one a station.")
    ] = None,
    station_power_dbm: Annotated[str | None, _values("Likewise, in dBm.")] = None,
    interference: Annotated[str | None, Option(help="all or none.")] = None,
    users: Numbers = None,
    serving: Numbers = None,
    times: Numbers = None,
    frequencies: Numbers = None,
    subband_size: Annotated[int | None, Option(help="In frequencies.")] = None,
    ranks: Annotated[str | None, _values("Those that may be reported.")] = None,
    cqi_thresholds_db: Annotated[str | None, _values("Ascending. Adds the CQI.")] = None,
    query: QueryFile = None,
    output: Output = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Each user's rank, Type I precoder and quality. A compression's noise is the default."""
    fields = _fields(locals())
    _ask(url, id, "csi", output, fields, None if as_json else display.print_reports)


@commands.command()
def grants(
    id: IdOrPath,
    user: Annotated[str | None, _values("One a grant.")] = None,
    first_block: Annotated[str | None, _values("One a grant: a position in frequencies.")] = None,
    blocks: Annotated[str | None, _values("One a grant: how many.")] = None,
    time: Annotated[float | None, Option(help="In seconds.")] = None,
    frequencies: Numbers = None,
    rank: Annotated[str | None, _values("One, or one a grant.")] = None,
    power: Annotated[
        str | None, _values("In watts on one resource block: one, or one a grant.")
    ] = None,
    power_dbm: Annotated[str | None, _values("Likewise, in dBm.")] = None,
    panel: Panel = None,
    port_map: PortMap = None,
    pmi: Annotated[str | None, _values("i11,i12,i13,i2 of each grant in turn.")] = None,
    weights: Annotated[str | None, _values("(grant, transmit antenna, stream)", "FILE")] = None,
    noise_power: Annotated[str | None, _values("In watts: one, or one a receiver.")] = None,
    noise_power_dbm: Annotated[str | None, _values("Likewise, in dBm.")] = None,
    serving: Numbers = None,
    direction: Annotated[str | None, Option(help="downlink or uplink.")] = None,
    eesm_beta: Annotated[str | None, _values("One, or one a grant. Adds effective SINR.")] = None,
    query: QueryFile = None,
    output: Output = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """SINR of one slot's grants. A compression's noise is the default."""
    fields = _fields(locals())
    if pmi is not None and not pmi.lower().endswith(FORMATS):
        if np.size(fields["pmi"]) % 4:
            raise typer.BadParameter("--pmi needs four numbers for each grant: i11,i12,i13,i2.")
        fields["pmi"] = np.reshape(fields["pmi"], (-1, 4))
    print_table = partial(display.print_grants, fields)
    _ask(url, id, "grants", output, fields, None if as_json else print_table)


@commands.command()
def gains(
    id: IdOrPath,
    users: Numbers = None,
    stations: Numbers = None,
    times: Numbers = None,
    frequencies: Numbers = None,
    query: QueryFile = None,
    output: Output = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """The mean of |H|^2 over antenna pairs, as (time, frequency, user, station)."""
    fields = _fields(locals())
    _ask(url, id, "gains", output, fields, None if as_json else display.print_gains)


@commands.command()
def channels(
    id: IdOrPath,
    users: Numbers = None,
    stations: Numbers = None,
    times: Numbers = None,
    frequencies: Numbers = None,
    query: QueryFile = None,
    output: Output = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Channel matrices, as (time, frequency, user, station, rx, tx)."""
    fields = _fields(locals())
    if not (output or as_json):
        raise typer.BadParameter(
            "Channels are too many numbers for a table: give --output or --json."
        )
    _ask(url, id, "channels", output, fields)


def _fields(arguments: dict[str, Any]) -> dict[str, Any]:
    """A command's options, over those fields of its query file that they leave open."""
    options = given(request_fields(arguments, "id", "output", "query"))
    fields = {name: x if name in _AS_GIVEN else value_of(name, x) for name, x in options.items()}
    if arguments["query"] is None:
        return fields
    settled = {name.removesuffix("_dbm") for name in fields}
    filed = given(reader().read_query(arguments["query"]))
    return {k: x for k, x in filed.items() if k.removesuffix("_dbm") not in settled} | fields


def _instants(
    info: dict[str, Any], fields: dict[str, Any], count: int
) -> tuple[list[float], list[float]]:
    """The times and frequencies of a query of this data set. Coefficients have only numbers."""
    times = fields.get("times", (info.get("times") or range(count))[:count])
    frequencies = fields.get("frequencies", (info.get("frequencies") or [0])[0])
    return np.ravel(times).astype(float).tolist(), np.ravel(frequencies).astype(float).tolist()


def _ask(
    url: str,
    id: str,
    question: str,
    output: Path | None,
    fields: dict[str, Any],
    print_table: Callable[[Any, list[float], list[float]], None] | None = None,
) -> None:
    """Save the answer to `output`, or print it as a table, or else as JSON."""
    if output and output.suffix.lower() not in FORMATS:
        raise typer.BadParameter(f"--output must end in one of {', '.join(FORMATS)}.")
    with target(id, url) as asked:
        body, warnings = asked.ask(
            question, output.suffix.lower()[1:] if output else "json", fields
        )
        if output:
            display.print_warnings(warnings)
            output.write_bytes(body)
            return
        display.print_warnings((answer := json.loads(body))["warnings"])
        if print_table is None:
            display.print_json(answer)
            return
        info = asked.dataset_info()
    main_array = next(iter(answer.values()))
    print_table(answer, *_instants(info, fields, len(main_array)))
