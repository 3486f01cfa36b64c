"""How many cores and how much memory a run may use, and holding it to those cores."""

import atexit
import contextlib
import gc
import logging
import math
import os
import random
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from filelock import BaseFileLock, FileLock

from bids_msseg.runtime import core_count, has_gpu, keep_freed_memory, system_text

# One scan cannot keep two cores busy while it reads, writes and draws. Two scans can.
CORES_PER_WORKER = 1
# While one worker's scan is on the GPU, another must be reading or writing, however few the cores.
FEWEST_BESIDE_GPU, MOST_BESIDE_GPU = 2, 4
BYTES_PER_WORKER, LEAST_BYTES = 3e9, 2e9
# A joint fit holds all its sessions at once.
BYTES_PER_SESSION = 1e9
CGROUP_ROOT = Path("/sys/fs/cgroup")
_THREAD_VARIABLES = ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_held_claims: list[BaseFileLock] = []
logger = logging.getLogger(__name__)


class Limits(NamedTuple):
    """The cores of a run, and what the user allows each worker of them and all workers of the memory."""

    cores: int
    cores_each: int | None = None
    memory_mb: float | None = None


def usable_cores(requested: int | None) -> int:
    """`requested`, or else Slurm's allocation, within what the system allows."""
    allowed = _allowed_cores()
    return min(allowed, requested or _slurm_number("CPUS_PER_TASK") or _slurm_number("CPUS_ON_NODE") or allowed)


def worker_bytes(sessions: int) -> float:
    """The memory of a worker that holds this many sessions at once."""
    return BYTES_PER_WORKER + BYTES_PER_SESSION * max(sessions - 2, 0)


class Workers(NamedTuple):
    """How many participants are processed side by side, and on how many cores each.

    With a GPU, one more process on `gpu_cores` does all their fits.
    """

    side_by_side: int
    cores: int
    gpu_cores: int = 0


def plan_workers(limits: Limits, participants: int, device: str, sessions: int = 1) -> Workers:
    memory = min(_available_bytes(), 1e6 * (limits.memory_mb or math.inf))
    if memory < LEAST_BYTES:
        logger.warning(
            "There are %.1f GB of memory to use, and one scan can need %.0f GB.", memory / 1e9, LEAST_BYTES / 1e9
        )
    room, cores_each = memory / worker_bytes(sessions), limits.cores_each or limits.cores
    if device != "cpu" and has_gpu():
        gpu_cores = min(max(limits.cores // 2, 1), cores_each)
        wanted = min(max(limits.cores - gpu_cores, FEWEST_BESIDE_GPU), MOST_BESIDE_GPU)
        if participants > 1 and room < 1 + FEWEST_BESIDE_GPU:
            logger.warning(
                "With %.0f GB of memory, the GPU has to wait while files are read and written. %.0f GB keep it busy.",
                *(memory / 1e9, (1 + FEWEST_BESIDE_GPU) * worker_bytes(sessions) / 1e9),
            )
        return Workers(max(1, int(min(wanted, participants, room - 1))), CORES_PER_WORKER, gpu_cores)
    count = max(1, int(min(limits.cores // (limits.cores_each or CORES_PER_WORKER), participants, room)))
    return Workers(count, min(limits.cores // count, cores_each))


def set_up_process(cores: int) -> None:
    """Tune the allocator, and hold this process to `cores`. Call it before NumPy and JAX size their thread pools."""
    keep_freed_memory()
    # The libraries make so many objects that looking through them slows both the imports and the exit.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Calls from several threads then run side by side, and not in one queue.
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")
    # A thread that calls many short compiled functions must not wait long for one that runs Python.
    sys.setswitchinterval(5e-4)
    # The package's own threads share out the work, and those of BLAS would spin while they wait.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if cores >= core_count():
        return
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(cores)))
    # Thread counts do not bind the compiler, so pin too, unless the kernel already enforces a quota this small.
    if hasattr(os, "sched_setaffinity") and cores < _allowed_cores():
        os.sched_setaffinity(0, _claim_cores(cores))


def _claim_cores(count: int) -> list[int]:
    """Prefer cores that the user's other runs on this machine have not pinned themselves to."""
    cores = random.sample(sorted(os.sched_getaffinity(0)), core_count())
    claimed: list[int] = []
    for core in cores:
        # A lock that is taken raises TimeoutError, which is an OSError.
        with contextlib.suppress(OSError):
            claim = FileLock(Path(tempfile.gettempdir(), f"bids-msseg-{os.getuid()}-core-{core}.lock"))
            claim.acquire(blocking=False)
            _held_claims.append(claim)
            claimed.append(core)
        if len(claimed) == count:
            break
    return [*claimed, *(core for core in cores if core not in claimed)][:count]


def _allowed_cores() -> int:
    limits = [core_count()]
    for folder in _cgroup_folders("cpu"):
        version_1 = system_text(folder / "cpu.cfs_quota_us") + " " + system_text(folder / "cpu.cfs_period_us")
        if quota := re.match(r"(\d+)\s+(\d+)", system_text(folder / "cpu.max") or version_1):
            limits.append(math.ceil(int(quota[1]) / int(quota[2])))
    return min(limits)


def _available_bytes() -> float:
    free = re.search(r"MemAvailable:\s+(\d+)", system_text("/proc/meminfo"))
    limits = [int(free[1]) * 1024 if free else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for folder in _cgroup_folders("memory"):
        limit = (system_text(folder / "memory.max") or system_text(folder / "memory.limit_in_bytes")).strip()
        if limit.isdigit():
            limits.append(int(limit))
    cpus = _slurm_number("CPUS_PER_TASK") or _slurm_number("CPUS_ON_NODE") or 1
    if slurm_mb := _slurm_number("MEM_PER_NODE") or _slurm_number("MEM_PER_CPU") * cpus:
        limits.append(slurm_mb * 2**20)
    return min(limits)


def _slurm_number(name: str) -> int:
    """Zero where Slurm has not set it."""
    text = os.environ.get(f"SLURM_{name}", "")
    return int(text) if text.isdecimal() else 0


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control groups, of either version, and all above them: any of them may set the limit."""
    for line in system_text("/proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            yield from (CGROUP_ROOT / controllers / level for level in (group, *group.parents))
