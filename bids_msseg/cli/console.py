"""What a command shows and logs, and how errors and signals become its exit status."""

import argparse
import contextlib
import logging
import os
import shlex
import signal
import sys
import time
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import FrameType

from bids_msseg import __version__
from bids_msseg.errors import InputError

logger = logging.getLogger("bids_msseg")

DONE, FAILED, WRONG_CALL = 0, 1, 2


class _Stopped(BaseException):
    """Unwinds past the handlers that fail a single scan."""


def run_command(command: Callable[[argparse.Namespace], int], args: argparse.Namespace) -> int:
    """Run `command` with messages on the screen, and return the exit status."""
    with _logging_to(_screen_handler(getattr(args, "verbose", False))), _stopping_on_signals():
        try:
            if sys.platform == "win32":
                raise InputError("bids-msseg runs on Linux and macOS. On Windows, use WSL 2 or Docker.")
            return command(args)
        except InputError as error:
            logger.error("%s", error)
            return WRONG_CALL
        except OSError as error:
            logger.debug("%s", traceback.format_exc().rstrip())
            logger.error("%s. Check the path, its permissions and the free space.", error)
            return WRONG_CALL
        except _Stopped as stop:
            logger.error("Stopped. Finished work is kept, and the same command goes on from there.")
            return 128 + stop.args[0]


@contextlib.contextmanager
def held_messages() -> Iterator[list[logging.LogRecord]]:
    """Collect messages for a log file that is opened later: a wrong call should leave no output folder behind."""
    records: list[logging.LogRecord] = []
    handler = logging.Handler()
    handler.emit = records.append  # type: ignore[assignment,method-assign]
    with _logging_to(handler):
        yield records


@contextlib.contextmanager
def log_file(output_dir: Path, earlier: Iterable[logging.LogRecord] = ()) -> Iterator[None]:
    """Also log everything to a new file in `output_dir/logs`. Jobs that share the folder each get their own."""
    path = output_dir / "logs" / f"{time.strftime('%Y%m%d-%H%M%S')}_{uuid.uuid4().hex[:8]}.log"
    path.parent.mkdir(parents=True, exist_ok=True)
    handler = _LogFile(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    with _logging_to(handler):
        logger.debug("bids-msseg %s, process %d: %s", __version__, os.getpid(), shlex.join(sys.argv))
        logger.info("Log: %s", path)
        for record in earlier:
            handler.handle(record)
        try:
            yield
        except BaseException:
            handler.handle(logging.makeLogRecord({"levelname": "ERROR", "msg": traceback.format_exc().rstrip()}))
            raise


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the scan that it fails, not once for every line."""


class _ScreenFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return prefix + super().format(record)


def _screen_handler(verbose: bool) -> logging.Handler:
    handler: logging.Handler
    if sys.stderr.isatty():
        from bids_msseg.cli.progress import ProgressHandler

        handler = ProgressHandler()
    else:
        handler = logging.StreamHandler()
    handler.setLevel(logging.DEBUG if verbose else logging.INFO)
    handler.setFormatter(_ScreenFormatter())
    return handler


@contextlib.contextmanager
def _logging_to(handler: logging.Handler) -> Iterator[None]:
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        with contextlib.suppress(OSError):
            handler.close()


@contextlib.contextmanager
def _stopping_on_signals() -> Iterator[None]:
    def stop(number: int, _: FrameType | None) -> None:
        raise _Stopped(number)

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
