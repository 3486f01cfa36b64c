"""`jax.jit`, with programs that a later run loads without tracing, and that can be compiled before they are needed."""

import contextlib
import functools
import hashlib
import logging
import pickle
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import serialize_executable

from bids_msseg.programs import store
from bids_msseg.programs.threads import MOST_THREADS, Context
from bids_msseg.runtime import thread_count

Result = TypeVar("Result")
logger = logging.getLogger(__name__)


class Signature(NamedTuple):
    """What a program is compiled for. `leaves` are the shape, type and weakness of each array in `tree`."""

    program: "Program"
    static: tuple
    tree: Any
    leaves: tuple
    context: Context

    @property
    def device(self) -> jax.Device:
        return self.context.device or jax.devices()[0]

    @property
    def arguments(self) -> tuple:
        blanks = (jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in self.leaves)
        return *self.static, *jax.tree.unflatten(self.tree, blanks)

    @property
    def name(self) -> str:
        device = (self.device.id, self.device.device_kind, self.device.client.platform_version)
        described = repr((self.program.__module__, *self[1:4], device, *self.context[1:]))
        return f"{self.program.__name__.strip('_')}-{hashlib.sha256(described.encode()).hexdigest()[:20]}"


@dataclass
class Compilation:
    """When programs were being traced, compiled or loaded, and how many of them were not found."""

    spans: list[tuple[float, float]] = field(default_factory=list)
    cache_misses: int = 0

    @property
    def seconds(self) -> float:
        """The length of the union of the spans."""
        total = reached = 0.0
        for start, end in sorted(self.spans):
            total += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        return total


_ready: dict[Signature, jax.stages.Compiled] = {}
_locks: dict[Signature, threading.Lock] = {}
_watchers: list[Compilation] = []
_background: ContextVar[ThreadPoolExecutor | None] = ContextVar("background", default=None)


class Program(Generic[Result]):
    """A jitted function whose first `static` arguments are compiled in. `options` go to the compiler for CPUs."""

    __name__: str

    def __init__(self, function: Callable[..., Result], static: int, options: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        self.static, self.options = static, options
        self.jitted = jax.jit(function, static_argnums=range(static))

    def __call__(self, *arguments: Any) -> Result:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
            return self.jitted(*arguments)
        return self.compiled(self.signature(arguments))(*arguments[self.static :])

    def expect(self, *arguments: Any) -> None:
        """Within `foresight`, get ready for arguments of these shapes and types. `blank` can stand for an array."""
        if (pool := _background.get()) is not None and (signature := self.signature(arguments)) not in _ready:
            pool.submit(self.compiled, signature)

    def signature(self, arguments: tuple) -> Signature:
        leaves, tree = jax.tree.flatten(arguments[self.static :])
        kinds = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
        return Signature(self, arguments[: self.static], tree, kinds, Context.current())

    def compiled(self, signature: Signature) -> jax.stages.Compiled:
        # Whichever thread asks first does the work, so a program that is needed now never queues.
        with _locks.setdefault(signature, threading.Lock()):
            if signature not in _ready:
                start = time.monotonic()
                with signature.context.entered():
                    loaded = _load(signature)
                    _ready[signature] = loaded or self._compile(signature)
                for watcher in _watchers:
                    watcher.spans.append((start, time.monotonic()))
                    watcher.cache_misses += loaded is None
            return _ready[signature]

    def _compile(self, signature: Signature) -> jax.stages.Compiled:
        # A caller's other way of drawing random numbers must not end up in a stored program.
        with jax.threefry_partitionable(True):
            lowered = self.jitted.lower(*signature.arguments)
        compiled = lowered.compile(self.options if signature.device.platform == "cpu" else None)
        # A user's own cache for JAX takes over. What comes out of it cannot be stored again.
        if jax.config.values["jax_compilation_cache_dir"] is None:
            try:
                store.write(signature.name, pickle.dumps(serialize_executable.serialize(compiled)))
            except Exception as error:
                logger.debug("%s cannot be kept: %s", signature.name, error)
        return compiled


def program(static: int = 0, **options: Any) -> Callable[[Callable[..., Result]], Program[Result]]:
    return lambda function: Program(function, static, options)


def blank(*shape: int, dtype: type = np.float32) -> Any:
    """An array that has no values yet."""
    return jax.ShapeDtypeStruct(shape, dtype)


@contextlib.contextmanager
def foresight() -> Iterator[None]:
    """Load or compile expected programs in the background. Those that have not begun by the end are dropped."""
    pool = ThreadPoolExecutor(min(thread_count() - 1, MOST_THREADS) or 1)
    token = _background.set(pool)
    try:
        yield
    finally:
        _background.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def watch_compilation() -> Iterator[Compilation]:
    _watchers.append(seen := Compilation())
    try:
        yield seen
    finally:
        _watchers.pop()


def programs_in_use() -> list[Signature]:
    return list(_ready)


def forget_programs() -> None:
    _ready.clear()
    jax.clear_caches()


def _load(signature: Signature) -> jax.stages.Compiled | None:
    for content in store.read(signature.name):
        try:
            _bind_linear_algebra(signature.device)
            binary, inputs, outputs = pickle.loads(content)
            device = signature.device
            return serialize_executable.deserialize_and_load(binary, inputs, outputs, device.client, [device])
        except Exception as error:
            logger.debug("%s cannot be loaded: %s", signature.name, error)
    return None


@functools.cache
def _bind_linear_algebra(device: jax.Device) -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A loaded program would crash without that."""
    jax.jit(jax.lax.linalg.cholesky).lower(blank(2, 2))
