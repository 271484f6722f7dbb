"""Commands that run the service. They import it late, so that the others start quickly."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from csistore.settings import Settings

commands = typer.Typer()

DataDir = Annotated[
    Path | None,
    typer.Option(
        help="Where everything is kept.", show_default="CSISTORE_DATA_DIR or csistore-data"
    ),
]


def _settings(data_dir: Path | None) -> Settings:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("csistore").setLevel(logging.INFO)
    return Settings(data_dir=data_dir) if data_dir else Settings()


@commands.command()
def serve(
    host: str = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes a free one.")] = 8000,
    data_dir: DataDir = None,
    workers: Annotated[int, typer.Option(min=0, help="How many jobs run at once.")] = 1,
    demo: Annotated[bool, typer.Option("--demo", help="Load a synthetic sample network.")] = False,
) -> None:
    """Run the API and its workers."""
    from csistore import server

    server.serve(_settings(data_dir), host, port, workers, demo)


@commands.command()
def worker(
    data_dir: DataDir = None, supervised: Annotated[bool, typer.Option(hidden=True)] = False
) -> None:
    """Run one more worker on the same data."""
    from csistore.jobs import process

    process.work(_settings(data_dir), supervised)
