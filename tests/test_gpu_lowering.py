"""Every compiled step of a real run lowers for CUDA, without calls back to the host."""

import sys

import jax
import numpy as np
import pytest

from bids_msseg import segment
from bids_msseg.images.grid import Grid
from bids_msseg.images.resampling import resample_labels, warp
from bids_msseg.registration.transforms import turn
from tests.longitudinal.test_matching import match, scan

LOOPS = {"deform", "approach", "converge", "run_chain", "_descend", "_pursue"}
HOT = LOOPS | {"locate", "classify", "_linear_tile", "log_odds", "_warped_tile"}
JITTED = type(jax.jit(abs))


@pytest.fixture
def calls(monkeypatch):
    """The first arguments with which each jitted function of the package is called from outside a trace."""
    seen = {}

    def recording(function):
        def call(*arguments):
            if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments)):
                seen.setdefault(function, arguments)
            return function(*arguments)

        return call

    for module in [module for name, module in sys.modules.items() if name.startswith("bids_msseg.")]:
        for name, value in list(vars(module).items()):
            if isinstance(value, JITTED):
                monkeypatch.setattr(module, name, recording(value))
    return seen


def test_every_step_lowers_for_cuda_in_full_precision(simulated, segmented, hasty, calls):
    labels = segment(simulated.images).labels
    grid = Grid(labels.shape, labels.affine)
    resample_labels(labels.get_fdata().astype("i2"), labels.get_fdata(dtype="f4"), grid, grid.moved(turn((5, 0, 0))))
    match([scan(0), scan(1)])
    warp(labels.get_fdata(), grid, np.zeros((*grid.shape, 3)), grid, grid, nearest=True)
    assert {function.__name__ for function in calls} >= HOT

    for function, arguments in calls.items():
        with jax.default_matmul_precision("highest"):
            module = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
            buffers = function.lower(*arguments).compile().memory_analysis()
        assert buffers.argument_size_in_bytes + buffers.output_size_in_bytes + buffers.temp_size_in_bytes < 6e9
        assert "callback" not in module, function.__name__
        assert "precision = [DEFAULT" not in module, function.__name__
        if function.__name__ in LOOPS:
            assert "stablehlo.while" in module
