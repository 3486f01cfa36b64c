"""Runs as real processes: crashes, signals, and jobs side by side."""

import os
import signal
import subprocess

import pytest

from bids_msseg.workflow.participant.workers import map_on_workers
from tests.workflow.fakes import REPOSITORY, command, make_dataset, read_json


def start(dataset, output, *options, **keywords):
    arguments = command(dataset, output, "participant", *options)
    return subprocess.Popen(arguments, cwd=REPOSITORY, stderr=subprocess.PIPE, text=True, **keywords)


def test_a_killed_worker_fails_one_scan_and_the_rest_finish(tmp_path):
    dataset = make_dataset(tmp_path / "bids", "sub-01_ses-killed_T1w", "sub-01_ses-later_T1w")
    job = start(dataset, tmp_path / "out")
    messages = job.communicate()[1]
    assert job.returncode == 1
    assert "memory" in read_json(tmp_path / "out", "sub-01_ses-killed", "qc.json")["Reasons"][0]
    assert read_json(tmp_path / "out", "sub-01_ses-later", "qc.json")["Status"] == "pass"
    assert "sub-01_ses-later: fitting" in messages


def test_sigterm_stops_the_workers_and_keeps_finished_scans(tmp_path):
    dataset = make_dataset(tmp_path / "bids", "sub-01_ses-first_T1w", "sub-01_ses-slow_T1w")
    with start(dataset, tmp_path / "out", start_new_session=True) as job:
        assert any("ses-slow: fitting" in line for line in job.stderr)
        os.killpg(job.pid, signal.SIGTERM)
        # The pipe closes only when the worker has gone too.
        assert "Stopped" in job.stderr.read()
    assert job.returncode == 128 + signal.SIGTERM
    assert read_json(tmp_path / "out", "sub-01_ses-first", "qc.json")["Status"] == "pass"
    assert not (tmp_path / "out/sub-01/ses-slow").exists()


def test_jobs_that_share_a_folder_and_have_no_home_segment_a_scan_once(tmp_path):
    dataset = make_dataset(tmp_path / "bids", "sub-01_T1w")
    # Nobody, root included, can make a folder inside a file.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "JAX_"))}
    environment["HOME"] = str(dataset / "dataset_description.json" / "home")
    jobs = [start(dataset, tmp_path / "out", env=environment) for _ in range(2)]
    messages = "".join(job.communicate()[1] for job in jobs)
    assert [job.returncode for job in jobs] == [0, 0]
    assert (messages.count("fitting"), messages.count("skipping")) == (1, 1)
    assert "warning" not in messages.lower()


@pytest.mark.skipif(not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
def test_workers_run_side_by_side_on_cores_of_their_own(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    first, second = map_on_workers(
        lambda worker, _: set(worker.run(os.sched_getaffinity, 0)), range(2), count=2, cores=1
    )
    assert len(first) == len(second) == 1
    assert first != second
