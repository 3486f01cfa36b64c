import signal
import subprocess
import sys

import pytest

from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.staging import ScanStore
from bids_msseg.errors import InputError
from bids_msseg.files import atomic_write

ENDINGS = ("dseg.json", "qc.json")
# Replaces the outputs, and is killed just before its n-th rename or removal.
KILLED_RERUN = f"""
import itertools, os, pathlib, signal, sys
from bids_msseg.dataset.scan import Scan
from bids_msseg.derivatives.staging import ScanStore

store, steps = ScanStore(pathlib.Path(sys.argv[1]), Scan("01")), itertools.count()

def kill(event, details):
    if event in ("os.rename", "os.remove") and ".lease" not in str(details[0]) and next(steps) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)

with store.locked(), store.replacing() as files:
    for ending in {ENDINGS}:
        (files / ending).write_text("new")
    sys.addaudithook(kill)
"""


@pytest.mark.parametrize(("step", "survivor"), [(0, "old"), (1, "old"), (2, "new"), (3, "new"), (4, "new")])
def test_a_kill_at_any_step_leaves_one_whole_result(tmp_path, step, survivor):
    store = ScanStore(tmp_path, Scan("01"))
    store.files.folder.mkdir(parents=True)
    for ending in (*ENDINGS, "notes.txt"):
        (store.files / ending).write_text("old")
    killed = subprocess.run([sys.executable, "-c", KILLED_RERUN, tmp_path, str(step)], check=False)
    assert killed.returncode == -signal.SIGKILL
    assert [path.read_text() for path in store.files.folder.glob("*.json")] in ([], [survivor] * 2)
    with store.locked():
        assert [(store.files / ending).read_text() for ending in ENDINGS] == [survivor] * 2
    assert (store.files / "notes.txt").read_text() == "old"
    assert not list(tmp_path.glob(".work/*/"))


def test_a_job_that_lost_its_lock_harms_neither_the_new_holder_nor_the_result(tmp_path):
    stalled, other = ScanStore(tmp_path, Scan("01")), ScanStore(tmp_path, Scan("01"))
    with pytest.raises(InputError, match="Another job took over"), stalled.locked(), stalled.replacing() as late:
        (tmp_path / ".work/sub-01.lease").unlink()
        with other.locked(), other.replacing() as files:
            atomic_write(files / "qc.json", "new")
            atomic_write(late / "dseg.json", "late")
    assert {path.name: path.read_text() for path in other.folder.iterdir()} == {"sub-01_qc.json": "new"}
