"""An MkDocs hook that lays the site out like the repository.

The README is then the home page, and a relative link means the same as on a git host. Files outside
`docs`, such as examples, are copied into the site if a page links to them.
"""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

_LINK = re.compile(r"\]\(([^)#\s]+)")
# A browser would offer to save these. With .txt added, it shows them.
_SOURCE_SUFFIXES = {"", ".cc", ".h", ".m", ".py", ".sh", ".toml", ".yaml", ".yml"}


@event_priority(100)
def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The theme's files, and the manual's under their paths from the root of the repository."""
    root = Path(config.config_file_path).parent
    own = [file for file in files if file.src_dir == config.docs_dir]
    paths = {"README.md"}
    for file in own:
        files.remove(file)
        if not file.src_uri.endswith((".py", ".pyc")):
            paths.add(f"docs/{file.src_uri}")
    paths.update([x for page in paths if page.endswith(".md") for x in _linked_files(root, page)])
    for path in sorted(paths):
        file = File(path, str(root), config.site_dir, config.use_directory_urls)
        if Path(path).suffix in _SOURCE_SUFFIXES:
            file.dest_uri = f"{path}.txt"
        files.append(file)
    return files


def _linked_files(root: Path, page: str) -> Iterator[str]:
    """The repository's files that a page links to. MkDocs reports the links that lead nowhere."""
    for target in _LINK.findall((root / page).read_text(encoding="utf-8")):
        path = posixpath.normpath(posixpath.join(posixpath.dirname(page), target))
        if not path.startswith(("../", "/")) and (root / path).is_file():
            yield path
