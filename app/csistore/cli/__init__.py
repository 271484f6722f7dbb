"""The `csistore` command."""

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
    try:
        app(prog_name="csistore")
    except (CsiStoreError, OSError) as error:
        sys.exit("\n".join([f"csistore: {error}", *getattr(error, "__notes__", [])]))
