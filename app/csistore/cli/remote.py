"""Commands that talk to a running service. The key comes from CSISTORE_API_KEY."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

from csistore.cli import display
from csistore.client import Client, Compression, Dataset
from csistore.client.session import DEFAULT_URL
from csistore.errors import InvalidInputError, NotFoundError

commands = typer.Typer()

Url = Annotated[str, Option(envvar="CSISTORE_URL", help="Where the service is.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Id = Annotated[str, Argument(help="A compression, or a data set.")]
Watts = Annotated[float | None, Option(help="In watts.")]
Dbm = Annotated[float | None, Option(help="In dBm.")]
Interference = Annotated[str | None, Option(help="all or first_user.")]
Numbers = Annotated[str | None, Option(metavar="LIST", help="Numbers separated by commas.")]
Output = Annotated[Path | None, Option("--output", "-o", help="A .npy, .npz, .mat or .json file.")]

_FORMATS = ".npy", ".npz", ".mat", ".json"


def _connect(url: str) -> Client:
    return Client(url, retries=4)


def _find(client: Client, id: str) -> Compression | Dataset:
    for lookup in client.compression, client.dataset:
        try:
            return lookup(id)
        except NotFoundError:
            continue
    raise NotFoundError(f"There is no compression or data set {id!r}. `csistore ls` lists them.")


def _numbers(text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise typer.BadParameter(
            f"{text!r} is not a list of numbers, such as 0,15e3,30e3."
        ) from None


def _show(info: dict[str, Any], as_json: bool) -> None:
    (display.print_json if as_json else display.print_record)(info)


def _ask(url: str, id: str, question: str, output: Path | None, query: dict[str, Any]) -> Any:
    """The answer as JSON, or None once it is saved to `output`."""
    if output and output.suffix.lower() not in _FORMATS:
        raise typer.BadParameter(f"--output must end in one of {', '.join(_FORMATS)}.")
    with _connect(url) as client:
        response = _find(client, id).ask(
            question, output.suffix.lower()[1:] if output else "json", **query
        )
    for warning in json.loads(response.headers.get("x-warnings", "[]")):
        print(f"warning: {warning}", file=sys.stderr)
    if output is None:
        return response.json()
    output.write_bytes(response.content)
    return None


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
    resume: Annotated[
        str | None, Option(help="The data set of a folder's unfinished upload.")
    ] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Upload a network."""
    options = {
        "variable": variable,
        "axes": axes,
        "batch": batch,
        "snapshot": snapshot,
        "index_base": index_base,
    }
    if any(x is not None for x in (options.values() if path.is_dir() else [resume])):
        raise typer.BadParameter("--resume is for a folder, and the choices of layout for a file.")
    with _connect(url) as client:
        if path.is_dir():
            dataset = client.upload(
                **_folder(path), name=name or path.resolve().name, resume=resume
            )
        else:
            dataset = client.import_file(path, name=name, **options)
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
    request = _fields(locals(), "dataset") | {"ranks": _numbers(ranks)}
    if ranks is not None and len(request["ranks"]) != 3:
        raise typer.BadParameter("--ranks takes three numbers, such as 8,64,24.")
    with _connect(url) as client:
        _show(client.dataset(dataset).compress(**request).info, as_json)


@commands.command()
def sinr(
    id: Id,
    noise_power: Watts = None,
    noise_power_dbm: Dbm = None,
    stream_power: Watts = None,
    stream_power_dbm: Dbm = None,
    streams: int | None = None,
    interference: Interference = None,
    users: Numbers = None,
    serving: Numbers = None,
    times: Numbers = None,
    frequencies: Numbers = None,
    output: Output = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """SINR of each stream. A compression's conditions default to those it was verified for."""
    query = _fields(locals(), "id", "output")
    query |= {name: _numbers(query[name]) for name in ("users", "serving", "times", "frequencies")}
    if (answer := _ask(url, id, "sinr", output, query)) and as_json:
        display.print_json(answer)
    elif answer:
        display.print_sinr(answer, query["times"] or [0], query["frequencies"] or [0])


@commands.command()
def channels(
    id: Id,
    users: Numbers = None,
    stations: Numbers = None,
    times: Numbers = None,
    frequencies: Numbers = None,
    output: Output = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Channel matrices, as (time, frequency, user, station, rx, tx)."""
    query = {name: _numbers(text) for name, text in _fields(locals(), "id", "output").items()}
    if not (output or as_json):
        raise typer.BadParameter(
            "Channels are too many numbers for a table: give --output or --json."
        )
    if answer := _ask(url, id, "channels", output, query):
        display.print_json(answer)


def _fields(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """The options of a command that are fields of its request."""
    return {name: x for name, x in arguments.items() if name not in (*others, "url", "as_json")}


@commands.command()
def ls(url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """List the data sets and their compressions."""
    with _connect(url) as client:
        found = [
            x.info | {"compressions": [c.info for c in x.compressions()]} for x in client.datasets()
        ]
    (display.print_json if as_json else display.print_listing)(found)


@commands.command()
def show(id: Id, url: Url = DEFAULT_URL, as_json: Json = False) -> None:
    """Describe a compression or a data set."""
    with _connect(url) as client:
        _show(_find(client, id).info, as_json)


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
    with _connect(url) as client:
        (client.dataset(id).delete_source if source else _find(client, id).delete)()
    _show({"source_deleted" if source else "deleted": id}, as_json)


@commands.command()
def export(
    compression: str,
    output: Annotated[Path | None, Option("--output", "-o", show_default="ID.zarr.zip")] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Save a compression as a zipped Zarr group."""
    with _connect(url) as client:
        found = client.compression(compression)
        found.export(output := output or Path(f"{found.id}.zarr.zip"))
    _show({"file": str(output), "bytes": output.stat().st_size}, as_json)
