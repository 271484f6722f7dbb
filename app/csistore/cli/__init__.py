"""The `csistore` command."""

import sys

import typer
from pydantic import ValidationError

from csistore.cli import service
from csistore.errors import CsiStoreError

app = typer.Typer(
    help="Compressed massive-MIMO channels, and SINR computed on them.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.add_typer(service.commands)


def main() -> None:
    try:
        app(prog_name="csistore")
    except ValidationError as error:
        faults = (f"CSISTORE_{str(x['loc'][0]).upper()}: {x['msg']}" for x in error.errors())
        sys.exit(f"csistore: {'; '.join(faults)}")
    except (CsiStoreError, OSError) as error:
        sys.exit(f"csistore: {error}")
