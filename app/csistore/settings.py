"""Settings, each read from the environment variable CSISTORE_<NAME>."""

import os
from pathlib import Path

from pydantic import ByteSize, Field
from pydantic_settings import BaseSettings, SettingsConfigDict

_PREFIX = "CSISTORE_"


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Settings(BaseSettings):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True)

    data_dir: Path = Path("csistore-data")
    cores: int = Field(default_factory=_cores, ge=1)
    cache_bytes: ByteSize = ByteSize(4 << 30)
    worker_memory_bytes: ByteSize = ByteSize(4 << 30)
    lease_seconds: float = Field(default=15, gt=0)
    max_attempts: int = Field(default=3, ge=1)

    @property
    def scratch_dir(self) -> Path:
        return self.data_dir / "scratch"

    def environment(self) -> dict[str, str]:
        """The variables that give a child process these settings."""
        values = self.model_dump(mode="json", exclude_none=True)
        return {_PREFIX + name.upper(): str(value) for name, value in values.items()}
