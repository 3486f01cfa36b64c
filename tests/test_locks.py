import errno
import fcntl
import logging
import subprocess
import sys
import time

import pytest

from bids_msseg import locks
from bids_msseg.errors import InputError

# Takes the lock as a job on the named machine, and is killed.
KILLED = """
import os, pathlib, socket, sys
if sys.argv[2] == "another":
    socket.gethostname = lambda: "another-node"
from bids_msseg import locks
locks.LEASE_SECONDS, locks.RENEWAL_SECONDS = 1.0, 0.1
with locks.locked(pathlib.Path(sys.argv[1]), "sub-01"):
    os.kill(os.getpid(), 9)
"""


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    monkeypatch.setattr(locks, "RENEWAL_SECONDS", 0.1)
    return tmp_path / "work/scan.lease"


def refuse(*_):
    raise OSError(errno.ENOLCK, "no locks here")


@pytest.mark.parametrize("flock", [lambda *_: None, refuse], ids=["granted to every node", "refused"])
def test_a_second_job_waits_with_a_message_and_not_for_ever(tmp_path, monkeypatch, caplog, flock):
    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locks, "LONGEST_WAIT_SECONDS", 0.1)
    path, second_job = tmp_path / "work/scan.lease", pytest.raises(InputError, match=r"has held .*scan\.lease")
    with caplog.at_level(logging.INFO), locks.locked(path, "sub-01"), second_job, locks.locked(path, "sub-01"):
        pytest.fail("two jobs held one lock")
    assert "sub-01: waiting for another job" in caplog.text
    assert not any(path.parent.iterdir())


@pytest.mark.parametrize("machine", ["this", "another"])
def test_the_lock_of_a_killed_job_is_taken_over(path, caplog, machine):
    subprocess.run([sys.executable, "-c", KILLED, path, machine], check=False)
    assert path.exists()
    started = time.monotonic()
    with caplog.at_level(logging.INFO), locks.locked(path, "sub-01") as check_still_held:
        check_still_held()
    assert ("waiting for another job" in caplog.text) == (machine == "another")
    assert machine == "this" or time.monotonic() - started >= locks.LEASE_SECONDS


def test_a_job_that_lost_its_lock_knows_it_and_leaves_the_new_one_alone(path):
    first = locks.locked(path, "sub-01")
    check_first = first.__enter__()
    path.unlink()
    with locks.locked(path, "sub-01") as check_second:
        with pytest.raises(InputError, match="Another job took over sub-01"):
            check_first()
        first.__exit__(None, None, None)
        check_second()
