"""The fields of a query out of files, read as the service reads a body."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from csistore.errors import InvalidInputError
from csistore.formats.containers.detection import UNNAMED, read_container
from csistore.formats.containers.workspace import Workspace
from csistore.formats.fields import as_fields
from csistore.formats.inference.variables import arrays_of


def read_query(path: Path) -> dict[str, Any]:
    """All fields in a .npz, .mat or .json file."""
    with Workspace() as workspace, path.open("rb") as file:
        container = read_container(file, workspace)
        if UNNAMED in container.variables:
            raise InvalidInputError(f"{path} must have named fields, not be a bare array.")
        return as_fields(container)


def read_field(path: Path, name: str) -> Any:
    """The file's variable of that name, or its only one."""
    with Workspace() as workspace, path.open("rb") as file:
        container = read_container(file, workspace)
        found = container.variables if container.format == "JSON" else arrays_of(container)
        if name not in found and len(found) != 1:
            held = ", ".join(found) or "none"
            raise InvalidInputError(f"{path} must hold {name} or just one array, but holds {held}.")
        value = found[name] if name in found else next(iter(found.values()))
        return as_fields(replace(container, variables={name: value}))[name]
