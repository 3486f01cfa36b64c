"""The compiled steps of a real run: they lower for CUDA without calls back to the host, and cannot be stale."""

import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bids_msseg
from bids_msseg import Settings
from bids_msseg.compilation.fingerprint import Walk
from bids_msseg.compilation.jit import container_classes, signatures_in_use
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample_labels, warp
from bids_msseg.registration.transforms import turn
from bids_msseg.segmentation.pipeline import computing
from tests.longitudinal.test_deformable import match, scan

LOOPS = {"deform", "_approach", "converge", "run_chain", "_descend", "_pursue"}
HOT = LOOPS | {"locate", "classify", "_linear_tile", "stream", "_warped_tile"}


@pytest.fixture(scope="module")
def used(segmented):
    """A signature of each compiled function of a scan, and of a joint fit."""
    labels = segmented.labels
    grid = Grid(labels.shape, labels.affine)
    with computing(Settings()):
        resample_labels(
            labels.get_fdata().astype("i2"), labels.get_fdata(dtype="f4"), grid, grid.moved(turn((5, 0, 0)))
        )
        match([scan(0), scan(1)])
        warp(labels.get_fdata(), grid, np.zeros((*grid.shape, 3)), grid, grid, nearest=True)
    return {signature.function: signature for signature in signatures_in_use() if signature.context.precision}


def test_every_step_lowers_for_cuda_in_full_precision(used):
    assert {function.__name__ for function in used} >= HOT
    for function, signature in used.items():
        with signature.context.entered():
            module = jax.export.export(function.jitted, platforms=["cuda"])(*signature.arguments).mlir_module()
        assert "callback" not in module, function.__name__
        assert "precision = [DEFAULT" not in module, function.__name__
        assert function.__name__ not in LOOPS or "stablehlo.while" in module


def traced_code(signature):
    """The package's top-level functions and methods that run while a function is traced."""
    ran, package = set(), str(Path(bids_msseg.__file__).parent)
    anew = jax.make_user_context(None)
    with signature.context.entered(), anew(object()):
        sys.setprofile(lambda frame, *_: ran.add(frame.f_code))
        try:
            signature.function.jitted.trace(*signature.arguments)
        finally:
            sys.setprofile(None)
    own = {code for code in ran if code.co_filename.startswith(package) and "<locals>" not in code.co_qualname}
    return {code for code in own if "compilation" not in Path(code.co_filename).parts}


def test_a_fingerprint_covers_all_the_code_that_a_trace_runs_and_is_the_same_in_any_process(used):
    for function, signature in used.items():
        walk = Walk({"bids_msseg"})
        described = list(walk.describe((function, signature.static, list(container_classes(signature.tree)))))
        covered = {getattr(each, "__code__", None) for each in walk.visited}
        assert function.__wrapped__.__code__ in (ran := traced_code(signature))
        assert ran - covered == set(), function.__name__
        assert [text for text in described if " at 0x" in text] == [], function.__name__
