"""Ending the process on SIGINT or SIGTERM, at any moment, with nothing half written.

An exception that is raised from a signal handler lands inside whichever library is running, and that library may
swallow it or report it as another error. So nothing is raised. A thread waits for the signal, lets the `uninterrupted`
blocks under way finish, runs the clean-ups that `on_stop` has registered, and ends the process.
"""

import contextlib
import os
import shutil
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

_changed = threading.Condition()
# The threads that are inside an `uninterrupted` block, once for each block, and the one that is stopping.
_writers: list[int] = []
_stopper: int | None = None
_clean_ups: list[Callable[[], object]] = []


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """A short block that a stop waits for. Once a stop has begun, no such block starts."""
    me = threading.get_ident()
    with _changed:
        _changed.wait_for(lambda: _stopper in (None, me) or me in _writers)
        _writers.append(me)
    try:
        yield
    finally:
        with _changed:
            _writers.remove(me)
            _changed.notify_all()


def halt_if_stopping() -> None:
    """Never return if a stop has begun, so that what the clean-ups do is not mistaken for a failure."""
    with uninterrupted():
        pass


@contextlib.contextmanager
def on_stop(clean_up: Callable[[], object]) -> Iterator[None]:
    """Call `clean_up` if the process is stopped within the block. The latest one runs first."""
    with uninterrupted():
        _clean_ups.append(clean_up)
    try:
        yield
    finally:
        with uninterrupted():
            _clean_ups.remove(clean_up)


@contextlib.contextmanager
def scratch_folder(path: Path) -> Iterator[Path]:
    """A new folder that is removed when the block ends or the process is stopped, unless it was moved away."""

    def remove() -> None:
        shutil.rmtree(path, ignore_errors=True)

    with on_stop(remove):
        try:
            with uninterrupted():
                path.mkdir(parents=True)
            yield path
        finally:
            remove()


def stop(status: int) -> None:
    """End the process with this exit status. It may be called from any thread."""
    global _stopper
    with _changed:
        _changed.wait_for(lambda: _stopper is None)
        _stopper = threading.get_ident()
        _changed.wait_for(lambda: not _writers)
    for clean_up in reversed(_clean_ups):
        with contextlib.suppress(Exception):
            clean_up()
    os._exit(status)


@contextlib.contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Within the block, SIGINT and SIGTERM end the process with the shell's status for them: 130 and 143."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    # Python runs a handler only when the main thread returns from a library, but it writes to this socket at once.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def watch() -> None:
        while received := receiver.recv(1):
            if received[0] in numbers:
                stop(128 + received[0])

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    earlier_socket = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    earlier = {number: signal.signal(number, lambda *_: None) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(earlier_socket)
        sender.close()
        # This does not return if a signal has come.
        watcher.join()
        receiver.close()
