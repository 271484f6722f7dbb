"""The `csistore` command."""

import io
import sys

import typer

from csistore.cli import queries, remote, service, uploads
from csistore.errors import CsiStoreError

app = typer.Typer(
    help="Compressed massive-MIMO channels, and SINR computed on them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(service.commands)
app.add_typer(uploads.commands)
app.add_typer(remote.commands)
app.add_typer(queries.commands)


def main() -> None:
    """Run the command. An expected failure prints its cause and notes, and no traceback."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A pipe on Windows has a code page, which cannot spell every data set's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="csistore")
    except (CsiStoreError, OSError) as error:
        sys.exit("\n".join([f"csistore: {error}", *getattr(error, "__notes__", [])]))
