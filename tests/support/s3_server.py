"""moto's S3 on 127.0.0.1. moto forgets when it stops, so changes are kept here and replayed."""

import itertools
import json
import sys
from pathlib import Path

from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
from werkzeug import Client, Request, run_simple


def serve(port, journal):
    moto = Client(DomainDispatcherApplication(create_backend_app))
    changes = sorted(journal.glob("*.change"))
    numbers = itertools.count(int(changes[-1].stem) + 1 if changes else 0)
    for change in changes:
        head, _, data = change.read_bytes().partition(b"\n")
        moto.open(**json.loads(head), data=data)

    @Request.application
    def application(request):
        head = {
            "method": request.method,
            "base_url": request.host_url,
            "path": request.environ["RAW_URI"],
            "headers": dict(request.headers),
        }
        if request.method not in ("GET", "HEAD"):
            draft = journal / f"{next(numbers):09}"
            draft.write_bytes(json.dumps(head).encode() + b"\n" + request.get_data())
            draft.replace(draft.with_suffix(".change"))
        return moto.open(**head, data=request.get_data())

    run_simple("127.0.0.1", port, application, threaded=True)


if __name__ == "__main__":
    serve(int(sys.argv[1]), Path(sys.argv[2]))
