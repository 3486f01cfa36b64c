import pytest

from bids_msseg.workflow import resources


@pytest.fixture
def system(monkeypatch):
    """A machine of 16 cores and 64 GB, whose files under /proc and /sys a test can add to."""
    files = {"/proc/meminfo": "MemAvailable: 64000000 kB", "/proc/self/cgroup": "0::/job/step\n3:cpu,cpuacct:/old"}
    monkeypatch.setattr(resources, "system_text", lambda path: files.get(str(path), ""))
    monkeypatch.setattr(resources, "core_count", lambda: 16)
    monkeypatch.setattr(resources, "entry_points", lambda group: ())
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_MEM_PER_NODE"):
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


def test_workers_are_bounded_by_cores_participants_and_memory(system):
    assert [resources.worker_count(*call, "auto") for call in ((16, 99), (16, 3), (1, 99))] == [8, 3, 1]
    system["/sys/fs/cgroup/job/memory.max"] = "7000000000\n"
    assert resources.worker_count(16, 99, "auto") == 2


def test_a_gpu_gets_one_worker(system, monkeypatch):
    monkeypatch.setattr(resources, "entry_points", lambda group: ("cuda",))
    assert [resources.worker_count(16, 99, device) for device in ("auto", "cpu")] == [1, 8]
