"""`jax.jit`, with executables that a later run loads from disk without tracing the function again.

JAX's own persistent cache has to trace and lower every function in order to find it, which costs each run seconds
(benchmarks/README.md has the figure). It takes over when the user sets JAX_COMPILATION_CACHE_DIR. Otherwise an
executable is filed under all that decides it: the function's `fingerprint`, the types of its arguments, the device,
JAX's settings, XLA's flags and the versions of the libraries.
"""

import contextlib
import functools
import hashlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from bids_msseg.compilation import executables
from bids_msseg.compilation.context import Context
from bids_msseg.compilation.fingerprint import fingerprint

Result = TypeVar("Result")

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax")
# These say where and when an executable runs. Any other setting of JAX is taken to change it.
_SETTINGS_OF_DISPATCH = ("jax_platforms", "jax_default_device", "jax_cpu_enable_async_dispatch")
# XLA reads its flags once, so a script may have changed the variable since.
_FLAGS_AT_IMPORT = os.environ.get("XLA_FLAGS")
# This pass would remove the barriers of `model/blocks.py` before they have had their effect.
KEEP_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}
_OPTIONS: dict[str, dict[str, Any]] = {
    "cpu": {
        # The older code generator compiles twice as fast, and its code is as quick.
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        **KEEP_BARRIERS,
    },
    # A function then stays on its caller's core, and is the same for any number of cores. The callers' threads share
    # out the work. XLA's own would pass small blocks to and fro, and spin while they wait.
    "one core": {
        "xla_cpu_multi_thread_eigen": False,
        "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    },
    # Triton fails to compile some of the small products here. They go to cuBLAS instead.
    "gpu": {"xla_gpu_enable_triton_gemm": False},
}
# JAX keeps the traces of inner functions in memory. Under this context, it keeps them apart for each fingerprint.
_traced_for = jax.make_user_context(default_value=None)


class Signature(NamedTuple):
    """What a function is compiled for. `leaves` are the shape, type and weakness of each array in `tree`."""

    function: "CachedJit"
    static: tuple
    tree: Any
    leaves: tuple
    context: Context

    @property
    def device(self) -> jax.Device:
        return self.context.device or jax.devices()[0]

    @property
    def arguments(self) -> tuple:
        shapes = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in self.leaves)
        return *self.static, *jax.tree.unflatten(self.tree, shapes)

    @property
    def options(self) -> dict[str, Any]:
        platform = self.device.platform
        one_core = _OPTIONS["one core"] if platform == "cpu" and not self.function.threaded else {}
        return _OPTIONS.get(platform, {}) | one_core

    def fingerprint(self) -> str:
        return fingerprint(self.function, self.static, list(container_classes(self.tree)))

    def compile(self) -> jax.stages.Compiled:
        return self.function.jitted.lower(*self.arguments).compile(self.options)

    def file_name(self) -> str:
        device = (self.device.id, self.device.device_kind, self.device.client.platform_version)
        described = repr((self.fingerprint(), self.tree, self.leaves, device, self.options, _compiler()))
        return f"{self.function.__name__.strip('_')}-{hashlib.sha256(described.encode()).hexdigest()[:32]}"


@dataclass
class Compilation:
    """When functions were being traced, compiled or loaded, and how many of them were not found on disk."""

    spans: list[tuple[float, float]] = field(default_factory=list)
    cache_misses: int = 0

    @property
    def seconds(self) -> float:
        """The length of the union of the spans, which overlap when threads compile side by side."""
        total = reached = 0.0
        for start, end in sorted(self.spans):
            total += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        return total


_ready: dict[Signature, jax.stages.Compiled] = {}
_locks: dict[Signature, threading.Lock] = {}
_watchers: list[Compilation] = []


class CachedJit(Generic[Result]):
    """A jitted function whose first `static` arguments are compiled in. Only a `threaded` one uses several cores."""

    __name__: str

    def __init__(self, function: Callable[..., Result], static: int, threaded: bool) -> None:
        functools.update_wrapper(self, function)
        self.static, self.threaded = static, threaded
        self.jitted = jax.jit(function, static_argnums=range(static))

    def __call__(self, *arguments: Any) -> Result:
        leaves, tree = jax.tree.flatten(arguments[self.static :])
        if any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, leaves))):
            return self.jitted(*arguments)
        # An array that is on the device already knows its type.
        types = (getattr(leaf, "aval", None) or jax.typeof(leaf) for leaf in leaves)
        kinds = tuple([(kind.shape, kind.dtype, kind.weak_type) for kind in types])
        signature = Signature(self, arguments[: self.static], tree, kinds, Context.current())
        return _executable(signature)(*arguments[self.static :])


def cached_jit(static: int = 0, threaded: bool = False) -> Callable[[Callable[..., Result]], CachedJit[Result]]:
    return lambda function: CachedJit(function, static, threaded)


@contextlib.contextmanager
def watch_compilation() -> Iterator[Compilation]:
    _watchers.append(seen := Compilation())
    try:
        yield seen
    finally:
        _watchers.pop()


def loading_ahead(device: jax.Device) -> contextlib.AbstractContextManager[None]:
    """Within the block, a spare core loads the executables that the last such block used. A process needs it once."""
    described = repr((device.device_kind, _compiler()))
    return executables.ahead(f"recent-{hashlib.sha256(described.encode()).hexdigest()[:32]}", device)


def signatures_in_use() -> list[Signature]:
    return list(_ready)


def forget_executables() -> None:
    _ready.clear()
    jax.clear_caches()


def container_classes(tree: Any) -> Iterator[type]:
    """The classes of the named tuples in a tree of arguments. A function can call their methods."""
    if node := tree.node_data():
        yield node[0]
    for child in tree.children():
        yield from container_classes(child)


def _executable(signature: Signature) -> jax.stages.Compiled:
    if ready := _ready.get(signature):
        return ready
    with _locks.setdefault(signature, threading.Lock()):
        if signature not in _ready:
            start = time.monotonic()
            # A caller's other way of drawing random numbers must not change what a seed gives.
            with jax.threefry_partitionable(True):
                _ready[signature], found = _load_or_compile(signature)
            for watcher in _watchers:
                watcher.spans.append((start, time.monotonic()))
                watcher.cache_misses += not found
        return _ready[signature]


def _load_or_compile(signature: Signature) -> tuple[jax.stages.Compiled, bool]:
    """The executable, and whether our own cache had it."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return signature.compile(), False
    name = signature.file_name()
    if loaded := executables.load(name, signature.device):
        return loaded, True
    with _traced_for(signature.fingerprint()):
        compiled = signature.compile()
    # Another thread may have changed a constant meanwhile, and then there is no telling which value was compiled.
    if signature.file_name() == name:
        executables.keep(name, compiled)
    return compiled, False


def _compiler() -> tuple:
    """All that decides an executable, other than the function and its arguments."""
    settings = {name: value for name, value in jax.config.values.items() if name not in _SETTINGS_OF_DISPATCH}
    return _versions(), _FLAGS_AT_IMPORT, os.environ.get("XLA_FLAGS"), sorted(settings.items())


@functools.cache
def _versions() -> tuple[str, ...]:
    return sys.version, *map(version, _LIBRARIES)
