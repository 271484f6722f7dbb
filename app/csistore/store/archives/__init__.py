"""A compression as a file that travels. docs/archives.md is the manual.

An archive may come from anyone, and the kernel checks no index. So both ways to use one, an import
and `csistore.open`, start with `verification.verified`, which runs the next four modules in order.

| module | job |
| --- | --- |
| `files` | The files of a zip or a folder: their names, sizes and checksums. |
| `attributes` | The shape, request, report and warnings in the group's `zarr.json`. |
| `structure` | Each array's metadata and chunks, before Zarr or Blosc sees them. |
| `links` | The tables, and every link as it decodes. |
| `exporting`, `importing` | From the catalogue to an archive, and back. Only these need SQL. |
"""
