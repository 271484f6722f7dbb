"""Commands that put networks, and further snapshots, into a running service."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from typer import Argument, Option

from csistore.cli import display
from csistore.cli.options import Json, Url, connect, request_fields, value_of
from csistore.client.archives import is_archive
from csistore.client.keywords import given
from csistore.client.session import DEFAULT_URL
from csistore.errors import InvalidInputError

commands = typer.Typer()

_FILE_OR_FOLDER = Argument(exists=True, help="A file, or a folder of channels.npy, delays.npy, ...")
_ONLY_FOR_A_FILE = "variable", "batch", "snapshot", "index_base", "delays", "dopplers"
_APPENDED = "channels", "delays", "dopplers", "times"

Variable = Annotated[str | None, Option(help="The variable that holds the channels.")]
Axes = Annotated[str | None, Option(help="Its axes, such as user,rx,tx,path.")]
Domain = Annotated[str | None, Option(help="What a link's third axis is: paths or frequency.")]
Direction = Annotated[
    str | None, Option(help="downlink, or uplink if the receivers are the stations.")
]
Delays = Annotated[str | None, Option(help="The variable that holds the delays.")]
Dopplers = Annotated[str | None, Option(help="The variable that holds the Dopplers.")]
DelayUnit = Annotated[str | None, Option(help="s, ms, us or ns.")]
TimeUnit = Annotated[str | None, Option(help="Of the file's times: s, ms, us or ns.")]
Spacing = Annotated[float | None, Option(help="Hertz between frequencies; the first is at 0.")]
Interval = Annotated[float | None, Option(help="Seconds between snapshots that have no times.")]
Frequencies = Annotated[
    str | None,
    Option(metavar="LIST|FILE", help="Hertz from the carrier. Paths are evaluated there."),
]


@commands.command()
def upload(
    path: Annotated[Path, _FILE_OR_FOLDER],
    name: str | None = None,
    variable: Variable = None,
    axes: Axes = None,
    batch: int | None = None,
    snapshot: int | None = None,
    index_base: Annotated[int | None, Option(help="What the file's serving counts from.")] = None,
    domain: Domain = None,
    direction: Direction = None,
    delays: Delays = None,
    dopplers: Dopplers = None,
    delay_unit: DelayUnit = None,
    time_unit: TimeUnit = None,
    subcarrier_spacing: Spacing = None,
    snapshot_interval: Interval = None,
    frequencies: Frequencies = None,
    resume: Annotated[
        str | None, Option(help="The data set of a folder's unfinished upload.")
    ] = None,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Upload a network, or an archive that was exported."""
    options = _options(locals(), "path")
    if is_archive(path):
        if options.keys() - {"name"}:
            raise typer.BadParameter(f"{path} is an archive, whose only option is --name.")
        with connect(url) as client, display.printing_warnings():
            display.show(client.import_archive(path, name=name).info, as_json)
        return
    if options.keys() & (_ONLY_FOR_A_FILE if path.is_dir() else ["resume"]):
        raise typer.BadParameter("--resume is for a folder, and the choices of layout for a file.")
    with connect(url) as client, display.printing_warnings():
        if path.is_dir():
            arrays = _folder(path, *_APPENDED, "left", "right", "serving", "frequencies")
            dataset = client.upload(**arrays | options | {"name": name or path.resolve().name})
        else:
            dataset = client.import_file(path, **options)
    display.show(dataset.info, as_json)


@commands.command()
def append(
    dataset: str,
    path: Annotated[Path, _FILE_OR_FOLDER],
    variable: Variable = None,
    axes: Axes = None,
    batch: int | None = None,
    snapshot: int | None = None,
    domain: Domain = None,
    direction: Direction = None,
    delays: Delays = None,
    dopplers: Dopplers = None,
    delay_unit: DelayUnit = None,
    time_unit: TimeUnit = None,
    subcarrier_spacing: Spacing = None,
    snapshot_interval: Interval = None,
    frequencies: Frequencies = None,
    evaluate: Annotated[
        bool | None, Option("--evaluate", help="The file's paths, at the data set's frequencies.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with a folder whose links failed to arrive.")
    ] = False,
    url: Url = DEFAULT_URL,
    as_json: Json = False,
) -> None:
    """Append snapshots of the whole network to a time series that is not sealed."""
    options = _options(locals(), "dataset", "path", "resume")
    others = options.keys() - {"direction", "delay_unit", "time_unit", "snapshot_interval"}
    if others if path.is_dir() else resume:
        raise typer.BadParameter("--resume is for a folder, and the choices of layout for a file.")
    with connect(url) as client, display.printing_warnings():
        series = client.dataset(dataset)
        if not path.is_dir():
            series.append_file(path, **options)
        elif "channels" in (arrays := _folder(path, *_APPENDED)):
            series.append(**arrays | options, resume=resume)
        else:
            raise InvalidInputError(f"{path} has no channels.npy.")
    display.show(series.info, as_json)


def _options(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    options = given(request_fields(arguments, *others))
    if "frequencies" in options:
        options["frequencies"] = np.ravel(value_of("frequencies", options["frequencies"]))
    return options


def _folder(path: Path, *names: str) -> dict[str, Any]:
    files = (path / f"{name}.npy" for name in names)
    try:
        return {file.stem: np.load(file, mmap_mode="r") for file in files if file.exists()}
    except (ValueError, EOFError) as error:
        raise InvalidInputError(f"A .npy file in {path} cannot be read: {error}") from error
