"""A Zarr group or array, version 2 or 3, in a zip. This runs in the sandbox's child process."""

import asyncio
import base64
import json
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import zarr
from zarr.storage import StorePath, ZipStore

from csistore.errors import UnreadableError
from csistore.formats.containers.attributes import decoded
from csistore.formats.containers.lazy import LazyArray
from csistore.formats.containers.workspace import Workspace
from csistore.formats.containers.zips import ZARR_DOCUMENTS

# A file names its own codecs, and among those that are installed is pickle.
_CODECS = {
    *("bytes", "endian", "transpose", "sharding_indexed", "shuffle"),
    *("blosc", "bz2", "gzip", "lz4", "lzma", "zlib", "zstd"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize"),
}
_ATTRIBUTES = ".zattrs"  # version 2 keeps them apart
_TEXT_CODECS = {"vlen-utf8", "vlen-bytes"}


def zarr_variables(file: IO[bytes], workspace: Workspace) -> Iterator[tuple[str, Any]]:
    """Groups become dotted names. Folders around the outermost group do not count."""
    documents = _documents(file, workspace)
    root = min(documents, key=len)
    # Each thread takes address space, which the sandbox bounds.
    zarr.config.set({"threading.max_workers": 1, "async.concurrency": 2})
    store = asyncio.run(ZipStore.open(f"/dev/fd/{file.fileno()}", mode="r"))
    for path, document in documents.items():
        name = (path.removeprefix(root) if path.startswith(root) else path).strip("/")
        if "csistore_format" in document.get("attributes", ()):
            raise UnreadableError(
                "The file is a compression that csistore exported, and holds factors, not "
                "channels. Send it to POST /v1/compressions/import, as `csistore upload` and the "
                "client's import_archive do."
            )
        if "shape" in document:
            yield name.replace("/", "."), _array(store, path, document)


def _documents(file: IO[bytes], workspace: Workspace) -> dict[str, Any]:
    """The metadata of each group and array, by its folder."""
    documents: dict[str, Any] = {}
    limits = workspace.limits
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            # Opening checks the name. Under a damaged one, a chunk would count as all zeros.
            with archive.open(member) as stream:
                leaf = member.filename.rpartition("/")[2]
                if leaf in (*ZARR_DOCUMENTS, _ATTRIBUTES):
                    limits.check("max_json_bytes", member.file_size, f"The size of {leaf} in bytes")
                    limits.check("max_nesting", member.filename.count("/"), "The depth of nesting")
                    found = json.load(stream)
                    document = documents.setdefault(member.filename.removesuffix(leaf), {})
                    document |= {"attributes": found} if leaf == _ATTRIBUTES else found
                    limits.check("max_variables", len(documents), "The number of variables")
    return documents


def _array(store: ZipStore, path: str, document: dict[str, Any]) -> LazyArray | str:
    codecs = set(_codecs([document.get(key) for key in ("codecs", "filters", "compressor")]))
    if codecs & _TEXT_CODECS or document.get("dtype") == "|O":
        return "not an array of numbers"
    if unknown := sorted(codecs - _CODECS):
        raise UnreadableError(
            f"{path.strip('/') or 'The array'} in the Zarr file needs the codec {unknown[0]!r}, "
            "which is not read. Save it with Zarr's default codecs."
        )
    # Built from the very document whose codecs were checked.
    array = zarr.Array.from_dict(StorePath(store, path), document)
    attributes: dict[str, Any] = dict(array.attrs)
    names = document.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS") or ()
    dimensions = tuple(str(name or "") for name in names) if len(names) == array.ndim else ()
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _fill_value(attributes["_FillValue"])
    elif array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes:
        # In version 2, xarray keeps it as the value of chunks that were never written.
        attributes["_FillValue"] = array.fill_value if array.dtype.kind in "iufc" else None
    stored = LazyArray(
        array.shape, array.dtype, lambda slab: np.asarray(array[slab]), dimensions=dimensions
    )
    return decoded(path.strip("/") or "the array", stored, attributes)


def _fill_value(attribute: Any) -> Any:
    """In version 3, xarray writes a float as the Base64 of a double, and a complex one as two."""
    if isinstance(attribute, list) and [type(part) for part in attribute] == [str, str]:
        return complex(*map(_fill_value, attribute))
    if isinstance(attribute, str) and re.fullmatch(r"[A-Za-z0-9+/]{11}=", attribute):
        return struct.unpack("<d", base64.b64decode(attribute))[0]
    return attribute


def _codecs(node: Any) -> Iterator[str]:
    """The names of the codecs in a part of the metadata, with those inside a shard."""
    if isinstance(node, str):
        yield node
    elif isinstance(node, list):
        for item in node:
            yield from _codecs(item)
    elif isinstance(node, dict):
        settings = node.get("configuration", {})
        for named in node, settings:
            yield from (str(named[x]).removeprefix("numcodecs.") for x in {"id", "name"} & {*named})
        yield from _codecs([settings.get("codecs"), settings.get("index_codecs")])
