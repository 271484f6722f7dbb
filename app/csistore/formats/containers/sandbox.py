"""Reading MATLAB, HDF5 and Zarr files in a child process.

Their C parsers can crash, hang or allocate without end on a corrupt file. The child has bounded
memory and time. It copies the arrays to a scratch file, and sends back an index as JSON.
"""

import io
import json
import multiprocessing
import os
import resource
from dataclasses import replace
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

import numpy as np

from csistore import errors
from csistore.errors import CsiStoreError, TooLargeError, UnreadableError, without_paths
from csistore.formats.containers import mat_files
from csistore.formats.containers.hdf5 import Hdf5
from csistore.formats.containers.lazy import as_lazy, in_file, is_assembled
from csistore.formats.containers.workspace import Workspace
from csistore.formats.containers.zipped_zarr import zarr_variables
from csistore.formats.simulators import nested_variables
from csistore.limits import Limits

Kind: TypeAlias = Literal["MATLAB", "MATLAB v7.3", "HDF5", "zipped Zarr"]

_SECONDS = 10  # and one more for every megabyte
_SPARE_MEMORY = 1 << 30

_CONTEXT = multiprocessing.get_context("forkserver")


def read_in_sandbox(
    file: IO[bytes], kind: Kind, workspace: Workspace
) -> tuple[dict[str, Any], bool]:
    """The variables, and whether they follow MATLAB's conventions."""
    size, arrays = file.seek(0, io.SEEK_END), workspace.file()
    descriptors = file.fileno(), arrays.fileno()
    file.flush()
    # Every child imports the main script again. With the command preloaded, that costs nothing.
    # It is set only here, because it also holds for a program's own use of multiprocessing.
    _CONTEXT.set_forkserver_preload([__name__, "csistore.cli"])
    ours, theirs = _CONTEXT.Pipe()
    limits = {name: getattr(workspace.limits, name) for name in Limits.model_fields}
    allowance = limits, workspace.folder, workspace.size_limit, workspace.decoded
    child = _CONTEXT.Process(target=_child, args=(theirs, kind, *allowance), daemon=True)
    with ours:
        with theirs:
            child.start()
        try:
            for descriptor in descriptors:
                send_handle(ours, descriptor, child.pid)
            answer = json.loads(ours.recv_bytes()) if ours.poll(_SECONDS + size / 1e6) else {}
        except (EOFError, ConnectionError):
            answer = {}
        finally:
            child.kill()
            child.join()
    if "errno" in answer:
        raise OSError(answer["errno"], answer["message"])
    if "error" in answer:
        raise getattr(errors, answer["error"])(answer["message"])
    if not answer:
        raise UnreadableError(f"The {kind} file is corrupt: its reader crashed or did not finish.")
    workspace.decoded = answer["decoded"]
    return {name: _opened(x, arrays) for name, x in answer["index"].items()}, answer["matlab"]


def _opened(entry: Any, arrays: IO[bytes]) -> Any:
    if isinstance(entry, str):
        return entry
    shape = tuple(entry["shape"])
    if "cells" in entry:
        return np.fromiter((_opened(x, arrays) for x in entry["cells"]), object).reshape(shape)
    array = in_file(arrays, entry["offset"], shape, np.dtype(entry["dtype"]), entry["fortran"])
    dimensions = tuple(entry["dimensions"])
    return replace(array, unit=entry["unit"], assembled=entry["assembled"], dimensions=dimensions)


