from dataclasses import replace

import jax
import numpy as np
import pytest

from bids_msseg import runtime
from bids_msseg.cli import tools
from bids_msseg.images.volume import image_like
from bids_msseg.workflow import gpu_check


def test_without_a_gpu_it_says_what_to_install(monkeypatch, capsys):
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert tools.main(["check-gpu"]) == 2
    assert "cuda12" in capsys.readouterr().err


@pytest.mark.parametrize(("moved", "status", "verdict"), [(0, 0, "GPU agrees"), (1, 1, "does not agree")])
def test_it_prints_both_times_and_the_verdict(segmented, simulated, moved, status, verdict, monkeypatch, capsys):
    labels = image_like(segmented.labels, np.roll(np.asarray(segmented.labels.dataobj), moved, axis=0))
    results = {"cpu": segmented, "gpu": replace(segmented, labels=labels)}
    monkeypatch.setattr(gpu_check, "segment_scan", lambda _, settings: results[settings.device])
    monkeypatch.setattr(gpu_check, "simulate_scan", lambda *_, **__: simulated)
    monkeypatch.setattr(runtime, "require_gpu", lambda: None)
    monkeypatch.setattr(runtime, "jax_device", lambda _: jax.devices("cpu")[0])
    monkeypatch.setattr("bids_msseg.workflow.resources.set_up_process", lambda _: None)
    assert tools.main(["check-gpu"]) == status
    gpu, cpu, *_, last = capsys.readouterr().out.splitlines()
    assert gpu.startswith("GPU") and cpu.startswith("CPU") and "s for a scan" in cpu
    assert verdict in last
