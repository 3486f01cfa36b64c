import errno
import fcntl
import logging

import pytest

from bids_msseg import locks
from bids_msseg.errors import InputError


@pytest.mark.parametrize("fault", [None, errno.ENOSYS, errno.ENOLCK])
def test_a_second_job_waits_with_a_message_and_not_for_ever(tmp_path, monkeypatch, caplog, fault):
    def refuse(*_):
        raise OSError(fault, "no locks here")

    if fault:
        monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locks, "REMINDER_SECONDS", 0.05)
    monkeypatch.setattr(locks, "LONGEST_WAIT_SECONDS", 0.1)
    path, second_job = (
        tmp_path / "work/scan.lock",
        pytest.raises(InputError, match=r"has held .*scan\..*delete that file"),
    )
    with caplog.at_level(logging.INFO), locks.locked(path, "sub-01"), second_job, locks.locked(path, "sub-01"):
        pytest.fail("two jobs held one lock")
    assert "sub-01: waiting for another job" in caplog.text
    with locks.locked(path, "sub-01"):
        assert any(path.parent.iterdir())
