import os
import random
import signal
import subprocess
import sys
import time

import pytest

from bids_msseg.derivatives.saved import find_scans
from tests.workflow.fakes import REPOSITORY, command, make_dataset

# Stands for a library that swallows every exception, in the middle of a write.
STUBBORN = """
import pathlib, sys, time
from bids_msseg.locks import locked
from bids_msseg.stopping import scratch_folder, stopping_on_signals, uninterrupted

folder = pathlib.Path(sys.argv[1])
with stopping_on_signals(), locked(folder / "lease", "it"), scratch_folder(folder / "staged"):
    try:
        with uninterrupted(), (folder / "result").open("w") as file:
            file.write("first half, ")
            print(flush=True)
            sys.stdin.readline()
            time.sleep(0.1)
            file.write("second half")
        time.sleep(60)
    except BaseException:
        pass
"""


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_waits_for_a_write_cleans_up_and_cannot_be_swallowed(tmp_path, number, status):
    with subprocess.Popen(
        [sys.executable, "-c", STUBBORN, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as job:
        job.stdout.readline()
        job.send_signal(number)
        job.communicate(b"\n")
    assert job.returncode == status
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"result": "first half, second half"}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_sigterm_at_a_random_moment_leaves_whole_results_and_no_failure(tmp_path, seed):
    names = [f"sub-0{person}_ses-{session}_T1w" for person in range(4) for session in (1, 2)]
    dataset, output = make_dataset(tmp_path / "bids", *names, "sub-slow_T1w"), tmp_path / "out"
    call = command(dataset, output, "participant", "--longitudinal", "--skip-bids-validation")
    with subprocess.Popen(call, cwd=REPOSITORY, stderr=subprocess.PIPE, text=True, start_new_session=True) as job:
        assert any(("Scans:", "writing")[seed % 2] in line for line in job.stderr)
        time.sleep(random.Random(seed).uniform(0, 0.3))
        os.killpg(job.pid, signal.SIGTERM)
        messages = job.stderr.read()
    assert (job.returncode, messages.count("error:"), "Traceback" in messages) == (143, 1, False)
    assert {scan.quality()["Status"] for scan in find_scans(output)} <= {"pass"}
    assert [*output.glob(".work/*"), *output.rglob("*.partial")] == []


@pytest.mark.parametrize(("closed", "options", "status"), [("stdout", ["--dry-run"], 141), ("stderr", [], 0)])
def test_a_reader_that_has_gone_is_no_error(tmp_path, closed, options, status):
    dataset, (reader, writer) = make_dataset(tmp_path / "bids", "sub-01_T1w"), os.pipe()
    os.close(reader)
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, closed: writer}
    call = command(dataset, tmp_path / "out", "participant", "--skip-bids-validation", *options)
    job = subprocess.run(call, cwd=REPOSITORY, text=True, **streams)
    os.close(writer)
    assert (job.returncode, job.stdout or job.stderr or "") == (status, "")
