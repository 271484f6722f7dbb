"""Defaults that fit the cores and memory that this process's control group allows.

Versions 1 and 2 are read, and the tightest limit of the group and its ancestors counts. Of a
memory limit, the workers get five eighths. The cache gets two thirds of what is left beside the
server's interpreter, and the rest is for requests. `root` is the folder with `proc` and `sys`.
"""

import math
import os
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path, PurePosixPath

_ROOT = Path("/")
_MOST_BYTES = 4 << 30
_SERVER_BYTES = 160 << 20
_WORKERS_SHARE = Fraction(5, 8)  # so that 512 MiB has room for a small job
_CACHE_SHARE = Fraction(2, 3)


def default_cores(*, root: Path = _ROOT) -> int:
    """The cores that the process may run on, or its CPU quota rounded up if that is less."""
    return min([_affinity(), *_core_limits(root)])


def default_cache_bytes(*, root: Path = _ROOT) -> int:
    """4 GiB, or less under a memory limit: about a quarter of it, and 0 below 427 MiB."""
    left = (limit * (1 - _WORKERS_SHARE) - _SERVER_BYTES for limit in _memory_limits(root))
    shares = [int(size * _CACHE_SHARE) for size in left]
    return max(0, min([_MOST_BYTES, *shares]))


def default_worker_memory_bytes(*, workers: int = 1, root: Path = _ROOT) -> int:
    """4 GiB, or less under a memory limit: five eighths of it, divided among the `workers`."""
    shares = (limit * _WORKERS_SHARE // workers for limit in _memory_limits(root))
    return min([_MOST_BYTES, *shares])


def _affinity() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _core_limits(root: Path) -> Iterator[int]:
    for group in _groups(root, "cpu"):
        version_1 = f"{_read(group / 'cpu.cfs_quota_us')} {_read(group / 'cpu.cfs_period_us')}"
        for text in _read(group / "cpu.max"), version_1:
            if found := re.fullmatch(r"([1-9]\d*) ([1-9]\d*)", text):  # no quota is "max" or -1
                yield math.ceil(int(found[1]) / int(found[2]))


def _memory_limits(root: Path) -> Iterator[int]:
    for group in _groups(root, "memory"):
        for name in "memory.max", "memory.high", "memory.limit_in_bytes":
            if (text := _read(group / name)).isdecimal():
                yield int(text)
        # Version 1 also tells the limit of ancestors that a container cannot see.
        if found := re.search(r"hierarchical_memory_limit (\d+)", _read(group / "memory.stat")):
            yield int(found[1])


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's group and of its ancestors, as far up as they are mounted."""
    memberships = re.findall(r"^\d+:([^:]*):(.*)$", _read(root / "proc/self/cgroup"), re.M)
    for controllers, path in memberships:
        if controllers and controller not in controllers.split(","):  # version 2 names none
            continue
        group = PurePosixPath(path)
        for top, folder in _mounts(root, controller if controllers else None):
            if group.is_relative_to(top) and ".." not in (below := group.relative_to(top)).parts:
                yield from (folder / level for level in (below, *below.parents))


def _mounts(root: Path, controller: str | None) -> Iterator[tuple[str, Path]]:
    """Which group is mounted where, for a controller of version 1 or else for version 2."""
    line = r"^\S+ \S+ \S+ (\S+) /(\S*) .* - (cgroup2?) \S* (\S+)$"
    for top, folder, kind, options in re.findall(line, _read(root / "proc/self/mountinfo"), re.M):
        if controller in options.split(",") if controller else kind == "cgroup2":
            yield _unescaped(top), root / _unescaped(folder)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes()).strip()
    except OSError:
        return ""
