"""Executables to and from the `store`.

Loading all those of a scan is slow, and nearly every run needs the same ones as the run before. So their
names are kept too, and a spare core can load them before they are called.
"""

import contextlib
import functools
import logging
import pickle
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

import jax
import numpy as np
from jax.experimental import serialize_executable

from bids_msseg.compilation import store
from bids_msseg.runtime import thread_count
from bids_msseg.threads import in_background

logger = logging.getLogger(__name__)


@dataclass
class _Run:
    """What has been loaded so far, by name, and the names that were really asked for, in order."""

    loaded: dict[str, jax.stages.Compiled | None] = field(default_factory=dict)
    locks: dict[str, threading.Lock] = field(default_factory=dict)
    used: list[str] = field(default_factory=list)
    ended: bool = False

    def load(self, name: str, device: jax.Device) -> jax.stages.Compiled | None:
        with self.locks.setdefault(name, threading.Lock()):
            if name not in self.loaded:
                self.loaded[name] = _read(name, device)
            return self.loaded[name]


_runs: list[_Run] = []


def load(name: str, device: jax.Device) -> jax.stages.Compiled | None:
    if not _runs:
        return _read(name, device)
    _runs[-1].used.append(name)
    return _runs[-1].load(name, device)


def keep(name: str, compiled: jax.stages.Compiled) -> None:
    try:
        store.write(name, pickle.dumps(serialize_executable.serialize(compiled)))
    except Exception as error:
        logger.debug("%s cannot be kept: %s", name, error)


@contextlib.contextmanager
def ahead(list_name: str, device: jax.Device) -> Iterator[None]:
    """Load the executables of this list in the background. If the block uses others, those become the list."""
    # The user's own list comes after that of a container image.
    *_, content = b"", *store.read(list_name)
    expected, run = content.decode().split(), _Run()

    def load_all() -> None:
        for name in expected if thread_count() > 1 else ():
            if not run.ended:
                run.load(name, device)

    _runs.append(run)
    loading = in_background(load_all)
    try:
        yield
    finally:
        _runs.pop().ended = True
        loading.result()
    if run.used and set(run.used) != set(expected):
        store.write(list_name, " ".join(run.used).encode(), quiet=True)


def _read(name: str, device: jax.Device) -> jax.stages.Compiled | None:
    for content in store.read(name):
        try:
            _bind_linear_algebra(device)
            binary, inputs, outputs = pickle.loads(content)
            return serialize_executable.deserialize_and_load(binary, inputs, outputs, device.client, [device])
        except Exception as error:
            logger.debug("%s cannot be loaded: %s", name, error)
    return None


@functools.cache
def _bind_linear_algebra(device: jax.Device) -> None:
    """JAX finds LAPACK's routines when it first lowers a call to one. A loaded executable would crash without that."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))
