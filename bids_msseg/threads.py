"""Running independent work side by side. JAX's kernels and NumPy's loops both let other threads go on."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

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
        import jax

        return cls(jax.default_device.value, jax.default_matmul_precision.value, jax.enable_x64.value)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        import jax

        with jax.default_device(self.device), jax.default_matmul_precision(self.precision), jax.enable_x64(self.x64):
            yield


def in_background(task: Callable[[], Result]) -> Future[Result]:
    """Start the task in a thread of its own, under this thread's settings of JAX."""
    future: Future[Result] = Future()
    # Work that has no use for JAX does not pay for importing it.
    settings = Context.current().entered() if "jax" in sys.modules else contextlib.nullcontext()

    def run() -> None:
        try:
            with settings:
                future.set_result(task())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future


def each(function: Callable[[Item], Result], items: Iterable[Item], threads: int | None = None) -> list[Result]:
    """As `map`, with the same results and the same first error. By default, there is a thread for each core."""
    listed, results = list(items), {}
    errors: dict[int, BaseException] = {}
    waiting = iter(list(enumerate(listed)))

    def work() -> None:
        while not errors and (task := next(waiting, None)):
            try:
                results[task[0]] = function(task[1])
            except BaseException as error:
                errors[task[0]] = error

    helpers = [in_background(work) for _ in range(min(threads or min(thread_count(), MOST_THREADS), len(listed)) - 1)]
    work()
    for helper in helpers:
        helper.result()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(listed))]


def together(*tasks: Callable[[], Any]) -> list[Any]:
    return each(lambda task: task(), tasks)
