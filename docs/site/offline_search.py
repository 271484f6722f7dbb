"""An MkDocs hook that makes the search work from file:// with no network.

The theme searches in a web worker, whose script a browser will not load from the disk. The theme's
`offline` plugin gets round that with a script from a CDN. This takes its place: it carries the
worker's script as text, and starts the worker from that.
"""

import json

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

_PATH = "assets/javascripts/offline-search.js"
_SCRIPT = """\
if (location.protocol === "file:") {
  const script = new Blob([WORKER_SOURCE], { type: "text/javascript" });
  window.Worker = class extends Worker {
    constructor() {
      super(URL.createObjectURL(script));
    }
  };
}
"""


def on_config(config: MkDocsConfig) -> None:
    """Load our script in place of the CDN's."""
    config.extra["polyfills"] = [_PATH]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add our script, with the theme's worker in it."""
    (worker,) = (x for x in files.javascript_files() if "/workers/search." in x.src_uri)
    script = _SCRIPT.replace("WORKER_SOURCE", json.dumps(worker.content_string))
    files.append(File.generated(config, _PATH, content=script))
    return files
