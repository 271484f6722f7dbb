import re
import subprocess
import sys

import pytest

from tests.support.data import ROOT, code_blocks
from tests.support.service import environment


def output_of(service, *arguments):
    """What Python prints. A warning is an error."""
    command = [sys.executable, "-W", "error", *arguments]
    return subprocess.check_output(command, cwd=ROOT, env=environment(url=service.url), text=True)


@pytest.mark.slow
def test_the_loop_raises_no_warning_and_the_compression_gives_the_sources_throughput(
    service, tmp_path
):
    output = output_of(service, "examples/nr_loop.py", "--plot", tmp_path / "loop.png")
    mean, median, compressed_mean, _ = map(float, re.findall(r"\d+\.\d+", output))
    assert median > mean / 4 > 1  # the scheduler is fair
    assert compressed_mean == pytest.approx(mean, rel=0.01)
    assert (tmp_path / "loop.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_manuals_snippets_run_in_order_without_a_warning(service):
    output = output_of(service, "-c", "\n".join(code_blocks("docs/nr-tutorial.md", "python")))
    compressed, exact = map(float, re.findall(r"([\d.]+) Mbit/s", output))
    assert exact > 0
    assert compressed == pytest.approx(exact, rel=0.01)
