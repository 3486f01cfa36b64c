"""The device, the cores and the memory that this process runs with. JAX is imported only when it is needed."""

import ctypes
import gc
import logging
import mmap
import os
import subprocess
import sys
import tempfile
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING

from platformdirs import user_cache_path

from bids_msseg.errors import InputError

if TYPE_CHECKING:
    import jax

logger = logging.getLogger(__name__)

WORK_VARIABLE = "BIDS_MSSEG_WORK_DIR"
_IDLE_BYTES_LIMIT = 1.5e9
_HEAP_BYTES = 2_000_000_000
# NVIDIA's driver, AMD's, and that of Windows' subsystem for Linux.
_GPU_FILES = ("nvidia[0-9]*", "kfd", "dxg")
_DEVICES = Path("/dev")
_NO_GPU = (
    "The device is 'gpu', but JAX finds no GPU. Install the plugin with the extra `cuda12` or `cuda13` "
    "and check `nvidia-smi`, or use --device cpu."
)


@cache
def jax_device(choice: str) -> "jax.Device":
    """The device for "auto", "cpu" or "gpu", with JAX made ready to use it."""
    # Otherwise JAX takes three quarters of a GPU that others may share.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    if choice == "cpu":
        return jax.devices("cpu")[0]
    try:
        device = jax.devices("gpu")[0]
    except RuntimeError as error:
        if choice == "gpu":
            raise InputError(_NO_GPU) from error
        logger.info("Device: the CPU, as JAX finds no GPU")
        return jax.devices("cpu")[0]
    logger.info("Device: GPU (%s)", device.device_kind)
    return device


def is_gpu(device: "jax.Device") -> bool:
    return device.platform != "cpu"


def has_gpu() -> bool:
    """Whether there is a GPU and a plugin for it, judged without opening it."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "0") not in ("", "-1", "NoDevFiles")
    return bool(entry_points(group="jax_plugins")) and visible and any(any(_DEVICES.glob(name)) for name in _GPU_FILES)


def require_gpu() -> None:
    """Ask in a process that ends at once: in exclusive mode, a GPU that this one held would refuse its worker."""
    command = [sys.executable, "-c", "import jax; jax.devices('gpu')"]
    environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ}
    if (probe := subprocess.run(command, env=environment, capture_output=True, text=True)).returncode:
        logger.debug("%s", probe.stderr.rstrip())
        raise InputError(_NO_GPU)


def hide_unused_gpus(choice: str) -> None:
    """Keep this process and its workers from starting CUDA, which JAX does even when asked for the CPU."""
    if choice == "cpu" or (choice == "auto" and not has_gpu()):
        os.environ.update(JAX_PLATFORMS="cpu", CUDA_VISIBLE_DEVICES="", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")


def work_in(folder: Path) -> None:
    """Send the caches and temporary files of this process and its workers to `folder`."""
    try:
        (scratch := folder.absolute() / "tmp").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=scratch).close()
    except OSError as error:
        raise InputError(f"--work-dir {folder} cannot be written to ({error.strerror}). Choose another.") from error
    os.environ.update({WORK_VARIABLE: str(scratch.parent), "TMPDIR": str(scratch)})
    tempfile.tempdir = None


def user_cache() -> Path:
    """Where the user has no home, this is a relative path that starts with "~"."""
    try:
        return user_cache_path("bids-msseg")
    except (RuntimeError, KeyError):
        return Path("~/.cache/bids-msseg")


def cache_root() -> Path:
    return Path(os.environ.get(WORK_VARIABLE) or user_cache())


def core_count() -> int:
    """The number of cores that this process may be scheduled on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """The cores that this process was told to use."""
    return int(os.environ.get("PJRT_NPROC") or core_count())


def system_text(path: str | Path) -> str:
    """The content of a file under /proc or /sys, or nothing on a system without it."""
    try:
        return Path(path).read_text()
    except OSError:
        return ""


def peak_memory_mb() -> int:
    """The most resident memory that this process has held so far."""
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)


def keep_freed_memory() -> None:
    """Have glibc reuse freed memory. Otherwise every kernel call maps its buffers afresh, and faults each page in."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        trim_threshold, mmap_max, arena_max = -1, -4, -8
        for option, value in ((trim_threshold, 2**31 - 1), (mmap_max, 0), (arena_max, 1)):
            mallopt(option, value)
        _use_huge_pages()


def _use_huge_pages() -> None:
    """Mark the heap's next part for huge pages. Faulting in small ones costs seconds on a virtual machine."""
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    if hasattr(mmap, "MADV_HUGEPAGE") and (block := libc.malloc(ctypes.c_size_t(_HEAP_BYTES))):
        libc.madvise(ctypes.c_void_p(block - block % mmap.PAGESIZE), ctypes.c_size_t(_HEAP_BYTES), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(block))


def release_memory() -> bool:
    """Hand freed memory back to the system. Returns whether the process still holds more than an idle one should."""
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
        _use_huge_pages()
    pages = system_text("/proc/self/statm").split()
    return bool(pages) and int(pages[1]) * mmap.PAGESIZE > _IDLE_BYTES_LIMIT
