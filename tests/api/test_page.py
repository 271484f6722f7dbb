import subprocess

from tests.support.browser import chromium
from tests.support.data import CLUSTERS, CONDITIONS
from tests.support.service import COMMAND, Service, environment, until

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
        job = service.submit(created.headers["location"], conditions=CONDITIONS)
        browser.get(service.url.replace("://", "://anyone:reader@"))
        assert texts(".name") == [NAME]
        assert len(texts("progress")) == 1

        with subprocess.Popen(
            [*COMMAND, "worker"], env=environment(data_dir=service.folder)
        ) as worker:
            try:
                ratio = service.report(job)["byte_ratio"]
            finally:
                worker.terminate()
        assert until(lambda: texts(".ratio")) == [f"{ratio:.1f}x"]
        assert (len(texts("figure")), len(texts("polyline")), texts("progress")) == (3, 3, [])
        assert texts(".name") == [NAME]

        browser.get(f"{service.url}/docs")
        assert any("/sinr" in text for text in until(lambda: texts(".opblock-summary-path")))
        assert browser.get_log("browser") == []