def _child(
    parent: Connection,
    kind: Kind,
    limits: dict[str, int],
    folder: str,
    size_limit: str,
    decoded: int,
) -> None:
    workspace = Workspace(Limits.model_validate(limits), Path(folder))
    workspace.size_limit, workspace.decoded = size_limit, decoded
    answer: dict[str, Any]
    try:
        with (
            os.fdopen(recv_handle(parent), "rb") as file,
            os.fdopen(recv_handle(parent), "wb") as arrays,
        ):
            answer = _convert(file, kind, arrays, workspace)
    except CsiStoreError as error:
        answer = {"error": type(error).__name__, "message": str(error)}
    except Exception as error:
        message = f"The {kind} file is truncated or corrupt ({without_paths(error)})."
        answer = {"error": UnreadableError.__name__, "message": message}
        if isinstance(error, OSError) and error.errno in errors.DISK_FULL:
            answer = {"errno": error.errno, "message": error.strerror}
    parent.send_bytes(json.dumps(answer).encode())


def _convert(
    file: IO[bytes], kind: Kind, arrays: IO[bytes], workspace: Workspace
) -> dict[str, Any]:
    packed = file.seek(0, io.SEEK_END)
    declared = mat_files.mat5_size(file) if kind == "MATLAB" else 0
    workspace.expect(declared, packed)
    _bound_resources(4 * declared + _SPARE_MEMORY, _SECONDS + packed // 10**6)
    if kind == "MATLAB":
        variables, matlab = dict(mat_files.mat5_variables(file, workspace, nested_variables)), True
    elif kind == "zipped Zarr":
        variables, matlab = dict(zarr_variables(file, workspace)), False
    else:
        hdf5 = Hdf5(file, workspace, v73=kind != "HDF5", read_nested=nested_variables)
        variables, matlab = dict(hdf5.variables()), hdf5.matlab
    workspace.limits.check("max_variables", len(variables), "The number of variables")
    plain = sum(_size(value) for value in variables.values() if not is_assembled(value))
    if kind != "MATLAB":
        workspace.expect(plain, packed)
    variables |= _too_large(variables, workspace, packed, alone=not plain)
    index = {name: _saved(value, arrays) for name, value in variables.items()}
    return {"index": index, "matlab": matlab, "decoded": workspace.decoded}


def _too_large(
    variables: dict[str, Any], workspace: Workspace, packed: int, alone: bool
) -> dict[str, str]:
    """Words for the assembled variables that are past a limit.

    A workspace may hold a vast sparse matrix beside its channels, and is not refused for it.
    """
    words = {}
    for name in (name for name, value in variables.items() if is_assembled(value)):
        before = workspace.decoded
        try:
            workspace.expect(_size(variables[name]), packed)
        except TooLargeError as error:
            if alone:
                raise
            workspace.decoded, words[name] = before, f"too large to read: {error}".rstrip(".")
    return words


def _bound_resources(memory: int, seconds: int) -> None:
    """The bound on time also ends a child whose parent has died."""
    bounds = {resource.RLIMIT_CPU: seconds + 1, resource.RLIMIT_CORE: 0}
    if (usage := Path("/proc/self/statm")).exists():
        bounds[resource.RLIMIT_AS] = (
            int(usage.read_text().split()[0]) * resource.getpagesize() + memory
        )
    for which, bound in bounds.items():
        hard = resource.getrlimit(which)[1]
        resource.setrlimit(
            which, (bound if hard == resource.RLIM_INFINITY else min(bound, hard), hard)
        )


def _size(value: Any) -> int:
    if isinstance(value, str):
        return 0
    return sum(map(_size, value.flat)) if value.dtype == object else int(value.nbytes)


def _saved(value: Any, arrays: IO[bytes]) -> Any:
    if isinstance(value, str):
        return value
    if value.dtype == object:
        return {"shape": value.shape, "cells": [_saved(cell, arrays) for cell in value.flat]}
    array = as_lazy(value)
    entry = {
        "shape": array.shape,
        "dtype": array.dtype.str,
        "fortran": array.fortran,
        "unit": array.unit[:80],
        "assembled": array.assembled,
        "dimensions": [name[:80] for name in array.dimensions],
        "offset": arrays.tell(),
    }
    for slab in array.slabs():
        arrays.write(array.read(slab).tobytes())
    return entry
