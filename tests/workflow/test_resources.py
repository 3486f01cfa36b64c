import pytest

from bids_msseg.workflow import resources


@pytest.fixture
def system(monkeypatch):
    """A machine of 16 cores and 64 GB, whose files under /proc and /sys a test can add to."""
    files = {"/proc/meminfo": "MemAvailable: 64000000 kB", "/proc/self/cgroup": "0::/job/step\n3:cpu,cpuacct:/old"}
    monkeypatch.setattr(resources, "system_text", lambda path: files.get(str(path), ""))
    monkeypatch.setattr(resources, "core_count", lambda: 16)
    monkeypatch.setattr(resources, "has_gpu", lambda: False)
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    return files


def test_cores_default_to_the_affinity_and_never_exceed_it(system):
    assert [resources.usable_cores(count) for count in (None, 3, 99)] == [16, 3, 16]


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"job/cpu.max": "250000 100000\n", "job/step/cpu.max": "max 100000\n"}, 3),
        ({"cpu,cpuacct/old/cpu.cfs_quota_us": "400000\n", "cpu,cpuacct/old/cpu.cfs_period_us": "100000\n"}, 4),
        ({"cpu,cpuacct/old/cpu.cfs_quota_us": "-1\n", "cpu,cpuacct/old/cpu.cfs_period_us": "100000\n"}, 16),
    ],
)
def test_a_control_group_limits_the_cores(system, files, cores):
    system.update({f"/sys/fs/cgroup/{name}": text for name, text in files.items()})
    assert resources.usable_cores(None) == cores


def test_slurms_allocation_is_the_default(system, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert resources.usable_cores(None) == 6


def plan(*limits, participants=99, device="auto"):
    return resources.plan_workers(resources.Limits(*limits), participants, device)[:2]


def test_workers_are_bounded_by_cores_participants_and_memory(system):
    assert [plan(16), plan(16, participants=3), plan(1)] == [(16, 1), (3, 5), (1, 1)]
    assert [plan(16, 4), plan(16, 4, participants=1), plan(16, None, 9500)] == [(4, 4), (1, 4), (3, 5)]
    system["/sys/fs/cgroup/job/memory.max"] = "7000000000\n"
    assert plan(16) == (2, 8)
    assert resources.plan_workers(resources.Limits(16), 99, "auto", sessions=3) == (1, 16, 0)


def test_slurms_memory_for_each_core_counts(system, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "8")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1200")
    assert plan(8) == (3, 2)


def test_a_gpu_gets_one_worker_and_at_least_two_that_read_and_write(system, monkeypatch):
    monkeypatch.setattr(resources, "has_gpu", lambda: True)
    plans = [resources.plan_workers(resources.Limits(cores), 99, "auto") for cores in (1, 2, 16)]
    assert plans == [(2, 1, 1), (2, 1, 1), (4, 1, 8)]
    assert resources.plan_workers(resources.Limits(16), 99, "cpu") == (16, 1, 0)


@pytest.mark.parametrize(("memory_mb", "participants", "warned"), [(6000, 9, True), (9000, 9, False), (6000, 1, False)])
def test_too_little_memory_to_keep_a_gpu_busy_is_reported(system, monkeypatch, caplog, memory_mb, participants, warned):
    monkeypatch.setattr(resources, "has_gpu", lambda: True)
    plan = resources.plan_workers(resources.Limits(2, memory_mb=memory_mb), participants, "gpu")
    assert plan.side_by_side == (2 if memory_mb == 9000 else 1)
    assert ("9 GB keep it busy" in caplog.text) == warned
