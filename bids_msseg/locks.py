"""Keeping other jobs away from a file, also where a cluster's file system has no locks."""

import contextlib
import errno
import logging
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from filelock import FileLock, SoftFileLock, Timeout

from bids_msseg.errors import InputError

logger = logging.getLogger(__name__)

REMINDER_SECONDS, LONGEST_WAIT_SECONDS = 300.0, 3600.0


@contextlib.contextmanager
def locked(path: Path, name: str) -> Iterator[None]:
    """The system releases the lock of a job that is killed. Without its help, the file's presence is the lock."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(path) if _has_locks(path.parent) else SoftFileLock(path.with_suffix(".held"))
    started, patience = time.monotonic(), 0.0
    while not lock.is_locked:
        try:
            lock.acquire(timeout=patience)
        except Timeout:
            if (waited := time.monotonic() - started) >= LONGEST_WAIT_SECONDS:
                raise InputError(
                    f"Another job has held {lock.lock_file} for {waited / 60:.0f} minutes. "
                    "Let it finish, or if none is running, delete that file and run the same command again."
                ) from None
            logger.info("%s: waiting for another job that is working on it (%s)", name, lock.lock_file)
            patience = REMINDER_SECONDS
    try:
        yield
    finally:
        lock.release()


def _has_locks(folder: Path) -> bool:
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            return False
    return True
