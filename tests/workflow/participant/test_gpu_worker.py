"""A GPU's worker, as a real process, and what happens when the GPU fails."""

import os
import re
import subprocess
import sys

import jax
import pytest

from bids_msseg import Settings, runtime
from bids_msseg.errors import InputError
from bids_msseg.segmentation.devices import computing, falling_back
from tests.workflow.fakes import REPOSITORY, make_dataset, read_json


def test_the_gpus_worker_only_fits_and_the_cpu_takes_over_the_scans_that_bring_it_down(tmp_path):
    devices = {"a": "auto", "crash": "cpu", "full": "cpu", "z": "auto"}
    dataset = make_dataset(tmp_path / "bids", *(f"sub-{label}_T1w" for label in devices))
    command = [sys.executable, "-m", "tests.workflow.fake_gpu", dataset, tmp_path / "out", "participant"]
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    run = subprocess.run(command, cwd=REPOSITORY, env=environment, capture_output=True, text=True)

    assert run.returncode == 0, run.stderr
    assert {label: read_json(tmp_path / "out", f"sub-{label}", "dseg.json")["Device"] for label in devices} == devices
    assert run.stderr.count("The CPU takes over") == 2 and "ran out of memory" in run.stderr
    steps = re.findall(r"STEP (\w+) (\d+) (\w+)", run.stderr)
    on_gpu = {process for step, process, _ in steps if step == "gpu"}
    assert {step for step, process, _ in steps if process in on_gpu} == {"gpu"}
    assert {(step, sees) for step, _, sees in steps if step != "gpu"} == {
        ("read", "cpu"),
        ("write", "cpu"),
        ("cpu", "cpu"),
    }


@pytest.mark.parametrize(
    ("error", "cause"),
    [("RESOURCE_EXHAUSTED: Out of memory", "ran out of memory"), ("INTERNAL: ptxas exited\nmore", "ptxas exited)")],
)
def test_only_a_gpu_that_nobody_asked_for_is_given_up(error, cause, monkeypatch, caplog):
    def compute(settings):
        monkeypatch.setattr(runtime, "is_gpu", lambda _: settings.device != "cpu")
        with computing(settings):
            if settings.device != "cpu":
                raise jax.errors.JaxRuntimeError(error)
        return settings.device

    monkeypatch.setattr(runtime, "jax_device", lambda _: jax.devices("cpu")[0])
    assert falling_back(compute, Settings(device="auto")) == "cpu"
    assert cause in caplog.text
    with pytest.raises(InputError, match=f"{re.escape(cause)}.*--device cpu"):
        falling_back(compute, Settings(device="gpu"))
