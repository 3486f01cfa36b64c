import json

import nibabel as nb
import numpy as np
import pytest

from bids_msseg import Settings, segment
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.store import LESION_NETWORK, atlas_identity, ensemble_weights, load_atlas, network_extras
from bids_msseg.cli.tools import main
from bids_msseg.errors import InputError
from bids_msseg.lesions.network_input import CHANNELS
from bids_msseg.lesions.unet import random_weights
from bids_msseg.training import descent
from bids_msseg.training.cases import Fitted
from bids_msseg.training.lesion_network import UNFITTED, Start, deal_folds, train_lesion_network
from bids_msseg.training.settings import LesionSettings
from tests.training.test_patches import SHAPES, scan_of
from tests.workflow.fakes import make_dataset


def train(folder, steps, start=None):
    scans, settings = [scan_of("a"), scan_of("b", seed=1)], LesionSettings(steps=steps)
    return train_lesion_network(scans, SHAPES, start or Start(), settings, folder, {"Steps": steps})


@pytest.mark.parametrize(
    ("sites", "left_out"),
    [
        ("xxyzwX", [{0, 1, 4, 5}, {2}, {3}]),
        ("xxyyZ", [{0, 3}, {1}, {2}]),
        ("xx", [{0}, {1}, set()]),
        ("xY", [set()] * 3),
    ],
)
def test_folds_are_sites_where_there_are_enough_and_otherwise_people(sites, left_out):
    """A capital is an unlabelled person of that site."""
    assert (
        deal_folds([Fitted(site.lower(), person, site.islower(), {}) for person, site in enumerate(sites)]) == left_out
    )


def test_training_learns_calibrates_and_resumes_exactly(tmp_path, monkeypatch):
    straight, real = train(tmp_path / "a", 24), descent.save_checkpoint
    with np.load(tmp_path / "a/model-2.npz") as run:
        assert run["held_out"][-8:].mean() < run["held_out"][:8].mean()
    assert straight.calibrations["FLAIR"] != UNFITTED["FLAIR"]
    assert straight.calibrations["T1w"] == UNFITTED["T1w"]

    def save_and_stop(path, run, request):
        real(path, run, request)
        if path.name == "model-2.npz" and len(run.scores) == 20:
            raise KeyboardInterrupt

    monkeypatch.setattr(descent, "CHECKPOINT_SECONDS", -1)
    monkeypatch.setattr(descent, "save_checkpoint", save_and_stop)
    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "b", 24)
    np.testing.assert_equal(train(tmp_path / "b", 24), straight)
    assert not np.allclose(*(weights["fine/kernel"] for weights in straight.ensemble[:2]), atol=0.05)
    with pytest.raises(InputError, match="differs in Steps"):
        train(tmp_path / "b", 25)


def test_a_network_of_release_0_2_can_be_fine_tuned(tmp_path):
    old = random_weights(np.random.default_rng(5), CHANNELS)
    tuned = train(tmp_path, 1, Start([old]))
    np.testing.assert_allclose(tuned.ensemble[2]["mix/kernel"][:, :, :CHANNELS], old["mix/kernel"], atol=1e-3)
    assert tuned.template.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([], "has no lesion masks"),
        (["--manual-dir", "a", "b"], "one for each"),
        (["--learning-rate", "0"], "above 0"),
        (["--sites", "a", "b"], "--sites has 2 names"),
        (["--network", "changes", "--sites", "a"], "no effect"),
        (["--start", "atlas", "--unlabelled", "a"], "no effect"),
    ],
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
    np.testing.assert_equal(network_extras(tuned, LESION_NETWORK), network_extras(atlas, LESION_NETWORK))
    assert json.loads((new / "atlas.json").read_text())["FormatVersion"] == 2
    assert atlas_identity(new) != atlas_identity(atlas_folder(None))
    before, after = (segment(simulated.images, Settings(atlas_dir=folder)).volumes[99] for folder in (None, new))
    assert after != before
    assert after == pytest.approx(before, rel=0.3)
