"""Commands that compress data sets, list things and take them out."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from csistore.cli import display
from csistore.cli.options import (
    Dbm,
    Id,
    IdOrPath,
    Interference,
    Json,
    Url,
    Watts,
    connect,
    find,
    numbers,
    request_fields,
)
from csistore.cli.targets import target
from csistore.client.session import DEFAULT_URL

commands = typer.Typer()


@commands.command()
def compress(
    dataset: str,
    noise_power: Watts = None,
    noise_power_dbm: Dbm = None,
    stream_power: Watts = None,
    stream_power_dbm: Dbm = None,
    streams: int | None = None,
    interference: Interference = None,
    max_sinr_error: Annotated[
        float | None, Option(help="0.01 if only conditions are given.")
    ] = None,
    scope: Annotated[
        str | None, Option(help="Where that holds: full_load, scheduled (the default) or any.")
    ] = None,
    max_link_error: float | None = None,
    ranks: Annotated[str | None, Option(metavar="RX,TX,PATH", help="In place of targets.")] = None,
    model: Annotated[str | None, Option(help="groupwise, shared or individual.")] = None,
    weighting: Annotated[str | None, Option(help="sinr or uniform.")] = None,
    max_sweeps: int | None = None,
    missing_links: Annotated[str | None, Option(help="refuse or zero.")] = None,
    wait: bool = True,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Compress a data set."""
    request = request_fields(locals(), "dataset") | {"ranks": numbers(ranks)}
    if ranks is not None and len(request["ranks"]) != 3:
        raise typer.BadParameter("--ranks takes three numbers, such as 8,64,24.")
    with connect(url) as client, display.printing_warnings():
        display.show(client.dataset(dataset).compress(**request).info, as_json)


@commands.command()
def ls(url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """List the data sets and their compressions."""
    with connect(url) as client:
        found = [
            x.info | {"compressions": [c.info for c in x.compressions()]} for x in client.datasets()
        ]
    (display.print_json if as_json else display.print_listing)(found)


@commands.command()
def show(id: IdOrPath, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Describe a compression, a data set or an archive."""
    with target(id, url) as found:
        display.print_warnings(found.info.get("warnings", []))
        display.show(found.info, as_json)


@commands.command()
def rm(
    id: Id,
    source: Annotated[
        bool, Option("--source", help="Only the data set's uploaded tensors.")
    ] = False,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Delete a compression, or a data set with all of its compressions."""
    with connect(url) as client, display.printing_warnings():
        (client.dataset(id).delete_source if source else find(client, id).delete)()
    display.show({"source_deleted" if source else "deleted": id}, as_json)


@commands.command()
def export(
    compression: str,
    output: Annotated[Path | None, Option("--output", "-o", show_default="ID.zarr.zip")] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Save a compression as an archive, which is a zipped Zarr group."""
    with connect(url) as client:
        found = client.compression(compression)
        found.export(output := output or Path(f"{found.id}.zarr.zip"))
    display.show({"file": str(output), "bytes": output.stat().st_size}, as_json)
