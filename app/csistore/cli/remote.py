"""Commands that put things into a running service, list them and take them out."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

from csistore.cli import display
from csistore.cli.options import (
    Dbm,
    Id,
    Interference,
    Json,
    Url,
    Watts,
    connect,
    find,
    numbers,
    request_fields,
)
from csistore.client.session import DEFAULT_URL
from csistore.errors import InvalidInputError

commands = typer.Typer()


def _show(info: dict[str, Any], as_json: bool) -> None:
    (display.print_json if as_json else display.print_record)(info)


@commands.command()
def upload(
    path: Annotated[
        Path, Argument(exists=True, help="A file, or a folder of channels.npy, delays.npy, ...")
    ],
    name: str | None = None,
    variable: Annotated[str | None, Option(help="The variable that holds the channels.")] = None,
    axes: Annotated[str | None, Option(help="Its axes, such as user,rx,tx,path.")] = None,
    batch: int | None = None,
    snapshot: int | None = None,
    index_base: Annotated[int | None, Option(help="What the file's serving counts from.")] = None,
    domain: Annotated[
        str | None, Option(help="What a link's last axis is: paths or frequency.")
    ] = None,
    direction: Annotated[
        str | None, Option(help="downlink, or uplink if the receivers are the stations.")
    ] = None,
    delays: Annotated[str | None, Option(help="The variable that holds the delays.")] = None,
    dopplers: Annotated[str | None, Option(help="The variable that holds the Dopplers.")] = None,
    delay_unit: Annotated[str | None, Option(help="s, ms, us or ns.")] = None,
    resume: Annotated[
        str | None, Option(help="The data set of a folder's unfinished upload.")
    ] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Upload a network."""
    options = {
        "variable": variable,
        "batch": batch,
        "snapshot": snapshot,
        "index_base": index_base,
        "delays": delays,
        "dopplers": dopplers,
    }
    meaning = {"axes": axes, "domain": domain, "direction": direction, "delay_unit": delay_unit}
    if any(x is not None for x in (options.values() if path.is_dir() else [resume])):
        raise typer.BadParameter("--resume is for a folder, and the choices of layout for a file.")
    with connect(url) as client, display.printing_warnings():
        if path.is_dir():
            dataset = client.upload(
                **_folder(path) | meaning, name=name or path.resolve().name, resume=resume
            )
        else:
            dataset = client.import_file(path, name=name, **options, **meaning)
    _show(dataset.info, as_json)


def _folder(path: Path) -> dict[str, Any]:
    files = (
        path / f"{name}.npy"
        for name in ("channels", "left", "right", "delays", "dopplers", "serving")
    )
    try:
        return {file.stem: np.load(file, mmap_mode="r") for file in files if file.exists()}
    except (ValueError, EOFError) as error:
        raise InvalidInputError(f"A .npy file in {path} cannot be read: {error}") from error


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
        _show(client.dataset(dataset).compress(**request).info, as_json)


@commands.command()
def ls(url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """List the data sets and their compressions."""
    with connect(url) as client:
        found = [
            x.info | {"compressions": [c.info for c in x.compressions()]} for x in client.datasets()
        ]
    (display.print_json if as_json else display.print_listing)(found)


@commands.command()
def show(id: Id, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Describe a compression or a data set."""
    with connect(url) as client:
        found = find(client, id)
    display.print_warnings(found.warnings)
    _show(found.info, as_json)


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
    _show({"source_deleted" if source else "deleted": id}, as_json)


@commands.command()
def export(
    compression: str,
    output: Annotated[Path | None, Option("--output", "-o", show_default="ID.zarr.zip")] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Save a compression as a zipped Zarr group."""
    with connect(url) as client:
        found = client.compression(compression)
        found.export(output := output or Path(f"{found.id}.zarr.zip"))
    _show({"file": str(output), "bytes": output.stat().st_size}, as_json)
