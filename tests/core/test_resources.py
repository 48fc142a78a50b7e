import pytest

from xrlattice.core import resources

LAYOUTS = {
    "version 2": (
        "0::/jobs/ours\n",
        {
            "jobs/cpu.max": "50000 100000",
            "jobs/ours/cpu.max": "max 100000",
            "jobs/memory.max": "123456789",
            "jobs/ours/memory.max": "max",
        },
    ),
    "version 1": (
        "4:cpu,cpuacct:/jobs/ours\n3:memory:/jobs/ours\n1:name=systemd:/other\n",
        {
            "cpu,cpuacct/jobs/ours/cpu.cfs_quota_us": "100000",
            "cpu,cpuacct/jobs/ours/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            "memory/jobs/ours/memory.limit_in_bytes": "123456789",
        },
    ),
    "a container that mounts its own group as the root": (
        "0::/docker/abc\n",
        {"cpu.max": "100000 100000", "memory.high": "123456789"},
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_limits_of_nested_cgroups_are_honoured(name, tmp_path, monkeypatch):
    membership, files = LAYOUTS[name]
    for path, text in {"membership": membership, **files}.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_cpu_quota", resources._cpu_quota.__wrapped__)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert resources.cores() == 1
    assert resources.memory_limit() == 123456789
