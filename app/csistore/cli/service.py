"""Commands that run the service.

They import it late, so that the other commands start quickly, and work in csistore-client.
"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from csistore.errors import SetupError
from csistore.installation import needs_full_package

if TYPE_CHECKING:
    from csistore.settings import Settings

commands = typer.Typer()

DataDir = Annotated[
    Path | None,
    typer.Option(
        help="Where everything is kept.", show_default="CSISTORE_DATA_DIR or csistore-data"
    ),
]


def _settings(**given: Any) -> "Settings":
    from pydantic import ValidationError

    from csistore.logs import start_logging
    from csistore.settings import Settings

    start_logging()
    try:
        return Settings(**{name: value for name, value in given.items() if value})
    except ValidationError as error:
        faults = (f"CSISTORE_{str(x['loc'][0]).upper()}: {x['msg']}." for x in error.errors())
        raise SetupError(" ".join(faults)) from None


@commands.command()
def serve(
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    data_dir: DataDir = None,
    workers: Annotated[int, typer.Option(min=0, help="How many jobs run at once.")] = 1,
    demo: Annotated[bool, typer.Option("--demo", help="Load a synthetic sample network.")] = False,
    open: Annotated[bool, typer.Option("--open", help="Ask for no key, on any address.")] = False,
    root_path: Annotated[
        str | None,
        typer.Option(help="A proxy's prefix, such as /csi.", show_default="CSISTORE_ROOT_PATH"),
    ] = None,
) -> None:
    """Run the API and its workers."""
    with needs_full_package("csistore serve"):
        import csistore.server

    settings = _settings(data_dir=data_dir, open=open, root_path=root_path)
    csistore.server.serve(settings, host, port, workers, demo)


@commands.command()
def worker(
    data_dir: DataDir = None, supervised: Annotated[bool, typer.Option(hidden=True)] = False
) -> None:
    """Run one more worker on the same data."""
    with needs_full_package("csistore worker"):
        from csistore.jobs import process

    process.work(_settings(data_dir=data_dir), supervised)


@commands.command()
def verify(data_dir: DataDir = None) -> None:
    """Read the whole store back, and name whatever is damaged."""
    with needs_full_package("csistore verify"):
        from csistore.store import verify
        from csistore.store.store import open_store

    settings, damaged = _settings(data_dir=data_dir), 0
    if not (settings.database_url or (settings.data_dir / "catalogue.sqlite").exists()):
        raise SetupError(f"There is no catalogue in {settings.data_dir}. Give --data-dir.")
    with open_store(settings) as store:
        for name, faults in verify.verify(store):
            print(f"{name}: {'DAMAGED' if faults else 'ok'}", *faults, sep="\n  ", flush=True)
            damaged += bool(faults)
    raise typer.Exit(1 if damaged else 0)
