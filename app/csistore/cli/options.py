"""What the commands that talk to a service share. The key comes from CSISTORE_API_KEY."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from csistore.cli.query_files import reader
from csistore.client import Client, Compression, Dataset
from csistore.errors import NotFoundError

Url = Annotated[str, Option(envvar="CSISTORE_URL", help="Where the service is.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of a table.")]
Id = Annotated[str, Argument(help="A compression, or a data set.")]
IdOrPath = Annotated[
    str, Argument(metavar="ID|ARCHIVE", help="A compression, a data set, or an archive's path.")
]
Watts = Annotated[float | None, Option(help="In watts.")]
Dbm = Annotated[float | None, Option(help="In dBm.")]
Interference = Annotated[str | None, Option(help="all, first_user or none.")]

FORMATS = ".npy", ".npz", ".mat", ".json"


def connect(url: str) -> Client:
    """A client that gives up sooner than a program would, since a person is waiting."""
    return Client(url, retries=4)


def find(client: Client, id: str) -> Compression | Dataset:
    """The compression or the data set with this id."""
    for lookup in client.compression, client.dataset:
        try:
            return lookup(id)
        except NotFoundError:
            continue
    raise NotFoundError(f"There is no compression or data set {id!r}. `csistore ls` lists them.")


def numbers(text: str | None) -> list[float] | None:
    """The numbers in an option, separated by commas or spaces."""
    try:
        return None if text is None else [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        raise typer.BadParameter(
            f"{text!r} is not a list of numbers, such as 0,15e3,30e3."
        ) from None


def value_of(name: str, text: str) -> Any:
    """A number, a list, or the array in the file with this name."""
    if not text.lower().endswith(FORMATS):
        values = numbers(text) or []
        return values[0] if len(values) == 1 else values
    return reader().read_field(Path(text), name)


def request_fields(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """The options of a command that are fields of its request."""
    return {name: x for name, x in arguments.items() if name not in (*others, "url", "as_json")}
