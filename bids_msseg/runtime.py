"""JAX's device, its compilation cache, and what a scan cost. JAX is imported only when one of them is needed."""

import contextlib
import ctypes
import gc
import hashlib
import logging
import mmap
import os
import platform
import re
import subprocess
import sys
import tempfile
import uuid
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from platformdirs import user_cache_path

from bids_msseg.errors import InputError

if TYPE_CHECKING:
    import jax

logger = logging.getLogger(__name__)

WORK_VARIABLE = "BIDS_MSSEG_WORK_DIR"
_IDLE_BYTES_LIMIT = 1.5e9
# NVIDIA's driver, AMD's, and that of Windows' subsystem for Linux.
_GPU_FILES = ("nvidia[0-9]*", "kfd", "dxg")
_DEVICES = Path("/dev")
_NO_GPU = (
    "The device is 'gpu', but JAX finds no GPU. Install the plugin with `pip install 'bids-msseg[cuda]'` "
    "and check `nvidia-smi`, or use --device cpu."
)


@cache
def jax_device(choice: str) -> "jax.Device":
    """The device for "auto", "cpu" or "gpu", with JAX made ready to use it."""
    # Otherwise JAX takes three quarters of a GPU that others may share.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    _enable_compilation_cache()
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


def cache_root() -> Path:
    return Path(os.environ.get(WORK_VARIABLE) or user_cache_path("bids-msseg"))


def core_count() -> int:
    """The number of cores that this process may be scheduled on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def system_text(path: str | Path) -> str:
    """The content of a file under /proc or /sys, or nothing on a system without it."""
    try:
        return Path(path).read_text()
    except OSError:
        return ""


class CompiledPrograms:
    """A store for JAX's cache whose entries appear whole, and whose failures only cost a compilation.

    JAX's own store writes in place and never replaces an entry, so one killed job would spoil an entry for good.
    """

    def __init__(self, folder: str) -> None:
        self._path = Path(folder)

    def get(self, key: str) -> bytes | None:
        try:
            return (self._path / key).read_bytes()
        except OSError:
            return None

    def put(self, key: str, value: bytes) -> None:
        partial = self._path / f".{uuid.uuid4().hex}"
        try:
            self._path.mkdir(parents=True, exist_ok=True, mode=0o700)
            partial.write_bytes(value)
            partial.replace(self._path / key)
        except OSError as error:
            logger.debug("A compiled program was not cached: %s", error)
            with contextlib.suppress(OSError):
                partial.unlink()


def _enable_compilation_cache() -> None:
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is not None or (folder := _cache_folder()) is None:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    if not os.access(folder, os.W_OK):
        # XLA would keep its GPU tuning there too, and stops with an error when it cannot.
        jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    # JAX has no public way to name a store. Should it drop this hook, its own store takes over.
    with contextlib.suppress(ImportError):
        from jax._src import compilation_cache

        compilation_cache.get_file_cache = lambda path: (CompiledPrograms(path), path)  # type: ignore[assignment,return-value]
    # An unreadable entry is compiled again and replaced.
    warnings.filterwarnings("ignore", "Error reading persistent compilation cache entry")


def _cache_folder() -> Path | None:
    """A folder for each kind of processor and number of threads: a cluster's nodes share a home, but not code."""
    try:
        root = cache_root()
    except (RuntimeError, KeyError):
        return None
    features = re.search(r"^(flags|Features).*", system_text("/proc/cpuinfo"), re.MULTILINE)
    processor = hashlib.sha256((features[0] if features else platform.machine()).encode()).hexdigest()[:12]
    threads = os.environ.get("PJRT_NPROC", core_count())
    # Without a home, "~" stays unexpanded and would become a folder in the working directory.
    return root / "compiled" / f"{processor}-{threads}" if root.is_absolute() else None


@dataclass
class Compilation:
    """When JAX was tracing, compiling or loading programs, and how many of them its cache lacked."""

    spans: list[tuple[float, float]] = field(default_factory=list)
    cache_misses: int = 0

    @property
    def seconds(self) -> float:
        """The length of the union of the spans, which nest."""
        total = reached = 0.0
        for start, end in sorted(self.spans):
            total += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        return total


@contextlib.contextmanager
def watch_compilation() -> Iterator[Compilation]:
    from jax import monitoring

    seen = Compilation()

    def on_span(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            seen.spans.append((start_time, end_time))

    def on_event(event: str, **_: Any) -> None:
        seen.cache_misses += event == "/jax/compilation_cache/cache_misses"

    monitoring.register_event_time_span_listener(on_span)
    monitoring.register_event_listener(on_event)
    try:
        yield seen
    finally:
        monitoring.unregister_event_time_span_listener(on_span)
        monitoring.unregister_event_listener(on_event)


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


def release_memory() -> None:
    """Hand earlier scans' memory back, and drop compiled programs once many image sizes have piled them up."""
    _trim_heap()
    pages = system_text("/proc/self/statm").split()
    if "jax" in sys.modules and pages and int(pages[1]) * mmap.PAGESIZE > _IDLE_BYTES_LIMIT:
        sys.modules["jax"].clear_caches()
        _trim_heap()


def _trim_heap() -> None:
    gc.collect()
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
