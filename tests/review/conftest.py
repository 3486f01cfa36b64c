import subprocess
import sys

import pytest

from tests.corrections.spots import SpottedStudy

COMMAND = (sys.executable, "-c", "import sys; from bids_msseg.cli.tools import main; sys.exit(main())", "review")


@pytest.fixture
def study(tmp_path, monkeypatch):
    """One participant with two sessions, and one with a single scan."""
    study = SpottedStudy(tmp_path, monkeypatch).add("sub-01_ses-1", "sub-01_ses-2", "sub-02")
    (study.dataset / "participants.tsv").write_text("participant_id\tarm\nsub-01\tverum\nsub-02\tplacebo\n")
    assert study.run("--longitudinal") == 0
    return study


@pytest.fixture
def serve(study):
    """Starts the real command, and returns its process and the address that it prints."""
    started = []

    def start():
        arguments = [*COMMAND, study.output, "--port", "0", "--reviewer", "AB"]
        started.append(process := subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True))
        return process, next(line.strip() for line in process.stdout if "http://" in line)

    yield start
    for process in started:
        process.kill()
        process.communicate()
