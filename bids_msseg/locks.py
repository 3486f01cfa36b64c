"""Keeping other jobs away from a scan or a folder, on any file system that they share.

The system's own locks will not do. On BeeGFS, and on Lustre with `localflock`, they hold within one node only. Creating
a file is exclusive everywhere, so the lock is a file, which its holder keeps renewing. That of a killed job is taken
over: at once on the same machine, and on another when it has gone unrenewed for `LEASE_SECONDS`.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from filelock import SoftFileLease, Timeout

from bids_msseg.errors import InputError
from bids_msseg.stopping import on_stop, uninterrupted

logger = logging.getLogger(__name__)

# The lease outlasts the minute for which NFS may show a file's old date.
LEASE_SECONDS, RENEWAL_SECONDS = 120.0, 10.0
RETRY_SECONDS, REMINDER_SECONDS, LONGEST_WAIT_SECONDS = 0.2, 300.0, 3600.0


@contextlib.contextmanager
def locked(path: Path, name: str) -> Iterator[Callable[[], None]]:
    """Yields a function that raises if the lock was lost meanwhile, as by a job that was suspended for minutes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lease = SoftFileLease(path, lease_duration=LEASE_SECONDS, heartbeat_interval=RENEWAL_SECONDS, thread_local=False)

    def check_still_held() -> None:
        try:
            held = bool(lease.token) and str(lease.token).encode() in path.read_bytes()
        except FileNotFoundError:
            held = False
        if not held:
            raise InputError(f"Another job took over {name} while this one was held up. Run the same command again.")

    with on_stop(lease.release):
        try:
            _acquire(lease, name)
            yield check_still_held
        finally:
            with uninterrupted():
                lease.release()


def _acquire(lease: SoftFileLease, name: str) -> None:
    started, reminders = time.monotonic(), 0
    while True:
        # The first attempt on the file of a killed job only removes it.
        for _ in range(2):
            with contextlib.suppress(Timeout), uninterrupted():
                lease.acquire(blocking=False)
                return
        if (waited := time.monotonic() - started) >= LONGEST_WAIT_SECONDS:
            raise InputError(
                f"Another job has held {lease.lock_file} for {waited / 60:.0f} minutes, and is still running. "
                "Let it finish or cancel it, then run the same command again."
            )
        if waited >= reminders * REMINDER_SECONDS:
            logger.info("%s: waiting for another job that is working on it (%s)", name, lease.lock_file)
            reminders += 1
        time.sleep(RETRY_SECONDS)
