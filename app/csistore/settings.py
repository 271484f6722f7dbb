"""Settings, each read from the environment variable CSISTORE_<NAME>."""

import re
from importlib.util import find_spec
from pathlib import Path

from pydantic import ByteSize, Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from csistore import quotas
from csistore.errors import SetupError
from csistore.limits import Limits

_PREFIX = "CSISTORE_"
_ROOT_PATH = re.compile(r"(/(?!\.+(/|$))[\w.~-]+)*", re.ASCII)


def require(module: str, extra: str, setting: str) -> None:
    """Say what to install if a setting needs a package that is missing."""
    if find_spec(module) is None:
        raise SetupError(
            f"{_PREFIX}{setting} needs the package {module}. "
            f"In a clone of csistore, run: pip install '.[{extra}]'"
        )


class Settings(BaseSettings, Limits):
    """docs/operations.md says what each one means."""

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True)

    data_dir: Path = Path("csistore-data")
    database_url: str | None = Field(default=None, repr=False)
    store_url: str | None = None
    dask_scheduler: str | None = None
    api_key: SecretStr | None = None
    read_api_key: SecretStr | None = None
    open: bool = False
    root_path: str = ""
    cores: int = Field(default_factory=lambda: quotas.default_cores(), ge=1)
    cache_bytes: ByteSize = Field(default_factory=lambda: ByteSize(quotas.default_cache_bytes()))
    worker_memory_bytes: ByteSize = Field(
        default_factory=lambda: ByteSize(quotas.default_worker_memory_bytes())
    )
    lease_seconds: float = Field(default=15, gt=0)
    max_attempts: int = Field(default=3, ge=1)

    @field_validator("root_path")
    @classmethod
    def _plain_path(cls, given: str) -> str:
        """It goes into pages and headers as it is, so it may hold nothing that needs escaping."""
        path = f"/{given.strip('/')}".removesuffix("/")
        if not _ROOT_PATH.fullmatch(path):
            raise ValueError("give a path of letters, digits and . _ ~ -, such as /csi")
        return path

    def shared_by(self, workers: int) -> "Settings":
        """These settings for so many workers, which share the memory unless theirs was set."""
        if workers < 2 or "worker_memory_bytes" in self.model_fields_set:
            return self
        share = ByteSize(quotas.default_worker_memory_bytes(workers=workers))
        return self.model_copy(update={"worker_memory_bytes": share})

    @property
    def scratch_dir(self) -> Path:
        """Where request bodies lie while they are read."""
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
