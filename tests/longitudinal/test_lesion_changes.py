from collections import Counter

import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from bids_msseg.longitudinal.lesion_changes import CHANGES, NoCommonBrain, Visit, compare_lesions

# Centres and radii, in mm.
LESIONS = {(-12, -10, 0): 4, (12, -10, 3): 2, (0, 12, -6): 3, (-10, 8, 9): 1.5, (2, -4, -12): 2.5, (0, -6, 13): 2}


def scan(seed, lesions=LESIONS, segmented=None, slice_mm=1, gain=1.0, error_mm=0.5):
    """A ball of white matter in cortex, scanned at an angle of its own, and registered not quite rightly."""
    rng = np.random.default_rng(seed)
    shape = (56, 56, 56 // slice_mm)
    edges = Rotation.from_rotvec(rng.normal(0, 0.08, 3)).as_matrix() * [1, 1, slice_mm]
    affine = from_matvec(edges, -edges @ (np.array(shape) / 2 + rng.uniform(-0.5, 0.5, 3)))
    depths = (np.arange(slice_mm) + 0.5) / slice_mm - 0.5
    points = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)[..., None, :] + np.outer(depths, [0, 0, 1]))

    def share(balls):
        return sum((((points - centre) ** 2).sum(-1) < radius**2).mean(-1) for centre, radius in balls.items())

    white, brain = share({(0, 0, 0): 22}), share({(0, 0, 0): 26})
    image = gain * (20 + 100 * brain - 20 * white + 60 * share(lesions) + rng.normal(0, 4, shape))
    labels = np.select([share(segmented or lesions) > 0.3, white > 0.5, brain > 0.5], [99, 2, 3])
    affine[:3, 3] += error_mm * rng.choice([-1, 1], 3) / 3**0.5
    return Visit(labels, image.astype(np.float32), affine, edges)


def tally(earlier, later):
    return Counter(row["change"] for row in compare_lesions(earlier, later).rows)


@pytest.mark.parametrize(("seed", "slices"), list(enumerate([(1, 1), (4, 4), (4, 1), (1, 4)])))
def test_a_rescan_shows_no_change_even_where_one_mask_misses_lesions(seed, slices):
    earlier = scan(seed, segmented={(-12, -10, 0): 2}, slice_mm=slices[0])
    later = scan(seed + 10, slice_mm=slices[1], gain=3)
    assert set(tally(earlier, later)) == set(tally(later, earlier)) == {"stable"}


@pytest.mark.parametrize("slice_mm", [1, 4])
def test_planted_changes_are_found_in_both_directions(slice_mm):
    earlier = scan(1, slice_mm=slice_mm)
    later = scan(2, LESIONS | {(12, 8, 6): 3, (-12, -10, 0): 7}, slice_mm=slice_mm, gain=0.5)
    rows, codes = compare_lesions(earlier, later)
    assert [row["change"] for row in rows if row["change"] != "stable"] == ["enlarging", "new"]
    assert [rows[1][f"{axis}_mm"] for axis in "xyz"] == pytest.approx([12, 8, 6], abs=2.5)
    assert (codes == CHANGES["new"]).sum() * slice_mm == pytest.approx(rows[1]["to_volume_mm3"])
    rows, codes = compare_lesions(later, earlier)
    assert [row["change"] for row in rows if row["change"] != "stable"] == ["shrinking", "gone"]
    assert (codes == CHANGES["gone"]).sum() * slice_mm == pytest.approx(rows[1]["from_volume_mm3"], rel=0.3)


def test_a_lesion_that_one_image_does_not_cover_is_not_new():
    earlier, later = scan(1), scan(2, LESIONS | {(15, 8, 0): 3})
    earlier.image[37:] = 0
    assert tally(earlier, later) == {"stable": 5, "uncovered": 2}
    earlier.image[:] = 0
    with pytest.raises(NoCommonBrain):
        compare_lesions(earlier, later)


def test_sessions_without_lesions():
    clear = scan(1, {(99, 0, 0): 1})
    assert (tally(clear, clear), tally(clear, scan(2, {(0, 0, 0): 3}))) == ({}, {"new": 1})
