"""Settings, each read from the environment variable CSISTORE_<NAME>."""

import os
from importlib.util import find_spec
from pathlib import Path

from pydantic import ByteSize, Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

from csistore.errors import SetupError
from csistore.limits import Limits

_PREFIX = "CSISTORE_"


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def require(module: str, extra: str, setting: str) -> None:
    """Say what to install if a setting needs a package that is missing."""
    if find_spec(module) is None:
        raise SetupError(
            f"{_PREFIX}{setting} needs the package {module}. "
            f"In a clone of csistore, run: pip install '.[{extra}]'"
        )


class Settings(BaseSettings, Limits):
    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True)

    data_dir: Path = Path("csistore-data")
    database_url: str | None = Field(default=None, repr=False)
    store_url: str | None = None
    dask_scheduler: str | None = None
    api_key: SecretStr | None = None
    read_api_key: SecretStr | None = None
    open: bool = False
    cores: int = Field(default_factory=_cores, ge=1)
    cache_bytes: ByteSize = ByteSize(4 << 30)
    worker_memory_bytes: ByteSize = ByteSize(4 << 30)
    lease_seconds: float = Field(default=15, gt=0)
    max_attempts: int = Field(default=3, ge=1)

    @property
    def scratch_dir(self) -> Path:
        return self.data_dir / "scratch"

    @property
    def linger_seconds(self) -> float:
        """How long a job that was stopped may go on writing. Dask cannot interrupt a task."""
        return 3600 if self.dask_scheduler else self.lease_seconds

    def environment(self) -> dict[str, str]:
        """The variables that give a worker these settings."""
        values = self.model_dump(
            mode="json", exclude_none=True, exclude={"api_key", "read_api_key"}
        )
        return {_PREFIX + name.upper(): str(value) for name, value in values.items()}
