from functools import partial

from csistore.jobs import process
from csistore.quotas import default_worker_memory_bytes
from csistore.settings import Settings
from tests.test_quotas import GIB, MIB, version_2


def test_workers_share_a_container_unless_each_is_given_a_budget(tmp_path, monkeypatch):
    def budget_of_each():
        each = process.share(Settings(cores=6), workers=2).environment()
        assert each["CSISTORE_CORES"] == "3"
        return int(each["CSISTORE_WORKER_MEMORY_BYTES"])

    confined = partial(default_worker_memory_bytes, root=version_2(tmp_path, {"memory.max": GIB}))
    monkeypatch.setattr(process, "default_worker_memory_bytes", confined)
    monkeypatch.delenv("CSISTORE_WORKER_MEMORY_BYTES", raising=False)
    assert budget_of_each() == 320 * MIB
    monkeypatch.setenv("CSISTORE_WORKER_MEMORY_BYTES", "500MiB")
    assert budget_of_each() == 500 * MIB
