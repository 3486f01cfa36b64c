"""`python -m tests.workflow.fake_gpu ARGUMENTS` is `bids-msseg ARGUMENTS` on a machine that seems to have a GPU.

Each step logs the process that does it. The participants `full` and `crash` bring the GPU down.
"""

import logging
import os
import signal
import sys
from types import SimpleNamespace

import pytest

from bids_msseg.cli.app import main
from bids_msseg.errors import GpuFailure
from bids_msseg.images.loading import load_volume
from bids_msseg.workflow.participant import fit_inputs, fitting
from tests.workflow import fakes


def say(step):
    logging.getLogger("bids_msseg.test").info("STEP %s %d %s", step, os.getpid(), os.environ.get("JAX_PLATFORMS"))


def read_contrasts(paths):
    say("read")
    return {name: load_volume(path) for name, path in paths.items()}


def fit_alone(images, settings, announce):
    say("cpu" if settings.device == "cpu" else "gpu")
    assert all(hasattr(each, "data") for each in images.contrasts.values())
    if settings.device != "cpu" and images.scan.participant == "full":
        raise GpuFailure("The GPU ran out of memory.")
    if settings.device != "cpu" and images.scan.participant == "crash":
        os.kill(os.getpid(), signal.SIGSEGV)
    return fakes.fake_segment(images.scan.paths, settings, on_stage=announce)


def save_result(*arguments, real=fitting.save_result):
    say("write")
    real(*arguments)


def install(monkeypatch):
    fakes.install(monkeypatch)
    monkeypatch.setattr(fit_inputs, "_fit_alone", fit_alone)
    monkeypatch.setattr(fitting, "save_result", save_result)
    monkeypatch.setattr(fit_inputs, "read_contrasts", read_contrasts)
    for module in ("runtime", "workflow.resources"):
        monkeypatch.setattr(f"bids_msseg.{module}.has_gpu", lambda: True)
    monkeypatch.setattr("bids_msseg.runtime.jax_device", lambda choice: SimpleNamespace(device_kind=choice))


if __name__ in ("__main__", "__mp_main__"):
    install(pytest.MonkeyPatch())
if __name__ == "__main__":
    sys.exit(main())
