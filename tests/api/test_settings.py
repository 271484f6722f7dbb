"""The settings whose defaults follow the control group."""

from csistore import quotas
from csistore.settings import Settings


def test_defaults_follow_the_quotas_and_what_is_set_stays(monkeypatch):
    monkeypatch.setattr(quotas, "default_cores", lambda: 37)
    monkeypatch.setattr(quotas, "default_cache_bytes", lambda: 100)
    monkeypatch.setattr(quotas, "default_worker_memory_bytes", lambda workers=1: 600 // workers)
    settings = Settings()
    assert (settings.cores, settings.cache_bytes, settings.worker_memory_bytes) == (37, 100, 600)
    assert settings.shared_by(3).environment()["CSISTORE_WORKER_MEMORY_BYTES"] == "200"
    monkeypatch.setenv("CSISTORE_WORKER_MEMORY_BYTES", "500")
    assert Settings().shared_by(3).worker_memory_bytes == 500
