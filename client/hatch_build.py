"""Builds csistore-client from the modules in app/csistore that the client and the shell need.

A symbolic link would do without this hook, but git on Windows checks one out as a text file.
"""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

INCLUDED = (
    "__init__.py",
    "__main__.py",
    "cli",
    "client",
    "errors.py",
    "installation.py",
    "py.typed",
    "version.py",
    "wording.py",
)


class SharedSource(BuildHookInterface):
    """Takes the modules from the repository, or in an unpacked sdist from its own copy."""

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        root = Path(self.root)
        source = root / "csistore" if (root / "PKG-INFO").exists() else root.parent / "app/csistore"
        for name in INCLUDED:
            build_data["force_include"][str(source / name)] = f"csistore/{name}"
