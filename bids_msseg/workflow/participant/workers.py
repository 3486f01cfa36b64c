"""Worker processes, so that scans run side by side and a crash takes only one of them with it."""

import contextlib
import logging
import logging.handlers
import multiprocessing
import queue
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, NamedTuple, Protocol, TypeVar

from bids_msseg.runtime import hide_unused_gpus
from bids_msseg.stopping import on_stop, stop
from bids_msseg.workflow.resources import set_up_process

Task = TypeVar("Task")
Result = TypeVar("Result")

# A worker that has not ended this long after it was dismissed is killed. Docker waits 10 seconds, and Slurm 30.
GRACE_SECONDS = 8.0
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class WorkerDied(Exception):
    """The worker process ended in the middle of its work."""


class Server(Protocol):
    """Something in the parent that answers the workers' requests, and ends with them."""

    def serve(self, request: bytes) -> bytes: ...
    def dismiss(self) -> None: ...
    def close(self) -> None: ...


class _Request(NamedTuple):
    content: bytes


class Worker:
    """One process, started when first needed and again after a crash. Its log records join this process's.

    With a `server`, the process leaves the GPU to that.
    """

    def __init__(self, cores: int, server: Server | None = None) -> None:
        self._cores, self._server = cores, server
        self._process: BaseProcess | None = None
        self._closed = False
        self._starting = threading.Lock()

    def run(self, generator: Callable[..., Iterable[Result]], *arguments: Any) -> Iterator[Result]:
        """Yield what `generator(*arguments)` yields in the worker process."""
        process = self._started()
        try:
            self._pipe.send((generator, arguments))
            while (message := self._pipe.recv()) is not StopIteration:
                if isinstance(message, logging.LogRecord):
                    logging.getLogger(message.name).handle(message)
                elif isinstance(message, _Request) and self._server:
                    self._pipe.send_bytes(self._server.serve(message.content))
                else:
                    yield message
        except (EOFError, OSError):
            process.join()
            if self._closed:
                raise CancelledError from None
            raise WorkerDied(_cause_of_death(process.exitcode)) from None

    def dismiss(self) -> None:
        """Ask the process to end, once it has finished any file that it is writing."""
        with self._starting:
            self._closed = True
            if self._process is not None:
                self._lifeline.close()

    def close(self) -> None:
        self.dismiss()
        if self._process is not None:
            self._process.join(GRACE_SECONDS)
            self._process.kill()
            self._process.join()

    def _started(self) -> BaseProcess:
        with self._starting:
            if self._closed:
                raise CancelledError
            if self._process is None or not self._process.is_alive():
                # JAX's threads do not survive a fork.
                context = multiprocessing.get_context("spawn")
                self._pipe, far_end = context.Pipe()
                far_lifeline, self._lifeline = context.Pipe(duplex=False)
                process = context.Process(target=_serve, args=(far_end, far_lifeline, self._cores, bool(self._server)))
                with _signals_blocked():
                    process.start()
                self._process = process
                far_end.close()
                far_lifeline.close()
            return self._process


@contextlib.contextmanager
def _signals_blocked() -> Iterator[None]:
    """A process that starts within the block inherits this, so no signal can end it before it ignores them."""
    # Starting this helper unblocks them, so it has to come first.
    resource_tracker.ensure_running()
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


def map_on_workers(
    function: Callable[[Worker, Task], Result],
    tasks: Iterable[Task],
    *,
    count: int,
    cores: int,
    server: Server | None = None,
) -> list[Result]:
    """Call `function` for each task with a worker of its own, on `count` workers of `cores` cores each."""
    workers = [Worker(cores, server) for _ in range(count)]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    for worker in workers:
        idle.put(worker)

    def run(task: Task) -> Result:
        worker = idle.get()
        try:
            return function(worker, task)
        finally:
            idle.put(worker)

    def close_all() -> None:
        processes: list[Worker | Server] = [*workers, *filter(None, [server])]
        for process in processes:
            process.dismiss()
        for process in processes:
            process.close()

    with on_stop(close_all), ThreadPoolExecutor(count) as threads:
        try:
            return list(threads.map(run, tasks))
        finally:
            close_all()


def _cause_of_death(exit_code: int | None) -> str:
    if exit_code == -signal.SIGKILL:
        return "The process was killed, most likely for lack of memory. Give the job more memory, or lower --nprocs."
    return f"The process crashed with exit code {exit_code}. Run this scan alone with -v to see why."


class _Sender(logging.handlers.QueueHandler):
    def __init__(self, pipe: Connection) -> None:
        logging.Handler.__init__(self)
        self._pipe = pipe

    def enqueue(self, record: Any) -> None:
        with self.lock:  # type: ignore[union-attr]
            self._pipe.send(record)

    def ask(self, request: bytes) -> bytes:
        self.enqueue(_Request(request))
        return self._pipe.recv_bytes()


# In a worker whose parent has a server.
_parent: _Sender | None = None


def parent_serves() -> bool:
    return _parent is not None


def ask_parent(request: bytes) -> bytes:
    assert _parent is not None
    return _parent.ask(request)


def _serve(pipe: Connection, lifeline: Connection, cores: int, served: bool) -> None:
    global _parent
    # A terminal or a scheduler signals every process. The parent alone decides, so a stop is not taken for a crash.
    for number in _SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    set_up_process(cores)
    threading.Thread(target=_stop_with, args=(lifeline,), daemon=True).start()
    sender = _Sender(pipe)
    if served:
        hide_unused_gpus("cpu")
        _parent = sender
    logger = logging.getLogger("bids_msseg")
    logger.setLevel(logging.DEBUG)
    logger.addHandler(sender)
    while True:
        generator, arguments = pipe.recv()
        for result in generator(*arguments):
            sender.enqueue(result)
        sender.enqueue(StopIteration)


def _stop_with(lifeline: Connection) -> None:
    """Nothing is ever sent on it. It closes when the parent dismisses this worker, or dies."""
    lifeline.poll(None)
    stop(1)
