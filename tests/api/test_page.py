import subprocess

import pytest

from tests.support.browser import chromium
from tests.support.data import CLUSTERS, CONDITIONS
from tests.support.service import COMMAND, Service, environment, until

pytestmark = pytest.mark.slow

NAME = "<script>alert(1)</script>"


def test_the_page_follows_a_job_and_shows_names_as_text_behind_a_key(tmp_path):
    settings = {"api_key": "writer", "read_api_key": "reader"}
    with chromium() as browser, Service(tmp_path, "--workers", "0", **settings) as service:

        def texts(selector):
            script = "return [...document.querySelectorAll(arguments[0])].map(x => x.textContent)"
            return browser.execute_script(script, selector)

        created = service.call(
            "POST", "/v1/datasets/import", 201, params={"name": NAME}, content=CLUSTERS.read_bytes()
        )
        job = service.submit(created.headers["location"], conditions=CONDITIONS, scope="full_load")
        browser.get(service.url.replace("://", "://anyone:reader@"))
        assert texts(".name") == [NAME]
        assert len(texts("progress")) == 1

        with subprocess.Popen(
            [*COMMAND, "worker"], env=environment(data_dir=service.folder)
        ) as worker:
            try:
                report = service.report(job)
            finally:
                worker.terminate()
        assert until(lambda: texts(".ratio")) == [f"{report['byte_ratio']:.1f}x"]
        assert texts(".nonempty, .scope") == [f"{report['nonempty_byte_ratio']:.1f}x", "full_load"]
        assert texts("td:nth-child(3)") == [f"{x['mean']:.2%}" for x in report["uses"].values()]
        assert (texts("tr.inside td:first-child"), len(texts("circle"))) == (["full_load"], 7)
        assert (len(texts("figure")), len(texts("polyline")), texts("progress")) == (4, 3, [])
        assert texts(".name") == [NAME]

        browser.get(f"{service.url}/docs")
        assert any("/sinr" in text for text in until(lambda: texts(".opblock-summary-path")))
        assert browser.get_log("browser") == []
