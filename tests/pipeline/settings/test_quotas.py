import os

import pytest

from clearstack.settings import quotas
from clearstack.settings.quotas import Quotas, read_quotas
from clearstack.settings.resources import Resources

GIB = 1 << 30
UNLIMITED = 9223372036854771712  # as version 1 writes it


def mount(place="", controllers=None, subtree="/"):
    kind = f"cgroup cgroup rw,{controllers}" if controllers else "cgroup2 cgroup2 rw,nsdelegate"
    return f"36 27 0:32 {subtree} /sys/fs/cgroup/{place} ro,nosuid shared:9 - {kind}"


def version_1(subtree="/"):
    return [mount(name, name, subtree) for name in ("cpuset", "cpu,cpuacct", "memory")]


def build(root, memberships, mounts, files):
    others = ["22 1 8:1 / / rw - ext4 /dev/sda1 rw", "23 22 8:2 / /caf\udce9 rw - ext4 /dev/sda2 rw"]
    tree = {"proc/self/cgroup": "\n".join(memberships), "proc/self/mountinfo": "\n".join(others + mounts)}
    for name, content in (tree | {f"sys/fs/cgroup/{name}": files[name] for name in files}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(os.fsencode(f"{content}\n"))
    return root


SYSTEMS = {
    "docker": (["0::/"], [mount()], {"cpu.max": "200000 100000", "memory.max": GIB}, (2, GIB)),
    "docker, version 1": (
        ["5:cpuset:/docker/a1", "4:cpu,cpuacct:/docker/a1", "3:memory:/docker/a1"],
        version_1("/docker/a1"),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": 150000,
            "cpu,cpuacct/cpu.cfs_period_us": 50000,
            "memory/memory.limit_in_bytes": GIB,
            "memory/docker/a1/memory.limit_in_bytes": 1,
        },
        (3, GIB),
    ),
    "kubernetes, limits on the pod": (
        ["0::/kubepods/pod1/main"],
        [mount()],
        {
            "kubepods/memory.max": 60 * GIB,
            "kubepods/pod1/cpu.max": "250000 100000",
            "kubepods/pod1/memory.max": 6 * GIB,
            "kubepods/pod1/main/cpu.max": "max 100000",
            "kubepods/pod1/main/memory.max": "max",
            "kubepods/pod2/memory.max": GIB,
        },
        (3, 6 * GIB),
    ),
    "kubernetes, a tenth of a core": (["0::/"], [mount()], {"cpu.max": "10000 100000"}, (1, None)),
    "systemd slice": (
        ["0::/batch.slice/night.service"],
        [mount()],
        {
            "batch.slice/cpu.max": "400000 100000",
            "batch.slice/memory.high": 3 * GIB,
            "batch.slice/night.service/cpu.max": "800000 100000",
            "batch.slice/night.service/memory.max": 4 * GIB,
        },
        (4, 3 * GIB),
    ),
    "a subtree with escapes and a colon": (
        [r"0::/a\x2db.slice/c:d"],
        [mount(r"my\040groups", subtree=r"/a\134x2db.slice"), mount("other", subtree="/a")],
        {"my groups/c:d/memory.max": 2 * GIB, "other/memory.max": GIB},
        (None, 2 * GIB),
    ),
    "slurm step": (
        ["0::/system.slice/slurmstepd.scope/job_7/step_0/user/task_0"],
        [mount()],
        {"system.slice/slurmstepd.scope/job_7/memory.max": 8 * GIB},
        (None, 8 * GIB),
    ),
    "slurm step, version 1": (
        ["4:cpu,cpuacct:/", "3:memory:/slurm/job_7/step_0", "1:name=systemd:/other"],
        version_1(),
        {
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "memory/slurm/job_7/memory.limit_in_bytes": 8 * GIB,
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": GIB,
        },
        (None, 8 * GIB),
    ),
    "hybrid": (
        ["3:memory:/a", "0::/b"],
        [mount("memory", "memory"), mount("unified")],
        {"memory/a/memory.limit_in_bytes": GIB, "unified/b/cpu.max": "200000 100000"},
        (2, GIB),
    ),
    "outside of the namespace": (["0::/../other"], [mount()], {"memory.max": GIB}, (None, None)),
    "not mounted": (["0::/"], [], {"memory.max": GIB}, (None, None)),
    "odd lines": (["", "what", "0::", "0::/"], ["- cgroup2", mount()], {"memory.max": GIB}, (None, GIB)),
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_tightest_limits_of_the_group_and_its_ancestors_are_found(tmp_path, system):
    *tree, expected = SYSTEMS[system]
    assert read_quotas(build(tmp_path, *tree)) == expected


@pytest.mark.parametrize("content", ["", "0", "-5", "1 0", "a b c", "1.5 1", "²", "\udcff\0"])
def test_an_odd_or_unreadable_file_hides_no_other_limit(tmp_path, content):
    odd = {"a/cpu.max": content, "a/memory.max": content, "a/memory.high/is a folder": 1}
    root = build(tmp_path, ["0::/a"], [mount()], odd | {"cpu.max": "200 100", "memory.max": GIB})
    assert read_quotas(root) == (2, GIB)


def test_a_system_without_cgroups_has_no_quotas(tmp_path):
    assert read_quotas(tmp_path) == (None, None)


@pytest.mark.parametrize(
    ("found", "cores", "budget"),
    [
        (Quotas(None, None), 8, 8 * GIB),
        (Quotas(3, 6 * GIB), 3, 3 * GIB),
        (Quotas(64, UNLIMITED), 8, 8 * GIB),
        (Quotas(1, GIB // 2), 1, GIB // 2),
    ],
)
def test_the_defaults_keep_to_the_quotas_and_to_the_machine(monkeypatch, found, cores, budget):
    monkeypatch.setattr(quotas, "read_quotas", lambda: found)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": 4096, "SC_PHYS_PAGES": 16 * GIB // 4096}.get)
    assert (Resources().cores, Resources().budget) == (cores, budget)
    chosen = Resources(workers=12, memory=32 * GIB)
    assert (chosen.cores, chosen.budget) == (12, 32 * GIB)
