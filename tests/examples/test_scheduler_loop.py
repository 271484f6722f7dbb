import re
import subprocess
import sys

import pytest

from tests.support.data import ROOT
from tests.support.service import environment

SCRIPT = ROOT / "examples" / "scheduler_loop.py"


def test_the_loop_raises_no_warning_and_the_compression_gives_the_sources_rates(service):
    output = subprocess.check_output(
        [sys.executable, "-W", "error", SCRIPT], env=environment(url=service.url), text=True
    )
    mean, worst, *compressed = map(float, re.findall(r"\d+\.\d+", output))
    assert mean > worst > mean / 10  # nobody starves
    assert compressed == pytest.approx([mean, worst], rel=0.01)
