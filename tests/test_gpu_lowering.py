"""The compiled steps of a real run: they lower for CUDA without calls back to the host, and are foreseen."""

import jax
import numpy as np

from bids_msseg import Settings, segment
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample_labels, warp
from bids_msseg.programs.compiling import Program, programs_in_use
from bids_msseg.registration.transforms import turn
from bids_msseg.segmentation.pipeline import computing
from tests.longitudinal.test_matching import match, scan

LOOPS = {"deform", "approach", "converge", "run_chain", "_descend", "_pursue"}
HOT = LOOPS | {"locate", "classify", "_linear_tile", "stream", "_warped_tile"}


def test_every_step_lowers_for_cuda_in_full_precision(simulated, segmented):
    labels = segmented.labels
    grid = Grid(labels.shape, labels.affine)
    with computing(Settings()):
        resample_labels(
            labels.get_fdata().astype("i2"), labels.get_fdata(dtype="f4"), grid, grid.moved(turn((5, 0, 0)))
        )
        match([scan(0), scan(1)])
        warp(labels.get_fdata(), grid, np.zeros((*grid.shape, 3)), grid, grid, nearest=True)
    used = {signature.program: signature for signature in programs_in_use() if signature.context.precision}
    assert {program.__name__ for program in used} >= HOT

    for program, signature in used.items():
        with signature.context.entered():
            module = jax.export.export(program.jitted, platforms=["cuda"])(*signature.arguments).mlir_module()
        assert "callback" not in module, program.__name__
        assert "precision = [DEFAULT" not in module, program.__name__
        assert program.__name__ not in LOOPS or "stablehlo.while" in module


def test_what_is_compiled_ahead_is_what_a_scan_then_runs(simulated, hasty, monkeypatch):
    expected, called, call = set(), set(), Program.__call__

    def recording(program, *arguments):
        called.add(program.signature(arguments))
        return call(program, *arguments)

    monkeypatch.setattr(Program, "expect", lambda program, *arguments: expected.add(program.signature(arguments)))
    monkeypatch.setattr(Program, "__call__", recording)
    segment(simulated.images)
    assert len(expected) == 6
    assert expected <= called
