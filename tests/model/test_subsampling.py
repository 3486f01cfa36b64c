import numpy as np
import pytest

from bids_msseg.model.gem import VoxelSample
from bids_msseg.model.subsampling import even_ranks, label_importance, subsample

VOXELS = np.indices((40, 40, 40)).reshape(3, -1)
EVERYTHING = VoxelSample(
    VOXELS.astype("f4"), np.zeros((1, 64000), "f4"), np.ones(64000, "i4"), np.full(64000, 2.0, "f4")
)


def test_every_block_keeps_its_volume_however_thinly_it_is_sampled():
    sample = subsample(EVERYTHING, even_ranks(VOXELS), np.where(VOXELS[0] < 20, 1, 0.25), 8192)
    blocks, _ = np.histogramdd(sample.points.T, bins=2, range=[(0, 40)] * 3, weights=sample.volumes)
    np.testing.assert_allclose(blocks, 16000, rtol=0.02)
    assert np.mean(sample.points[0] < 20) == pytest.approx(0.8, abs=0.01)


def test_a_label_of_a_ninth_of_the_volume_gets_a_third_of_the_voxels():
    small = VOXELS[0] < 4
    importance = label_importance(np.column_stack([small, ~small]).astype("f4"))
    chosen = subsample(EVERYTHING, even_ranks(VOXELS), importance, 8192).points[0] < 4
    assert chosen.sum() / (~chosen).sum() == pytest.approx(1 / 3, rel=0.03)


def test_a_small_scan_is_kept_whole_and_padded_without_weight():
    sample = subsample(EVERYTHING, even_ranks(VOXELS), np.ones(64000), 65536)
    np.testing.assert_array_equal(sample.volumes, [2.0] * 64000 + [0.0] * 1536)
