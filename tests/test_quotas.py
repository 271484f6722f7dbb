"""Control groups as the kernel shows them, laid out in a folder."""

import os

import pytest

from csistore.quotas import default_cache_bytes, default_cores, default_worker_memory_bytes

MIB, GIB = 1 << 20, 1 << 30
UNLIMITED = 8, 4 * GIB, 4 * GIB
TWO_CORES_AND_A_GIB = 2, 224 * MIB * 2 // 3, 640 * MIB


@pytest.fixture(autouse=True)
def eight_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)


def lay_out(root, memberships, mounts, files):
    lines = [f"30 24 0:26 {top} {at} rw shared:4 - {kind}" for top, at, kind in mounts]
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    texts["proc/self/cgroup"] = memberships
    texts["proc/self/mountinfo"] = "\n".join(["24 1 8:1 / / rw - ext4 /dev/sda1 rw", *lines])
    for name, text in texts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def version_2(root, files, group="/", top="/"):
    return lay_out(root, f"0::{group}", [(top, "/sys/fs/cgroup", "cgroup2 cgroup2 rw")], files)


def version_1(root, files, group="/", top="/"):
    mounts = [
        (top, f"/sys/fs/cgroup/{x}", f"cgroup cgroup rw,{x}") for x in ("cpu,cpuacct", "memory")
    ]
    mounts.append(("/", "/sys/fs/cgroup/unified", "cgroup2 cgroup2 rw"))
    memberships = f"4:memory:{group}\n3:cpuset:/other\n2:cpu,cpuacct:{group}\n0::/"
    return lay_out(root, memberships, mounts, files)


def limits_1(group, quota, memory):
    return {
        f"cpu,cpuacct/{group}/cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{group}/cpu.cfs_period_us": 100_000,
        f"memory/{group}/memory.limit_in_bytes": memory,
    }


def limits_2(group, quota, memory):
    return {f"{group}/cpu.max": f"{quota} 100000", f"{group}/memory.max": memory}


def defaults(root):
    functions = default_cores, default_cache_bytes, default_worker_memory_bytes
    return tuple(function(root=root) for function in functions)


both_versions = pytest.mark.parametrize(
    ("version", "limits"), [(version_1, limits_1), (version_2, limits_2)]
)


def test_without_a_limit_all_cores_and_four_gib_are_used(tmp_path):
    assert defaults(tmp_path / "no-groups") == UNLIMITED
    assert defaults(version_1(tmp_path / "1", limits_1(".", -1, 2**63 - 4096))) == UNLIMITED
    assert defaults(version_2(tmp_path / "2", limits_2(".", "max", "max"))) == UNLIMITED


@both_versions
@pytest.mark.parametrize("group", ["/", "/docker/a:b"])
def test_a_container_sees_its_own_group_at_the_top(tmp_path, version, limits, group):
    version(tmp_path, limits(".", 200_000, GIB), group, top=group)
    assert defaults(tmp_path) == TWO_CORES_AND_A_GIB


@both_versions
def test_the_tightest_ancestor_counts_and_no_other_group(tmp_path, version, limits):
    files = limits("pods", 200_000, 3 * GIB) | limits("pods/one", 400_000, GIB)
    files |= limits("pods/one/ours", 600_000, 2 * GIB) | limits("other", 100_000, MIB)
    assert defaults(version(tmp_path, files, "/pods/one/ours")) == TWO_CORES_AND_A_GIB


@pytest.mark.parametrize(("group", "top"), [("/../ours", "/"), ("/ours", "/theirs")])
def test_a_mount_that_does_not_hold_our_group_is_ignored(tmp_path, group, top):
    assert defaults(version_2(tmp_path, limits_2(".", 100_000, MIB), group, top)) == UNLIMITED


def test_escapes_in_the_table_of_mounts_are_undone(tmp_path):
    version_2(tmp_path, limits_2(".", 200_000, GIB), r"/a\x2db c", top=r"/a\134x2db\040c")
    assert defaults(tmp_path) == TWO_CORES_AND_A_GIB


def test_hidden_ancestors_and_throttling_count_as_limits(tmp_path):
    hidden = {"memory/memory.stat": f"rss 1\nhierarchical_memory_limit {GIB}\ntotal_rss 1"}
    for root in version_1(tmp_path / "1", hidden), version_2(tmp_path / "2", {"memory.high": GIB}):
        assert default_worker_memory_bytes(root=root) == 640 * MIB


@pytest.mark.parametrize(("quota", "cores"), [(10_000, 1), (150_000, 2), (6_400_000, 8)])
def test_a_quota_is_rounded_up_and_bounded_by_the_affinity(tmp_path, quota, cores):
    assert default_cores(root=version_2(tmp_path, limits_2(".", quota, "max"))) == cores


def test_files_that_make_no_sense_are_no_limit(tmp_path):
    assert defaults(version_2(tmp_path, {"cpu.max": "5 0", "memory.max": ""})) == UNLIMITED


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("limit", [512 * MIB, 2 * GIB, 8 * GIB, 13 * GIB, 64 * GIB])
def test_the_server_its_cache_and_the_workers_fit_together(tmp_path, limit, workers):
    cache = default_cache_bytes(root=version_2(tmp_path, {"memory.max": limit}))
    worker = default_worker_memory_bytes(workers=workers, root=tmp_path)
    assert 160 * MIB + cache + workers * worker < limit
    assert 0 < cache <= 4 * GIB
    assert min(4 * GIB, limit // 2 // workers) <= worker <= 4 * GIB


def test_a_container_with_no_room_has_no_cache(tmp_path):
    assert default_cache_bytes(root=version_2(tmp_path, {"memory.max": 300 * MIB})) == 0
