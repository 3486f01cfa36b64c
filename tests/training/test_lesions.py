import nibabel as nb
import numpy as np
import pytest

from bids_msseg import Settings, segment
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.store import LESION_NETWORK, atlas_identity, ensemble_weights, load_atlas
from bids_msseg.cli.tools import main
from bids_msseg.errors import InputError
from bids_msseg.simulation.implants import Kind, draw_lesions, lesion_shapes
from bids_msseg.training import lesion_network
from bids_msseg.training.examples import Example
from bids_msseg.training.patches import PATCH, draw_patch, pull_gray_over
from bids_msseg.training.settings import LesionSettings
from tests.lesions.test_unet import white_matter
from tests.workflow.fakes import make_dataset

SHAPES = lesion_shapes([np.pad(np.ones((4, 5, 6), bool), 1)])


def example(thickness_mm=1.0):
    network_input = white_matter((14, 40, 40))._replace(thickness_mm=thickness_mm)
    truth = np.zeros(network_input.sampled.shape, "f4")
    truth[5:9, 17:23, 17:23] = 1
    network_input.images[truth > 0] += np.float32([-0.3, 0.7, 1.0])
    places = {"lesion": np.array([[7, 20, 20]]), "brain": np.array([[0, 0, 39], [13, 30, 5]])}
    return Example(network_input, truth, np.full(truth.shape, Kind.WHITE), network_input.sampled, None, places)


def train(folder, steps):
    settings = LesionSettings(steps=steps)
    return lesion_network.train_network([example()], ["a"], SHAPES, None, settings, folder, {"Steps": steps})


def test_implants_stay_out_of_fluid():
    kinds = np.where(np.indices((20, 20, 20))[0] < 10, Kind.WHITE, Kind.CSF)
    for seed in range(10):
        share, severity = draw_lesions(np.random.default_rng(seed), SHAPES, kinds, np.ones(kinds.shape))
        assert share[10:].max() < 0.5 < share.max()
        assert severity[share > 0.5].mean() > 0.1


@pytest.mark.parametrize("thickness_mm", [1.0, 6.0])
def test_a_patchs_lesions_are_where_its_truth_says(thickness_mm):
    patches = [draw_patch(np.random.default_rng(seed), example(thickness_mm), SHAPES) for seed in range(60)]
    inputs, truth = (np.array(part) for part in zip(*patches, strict=True))
    assert truth.shape[1:] == PATCH
    assert np.isfinite(inputs).all()
    flair, shown = inputs[..., 1], inputs[..., 7] > 0
    assert flair[shown & (truth > 0.9)].mean() > 1.5
    assert abs(flair[shown & (truth == 0)].mean()) < 0.2
    assert len({tuple(each[..., 6:9].any(axis=(0, 1, 2))) for each in inputs}) == 7


def test_a_lesion_pulls_only_the_cortex_beside_it_and_priors_still_add_up():
    network_input, lesion = white_matter((12, 32, 32)), np.zeros((12, 32, 32), "f4")
    network_input.anatomy[:, :10, :, :2] = 0, 1
    lesion[4:8, 10:14, 4:8] = lesion[4:8, 24:28, 4:8] = 1
    pulled = pull_gray_over(np.random.default_rng(0), network_input, lesion).anatomy
    assert pulled[5, 10, 5, 1] > 0.4
    assert pulled[:, 20:, :, 1].max() == pulled[:, 10:, 16:, 1].max() == 0
    np.testing.assert_allclose(pulled[..., :4].sum(axis=-1), 1, atol=1e-6)


def test_thin_scans_keep_their_share_and_visits_do_not_add_weight():
    chances = lesion_network.chances([example(), example(), example(), *[example(6.0)] * 8], "aab" + "cdefghij", 0.6)
    np.testing.assert_allclose(chances, [0.15, 0.15, 0.3, *[0.05] * 8])


def test_training_learns_and_resumes_exactly(tmp_path, monkeypatch):
    straight, real = train(tmp_path / "a", 30), lesion_network.save_checkpoint
    with np.load(tmp_path / "a/member-2.npz") as run:
        assert run["held_out"][-8:].mean() < run["held_out"][:8].mean()

    def save_and_stop(path, run, request):
        real(path, run, request)
        if path.name == "member-2.npz" and len(run.scores) == 26:
            raise KeyboardInterrupt

    monkeypatch.setattr(lesion_network, "CHECKPOINT_SECONDS", -1)
    monkeypatch.setattr(lesion_network, "save_checkpoint", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "b", 30)
    np.testing.assert_equal(train(tmp_path / "b", 30), straight)
    assert not np.allclose(straight[0]["fine/kernel"], straight[1]["fine/kernel"], atol=0.05)
    with pytest.raises(InputError, match="differs in Steps"):
        train(tmp_path / "b", 31)


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "has no lesion masks"), (["--manual-dir", "a", "b"], "one for each"), (["--learning-rate", "0"], "above 0")],
)
def test_wrong_calls_are_explained(tmp_path, capsys, monkeypatch, options, message):
    monkeypatch.setattr("bids_msseg.workflow.resources.set_up_process", lambda _: None)
    assert (
        main(["train-lesions", str(make_dataset(tmp_path / "bids", "sub-01_T1w")), str(tmp_path / "new"), *options])
        == 2
    )
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_fine_tuning_writes_an_atlas_whose_network_is_used(simulated, atlas, hasty, tmp_path, monkeypatch):
    monkeypatch.setattr("bids_msseg.workflow.resources.set_up_process", lambda _: None)
    dataset, new = make_dataset(tmp_path / "bids", "sub-01_T1w"), tmp_path / "new"
    for contrast, image in simulated.images.items():
        nb.save(image, dataset / f"sub-01/anat/sub-01_{contrast}.nii.gz")
    (masks := dataset / "derivatives/manual/sub-01/anat").mkdir(parents=True)
    truth = np.asarray(simulated.labels.dataobj) == 99
    nb.save(nb.Nifti1Image(truth.astype("u1"), simulated.labels.affine), masks / "sub-01_label-L_mask.nii.gz")

    assert main(["train-lesions", str(dataset), str(new), "--start", "atlas", "--steps", "10"]) == 0

    tuned, shipped = load_atlas(new), ensemble_weights(atlas, LESION_NETWORK)
    for after, before in zip(ensemble_weights(tuned, LESION_NETWORK), shipped, strict=True):
        assert 0 < max(np.abs(after[name] - each).max() for name, each in before.items()) < 0.01
    assert tuned.provenance["Training"][-1]["Scans"][0]["Name"] == "sub-01_label-L_mask.nii.gz"
    assert atlas_identity(new) != atlas_identity(atlas_folder(None))
    before, after = (segment(simulated.images, Settings(atlas_dir=folder)).volumes[99] for folder in (None, new))
    assert after != before
    assert after == pytest.approx(before, rel=0.3)
