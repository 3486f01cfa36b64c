"""Running independent work side by side. JAX's kernels and NumPy's loops both let other threads go on."""

import contextlib
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any, TypeVar

from bids_msseg.runtime import thread_count

# For one call. Each thread holds its own intermediate arrays.
MOST_THREADS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


# Each of these captures some of a thread's settings. Its result puts them in force in another thread.
inherited: list[Callable[[], contextlib.AbstractContextManager]] = []


def in_background(task: Callable[[], Result]) -> Future[Result]:
    """Start the task in a thread of its own, under this thread's `inherited` settings."""
    future: Future[Result] = Future()
    settings = [capture() for capture in inherited]

    def run() -> None:
        try:
            with contextlib.ExitStack() as stack:
                for setting in settings:
                    stack.enter_context(setting)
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
