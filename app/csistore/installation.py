"""What to tell a user whose installation lacks the part of csistore that was asked for.

The distribution csistore-client has only the client and the shell. csistore has everything.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata

from csistore.errors import SetupError

_UNIX_MODULES = "fcntl", "resource"
_REMEDY = "Run `pip uninstall csistore-client`, and then `pip install .` in a clone of csistore."


@contextmanager
def needs_full_package(feature: str) -> Iterator[None]:
    """Around imports of the service or the numerics: raise a SetupError if they are not there.

    Args:
        feature: What needs them, to begin a sentence, such as "csistore serve".
    """
    if not hasattr(os, "fork"):
        raise _needs_linux(feature)
    _refuse_mixed_versions()
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name in _UNIX_MODULES:
            raise _needs_linux(feature) from error
        if (error.name or "").startswith("csistore."):
            raise SetupError(
                f"{feature} needs the full package, and only csistore-client is installed. "
                + _REMEDY
            ) from error
        raise


def _needs_linux(feature: str) -> SetupError:
    return SetupError(
        f"{feature} needs Linux, which may be WSL or a container. Install the full package there, "
        "with `pip install .` in a clone of csistore. The client here can then ask that service."
    )


def _refuse_mixed_versions() -> None:
    """Both distributions write the client's files, so the later one replaces the other's."""
    try:
        full, light = metadata.version("csistore"), metadata.version("csistore-client")
    except metadata.PackageNotFoundError:
        return
    if full != light:
        raise SetupError(
            f"csistore {full} and csistore-client {light} are both installed, and have overwritten "
            f"each other's files. {_REMEDY}"
        )
