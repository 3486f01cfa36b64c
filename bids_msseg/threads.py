"""Running independent work side by side. JAX's kernels and NumPy's loops both let other threads go on."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax

from bids_msseg.runtime import thread_count

# For one call. Each thread holds its own intermediate arrays.
MOST_THREADS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


class Context(NamedTuple):
    """The settings that JAX holds for each thread apart."""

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


def each(function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None) -> list[Result]:
    """As `map`, with the same results and the same first error. By default, there is a thread for each core."""
    context = Context.current()

    def run(item: Item) -> Result:
        with context.entered():
            return function(item)

    if (count := threads or min(thread_count(), MOST_THREADS)) == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(run, items))


def together(*tasks: Callable[[], Any]) -> list[Any]:
    return each(lambda task: task(), tasks)
