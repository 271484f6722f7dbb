"""The site that `make docs` builds."""

import os
import shutil
import subprocess
import sys

import pytest
from selenium.webdriver.common.by import By

from tests.support.browser import chromium
from tests.support.data import ROOT
from tests.support.service import until

pytestmark = pytest.mark.slow


def build(root, site):
    command = sys.executable, "-m", "mkdocs", "build", "--site-dir", site
    env = os.environ | {"NO_MKDOCS_2_WARNING": "1"}
    return subprocess.run(command, cwd=root, env=env, capture_output=True, text=True)


def test_from_the_disk_it_has_maths_search_and_a_reference_and_asks_no_host(tmp_path):
    with chromium() as browser:
        built = build(ROOT, tmp_path)
        assert built.returncode == 0, built.stderr

        def find(selector):
            return browser.find_elements(By.CSS_SELECTOR, selector)

        def assert_all_came_from_the_disk():
            loaded = browser.execute_script("return performance.getEntriesByType('resource')")
            assert [x["name"] for x in loaded if not x["name"].startswith(("file:", "blob:"))] == []
            assert browser.get_log("browser") == []  # which has every load that failed

        browser.get((tmp_path / "docs/method.html").as_uri())
        above, below = find("math[display=block] mfrac")[0].find_elements(By.XPATH, "*")
        assert above.rect["y"] + above.rect["height"] <= below.rect["y"]
        assert "$" not in find("article")[0].text
        assert find("article img")[0].get_property("naturalWidth") > 0
        assert_all_came_from_the_disk()

        browser.get((tmp_path / "index.html").as_uri() + "?q=MRT")
        until(lambda: find(".md-search-result a[href*='glossary.html']"))
        until(lambda: find(".md-search-result a[href*='slots.html']"))  # which has it in brackets
        assert_all_came_from_the_disk()

        browser.get((tmp_path / "docs/python.html").as_uri())
        text = find("article")[0].text
        assert "Watts at each receive antenna" in text
        assert "InvalidInputError" in text
        assert "csistore.open" in text
        assert_all_came_from_the_disk()


def test_each_broken_link_anchor_and_formula_fails_the_build(tmp_path):
    shutil.copytree(ROOT / "docs/site", tmp_path / "docs/site")
    (tmp_path / "app").mkdir()
    (tmp_path / "app/example.py").touch()
    settings = f"INHERIT: {ROOT / 'mkdocs.yml'}\nnav: [README.md, docs/page.md]\n"
    (tmp_path / "mkdocs.yml").write_text(settings)
    readme = "# Home\n\n[a](docs/page.md#a-users-rank) [b](app/example.py)\n"
    page = "# A user's `rank`\n\n[a](../README.md#home) [b](../app/example.py) $\\alpha$\n"

    def build_with(in_readme="", in_page=""):
        (tmp_path / "README.md").write_text(readme + in_readme)
        (tmp_path / "docs/page.md").write_text(page + in_page)
        return build(tmp_path, tmp_path / "site")

    sound = build_with()
    assert sound.returncode == 0, sound.stderr
    assert (tmp_path / "site/app/example.py.txt").exists()

    in_readme = "docs/gone.md", "docs/page.md#no-heading", "app/gone.py", "docs/gone.png"
    in_page = "../README.md#no-title", "#nothing-here", "../examples/gone", "/docs/page.md"
    links = [" ".join(f"[a]({x})" for x in targets) for targets in (in_readme, in_page)]
    (tmp_path / "docs/unlisted.md").touch()
    broken = build_with(links[0], links[1] + " $\\alfa$")
    faults = *in_readme, *in_page, "\\alfa", "unlisted.md"
    assert broken.returncode != 0
    assert [x for x in faults if x not in broken.stderr] == []
    assert f"{len(faults)} warnings" in broken.stdout + broken.stderr
