import jax
import numpy as np
import pytest

from bids_msseg.images.grid import Grid
from bids_msseg.lesions.lesion_input import tissue_levels
from bids_msseg.lesions.network_input import ANATOMY
from bids_msseg.lesions.normal_template import cells_of
from bids_msseg.lesions.unet import convolve_planes
from bids_msseg.simulation.implants import Kind, draw_lesions, lesion_shapes
from bids_msseg.training import patches
from bids_msseg.training.cases import Fitted, cases_of, chances
from bids_msseg.training.cutting import PATCH
from bids_msseg.training.examples import Example
from bids_msseg.training.pairs import draw_pair
from bids_msseg.training.unet_gradient import convolve_for_training
from tests.lesions.boxes import BLANK_TEMPLATE, places, white_matter

SHAPES = lesion_shapes([np.pad(np.ones((4, 5, 6), bool), 1)])
SHAPE = (32, 32, 32)


def example(thickness_mm=1.0, seed=0):
    scan = white_matter(SHAPE, seed)._replace(thickness_mm=thickness_mm)
    truth, kinds = np.zeros(SHAPE, "f4"), np.where(scan.anatomy[..., 0] > 0, Kind.WHITE, Kind.CORTEX)
    truth[5:9, 17:23, 17:23] = 1
    mirrored = scan.images.copy()
    scan.images[truth > 0] += np.float32([-0.3, 0.7, 1.0])
    centres = {"lesion": np.array([[7, 20, 20]]), "brain": np.array([[0, 0, 31], [25, 30, 5]])}
    grid = Grid(SHAPE, np.diag([thickness_mm, 1, 1, 1]))
    return Example(scan, mirrored, places(SHAPE), 0 * truth, truth, kinds, grid, {}, centres)


def scan_of(person, site="a", labelled=True, **options):
    return Fitted(site, person, labelled, {"all": example(**options)})


@pytest.mark.parametrize("thickness_mm", [1.0, 6.0])
def test_implants_stay_out_of_csf_and_can_be_seen(thickness_mm):
    kinds = np.where(np.indices((20, 20, 20))[1] < 10, Kind.WHITE, Kind.CSF)
    for seed in range(10):
        share, severity = draw_lesions(np.random.default_rng(seed), SHAPES, kinds, np.ones(kinds.shape), thickness_mm)
        assert share[:, 10:].max() < 0.5 < share.max()
        assert severity[share > 0.5].mean() > 0.1


@pytest.mark.parametrize("thickness_mm", [1.0, 6.0])
def test_a_patchs_lesions_are_where_its_truth_says(thickness_mm):
    (case,), _ = cases_of([scan_of("a", thickness_mm=thickness_mm)])
    drawn = [patches.draw_patch(np.random.default_rng(seed), case, SHAPES) for seed in range(60)]
    inputs, truth = (np.array(part) for part in zip(*drawn, strict=True))
    assert truth.shape[1:] == PATCH
    assert np.isfinite(inputs).all()
    flair, shown = inputs[..., 1], inputs[..., 7] > 0
    assert flair[shown & (truth > 0.9)].mean() > 1.3
    assert abs(np.median(flair[shown & (truth == 0)])) < 0.2
    assert len({tuple(each[..., 6:9].any(axis=(0, 1, 2))) for each in inputs}) == 4


def drawn_with(monkeypatch, steps, scan):
    """The FLAIR, its mirror image and the truth of patches that have had these steps alone."""
    monkeypatch.setattr(patches, "CHANCES", dict.fromkeys(patches.CHANCES, 0) | dict.fromkeys(steps, 1))
    monkeypatch.setattr(patches, "_rescan", lambda *_: None)
    (case,), _ = cases_of([scan])
    drawn = [patches.draw_patch(np.random.default_rng(seed), case, SHAPES) for seed in range(30)]
    inputs, truth = (np.array(part) for part in zip(*drawn, strict=True))
    return inputs[..., 1], inputs[..., -5], truth


