"""What a command shows and logs, and how errors and signals become its exit status."""

import argparse
import contextlib
import logging
import os
import shlex
import sys
import time
import traceback
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TextIO

from bids_msseg import __version__
from bids_msseg.errors import InputError
from bids_msseg.stopping import halt_if_stopping, on_stop, stopping_on_signals

logger = logging.getLogger("bids_msseg")

DONE, FAILED, WRONG_CALL = 0, 1, 2
# What a shell reports for any command whose reader has gone.
CLOSED_PIPE = 141


def run_main(parser: Callable[[], argparse.ArgumentParser], argv: Sequence[str] | None) -> int:
    """Parse the arguments, call their `run`, and return the exit status. A signal ends the process instead."""
    with stopping_on_signals():
        try:
            try:
                return _run_command(parser().parse_args(argv))
            finally:
                sys.stdout.flush()
        except BrokenPipeError:
            _discard(sys.stdout)
            return CLOSED_PIPE


def _run_command(args: argparse.Namespace) -> int:
    screen = _screen_handler(getattr(args, "verbose", False))

    def say_stopped() -> None:
        if farewell := getattr(args, "farewell", None):
            logger.info("%s", farewell)
        else:
            logger.error("Stopped. Finished work is kept, and the same command goes on from there.")
        # This gives a terminal its cursor back.
        screen.close()

    with _logging_to(screen), on_stop(say_stopped):
        try:
            if sys.platform == "win32":
                raise InputError(
                    "bids-msseg runs on Linux, and on Macs with Apple silicon. On Windows, use WSL 2 or Docker."
                )
            return args.run(args)
        except InputError as error:
            halt_if_stopping()
            logger.error("%s", error)
            return WRONG_CALL
        except BrokenPipeError:
            raise
        except OSError as error:
            halt_if_stopping()
            logger.debug("%s", traceback.format_exc().rstrip())
            logger.error("%s. Check the path, its permissions and the free space.", error)
            return WRONG_CALL


def _discard(stream: TextIO) -> None:
    """Its reader, such as `head`, has seen enough. Python would complain when it flushes the stream at exit."""
    os.dup2(nowhere := os.open(os.devnull, os.O_WRONLY), stream.fileno())
    os.close(nowhere)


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


class _Screen(logging.StreamHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """The work goes on if no one reads the messages any more, since the log file has them."""
        if isinstance(sys.exception(), BrokenPipeError):
            _discard(self.stream)
        else:
            super().handleError(record)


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
        handler = _Screen()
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
