"""Debian's nginx on 127.0.0.1, configured with the manual's own text."""

from tests.support.data import code_blocks
from tests.support.processes import Listener, free_port
from tests.support.programs import program

(RECIPE,) = code_blocks("docs/operations.md", "nginx")

_CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    access_log access.log;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    server {{
        listen 127.0.0.1:{port};
        location / {{ return 418; }}
        {locations}
    }}
}}
"""


def impatient(seconds=0.5):
    """The recipe, with a timeout that a held request outlasts."""
    assert "proxy_read_timeout 1h" in RECIPE
    return RECIPE.replace("proxy_read_timeout 1h", f"proxy_read_timeout {1000 * seconds:.0f}ms")


class Nginx(Listener):
    """`url` is the service's address under the prefix. Outside it, the answer is 418."""

    def __init__(self, folder, service, locations=RECIPE):
        nginx, self.port = program("nginx", "/usr/sbin"), free_port()
        self.origin, self.folder = f"http://127.0.0.1:{self.port}", folder / f"nginx-{self.port}"
        self.url = f"{self.origin}/csi"
        self.folder.mkdir()
        locations = locations.replace("http://127.0.0.1:8000", service.url)
        text = _CONFIGURATION.format(port=self.port, locations=locations)
        (self.folder / "nginx.conf").write_text(text)
        command = [nginx, "-p", self.folder, "-c", "nginx.conf", "-e", "stderr"]
        super().__init__(command, self.folder / "error.log")

    def count(self, text):
        """How often the access log has this text."""
        return (self.folder / "access.log").read_text().count(text)
