"""Progress bars on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


@contextmanager
def bar(description: str, total: float | None, show: bool | None) -> Iterator[Callable[..., None]]:
    """Yields a function of `advance`, `completed` or `description`. None shows on a terminal."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
    )
    if show is None:  # pythonw.exe has no standard error
        show = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not show:
        yield lambda **_: None
        return
    # Redirected streams would be shared with other threads, and with a child that is forked.
    console = Console(stderr=True)
    with Progress(
        *columns, console=console, redirect_stdout=False, redirect_stderr=False
    ) as progress:
        yield partial(progress.update, progress.add_task(description, total=total))


@contextmanager
def file_pieces(path: Path, show: bool | None) -> Iterator[Callable[[], Iterator[bytes]]]:
    """Yields a function that reads the file from its start, and shows how far it is."""
    with bar(f"uploading {path.name}", path.stat().st_size, show) as update:

        def pieces() -> Iterator[bytes]:
            with path.open("rb") as source:
                while piece := source.read(1 << 20):
                    yield piece
                    update(completed=source.tell())

        yield pieces