def test_a_real_lesion_gets_a_twin_in_the_other_hemisphere(monkeypatch):
    scan = scan_of("a", thickness_mm=3.0)
    _, alone, truth = drawn_with(monkeypatch, [], scan)
    own, paired, _ = drawn_with(monkeypatch, ["pair the real lesions"], scan)
    assert abs(alone[truth > 0.9].mean()) < 0.2
    assert paired[truth > 0.9].mean() > 0.7 * own[truth > 0.9].mean()


def test_the_hemispheres_match_no_better_at_the_normal_lining_than_at_symmetric_lesions(monkeypatch):
    scan = scan_of("a", thickness_mm=3.0)
    healthy = scan.examples["all"]
    healthy.network_input.images[...], healthy.truth[...] = healthy.mirrored, 0
    healthy.places.clear()
    healthy.places["wall"] = np.array([[16, 16, 16]])
    healthy.kinds[:, 14:20, 14:20] = Kind.CSF
    healthy.network_input.anatomy[:, 14:20, 14:20, ANATOMY.index("ventricle")] = 1

    def mismatch(*steps):
        own, other, _ = drawn_with(monkeypatch, steps, scan)
        return np.abs(own - other)[own > 1.8].mean()

    assert mismatch("line") > 0.5 * mismatch("implant", "implant on both sides") > 0


def test_a_pair_differs_where_its_truth_says():
    levels = tissue_levels(example().network_input)
    drawn = [draw_pair(np.random.default_rng(seed), example(), levels, SHAPES) for seed in range(30)]
    inputs, truth = (np.array(part) for part in zip(*drawn, strict=True))
    difference = np.abs(inputs[..., 6:9]).max(axis=-1)
    assert difference[truth > 0.9].mean() > 3 * difference[truth == 0].mean()


def test_a_lesion_pulls_only_the_cortex_beside_it_and_priors_still_add_up():
    anatomy, lesion = np.moveaxis(white_matter(cortex=10).anatomy, -1, 0), np.zeros((12, 32, 32), "f4")
    lesion[4:8, 10:14, 4:8] = lesion[4:8, 24:28, 4:8] = 1
    patch = patches.Patch(*[None] * 3, anatomy, *[None] * 5, 1.0)
    pulled = patches.pull_gray_over(np.random.default_rng(0), patch, lesion)
    assert pulled[1, 5, 10, 5] > 0.4
    assert pulled[1, :, 20:].max() == pulled[1, :, 10:, 16:].max() == 0
    np.testing.assert_allclose(pulled[:4].sum(axis=0), 1, atol=1e-6)


def test_thin_scans_keep_their_share_and_visits_do_not_add_weight():
    shares = chances([example()] * 3 + [example(6.0)] * 8, "aab" + "cdefghij", 0.6)
    np.testing.assert_allclose(shares, [0.15, 0.15, 0.3, *[0.05] * 8])


def test_a_persons_template_is_of_the_others_labelled_or_not():
    marked, other = scan_of("a"), scan_of("b", labelled=False)
    marked.examples["all"].network_input.images[20:26, 20:26, 20:26] *= 1.3
    other.examples["all"].network_input.images[20:26, 10:16, 10:16] *= 0.7
    (case,), _ = cases_of([marked, other])
    own, theirs = patches.look_up(case.template, places(SHAPE)[[23, 23], [23, 13], [23, 13]])[1]
    assert abs(own) < 0.3
    assert theirs < -2


def test_some_patches_are_centred_where_healthy_tissue_is_brightest():
    template = np.zeros_like(BLANK_TEMPLATE)
    template[1].flat[cells_of(places(SHAPE)[25, 30, 5])] = 2
    (case,), _ = cases_of([scan_of("a")], template)
    assert (case.example.places["bright"] == [25, 30, 5]).all()
    (case,), _ = cases_of([scan_of("a")], BLANK_TEMPLATE)
    assert "bright" not in case.example.places


def test_the_fast_gradient_is_the_convolutions_own():
    planes, kernel = (
        np.random.default_rng(0).normal(size=shape).astype("f4") for shape in ((2, 6, 7, 4), (3, 3, 4, 5))
    )
    fast, plain = (
        jax.grad(lambda *inputs, convolve=convolve: (convolve(*inputs) ** 2).sum(), (0, 1))(planes, kernel)
        for convolve in (convolve_for_training, convolve_planes)
    )
    for ours, theirs in zip(fast, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-2)
