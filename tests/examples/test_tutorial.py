import re
import subprocess
import sys

import pytest

from tests.support.data import ROOT, code_blocks
from tests.support.service import environment

pytestmark = pytest.mark.slow


def test_the_snippets_run_in_order_without_a_warning_and_keep_the_target(service):
    snippets = [x for x in code_blocks("docs/tutorial.md", "python") if "paths.cir" not in x]
    output = subprocess.check_output(
        [sys.executable, "-W", "error", "-c", "\n".join(snippets)],
        cwd=ROOT,
        env=environment(url=service.url),
        text=True,
    )
    (percent,) = re.findall(r"Mean SINR error: (.*)%", output)
    assert 0 < float(percent) < 1
    compressed, exact = map(float, re.findall(r"(\d+) Mbit/s in all", output))
    assert exact > 0
    assert compressed == pytest.approx(exact, rel=0.01)
