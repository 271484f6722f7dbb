"""The benchmarks' rivals compute the right thing, and their pages keep no figure of another run."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks.__main__ import SECTIONS, write
from benchmarks.baseline import baseline_of, check_agreement
from benchmarks.bench import Bench
from benchmarks.drops import BLOCKS, Drop
from benchmarks.page import Pages
from benchmarks.sinr import round_robin
from tests.support import reference
from tests.support.data import CLUSTERS, CONDITIONS, RAYS, dense_rays, load


@pytest.mark.parametrize(("file", "read"), [(CLUSTERS, load), (RAYS, dense_rays)])
def test_the_numpy_rival_gives_the_reference_sinr(file, read, tmp_path):
    for name, array in load(file).items():
        np.save(tmp_path / f"{name}.npy", array)
    arrays, drop, frequencies = read(file), Drop.whole(tmp_path), BLOCKS[::60]
    time, blocks = 1e-3 * ("dopplers" in arrays), round_robin(drop.serving)
    power = np.zeros((1, len(frequencies), len(blocks), CONDITIONS["streams"]))
    for user, own in enumerate(blocks):
        power[0, own, user] = 1
    query = CONDITIONS | {"times": [time], "frequencies": frequencies}
    with ThreadPoolExecutor(2) as threads:
        rival = baseline_of(drop, threads)
        full_load = [rival.full_load(frequency, time, **CONDITIONS) for frequency in frequencies]
        slot = rival.slot(frequencies, blocks, time, **CONDITIONS)
    expected = reference.query_sinr(arrays, drop.serving, **query)[0]
    np.testing.assert_allclose(full_load, expected, rtol=1e-2, atol=1e-5)
    expected = reference.query_sinr(arrays, drop.serving, stream_power=power, **query)[0]
    np.testing.assert_allclose(slot, expected, rtol=1e-2, atol=1e-5)


def test_a_rival_with_another_answer_is_refused():
    check_agreement(np.ones(4), np.ones(4))
    for wrong in 1.01, np.nan:
        with pytest.raises(RuntimeError, match="differs"):
            check_agreement(np.ones(4), np.full(4, wrong))


@pytest.mark.parametrize("table", SECTIONS)
def test_a_table_without_results_loses_its_old_figures(table, tmp_path):
    pages = Pages(tmp_path)
    pages.put(table, "an old figure")
    write(table, {}, pages)
    text = "".join(page.read_text() for page in tmp_path.rglob("*.md"))
    assert "an old figure" not in text
    assert f"<!-- {table} -->\n\n*Not measured" in text


def test_results_outlast_a_run_until_all_is_made_anew(tmp_path):
    with Bench(tmp_path, quick=False) as bench:
        bench.measure("some", lambda _: {"seconds": np.ones(2)})
    with Bench(tmp_path, quick=False) as bench:
        bench.forget(["nr"])
        assert bench.results == {"some": {"seconds": [1, 1]}}
        bench.forget(["all"])
    with Bench(tmp_path, quick=False) as bench:
        assert bench.results == {}
