"""The settings that JAX holds for each thread apart. Once this is imported, the package's threads inherit them."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from bids_msseg import threads


class Context(NamedTuple):
    device: Any
    precision: str | None
    x64: bool

    @classmethod
    def current(cls) -> "Context":
        return cls(jax.default_device.value, jax.default_matmul_precision.value, jax.enable_x64.value)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        with jax.default_device(self.device), jax.default_matmul_precision(self.precision), jax.enable_x64(self.x64):
            yield


threads.inherited.append(lambda: Context.current().entered())
