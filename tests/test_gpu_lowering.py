"""The compiled steps of a real run: they suit a GPU, and cannot be stale."""

import re
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import bids_msseg
from bids_msseg import Settings
from bids_msseg.compilation.fingerprint import Walk
from bids_msseg.compilation.jit import CachedJit, container_classes, signatures_in_use
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample_labels, warp
from bids_msseg.model.fit import fit_coarse, fit_fine
from bids_msseg.registration.transforms import turn
from bids_msseg.segmentation.alignment import align
from bids_msseg.segmentation.devices import computing
from bids_msseg.segmentation.pipeline import read_scans
from bids_msseg.segmentation.preparation import prepare_scan
from tests.longitudinal.test_deformable import match, scan

HOT = {
    "data_derivatives",
    "_hold_back",
    "converge",
    "shape_factors",
    "_information",
    "_pursue",
    "classify",
    "_log_odds",
}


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


def test_no_trick_for_the_cpu_reaches_a_gpus_code(used, gpu_code):
    assert {function.__name__ for function in used} >= HOT
    for function, signature in used.items():
        with signature.context.entered():
            module = jax.export.export(function.jitted, platforms=["cuda"])(*signature.arguments).mlir_module()
            traced = str(function.jitted.trace(*signature.arguments).jaxpr)
        for unwanted in ("callback", "precision = [DEFAULT", "stablehlo.if", "barrier", "Layout"):
            assert unwanted not in module, function.__name__
        # JAX's own choices between platforms are made when it compiles.
        assert len(re.findall(r"\bcond\[", traced)) == traced.count("branches_platforms="), function.__name__


def test_from_the_coarse_fit_to_the_fine_one_no_large_array_visits_the_host(simulated, hasty, monkeypatch):
    def on_the_host(tree):
        return [
            leaf.shape
            for leaf in jax.tree.leaves(tree)
            if isinstance(leaf, np.ndarray) and leaf.any() and leaf.size > 9
        ]

    def watched(function):
        return lambda *arguments: sent.extend(on_the_host(arguments)) or function(*arguments)

    with computing(Settings()):
        (contrasts,), _, trained = read_scans([simulated.images], [None], Settings())
        scan, sent = prepare_scan(contrasts, align(contrasts, trained), None, trained, Settings()), []
        monkeypatch.setattr(jax, "device_put", watched(jax.device_put))
        monkeypatch.setattr(CachedJit, "__call__", watched(CachedJit.__call__))
        fit_fine(scan.problem, scan.levels, fit_coarse(scan.problem, scan.levels))
    assert sent == []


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
