import numpy as np
import pytest
from nibabel.affines import apply_affine

from bids_msseg.atlas.store import load_atlas
from bids_msseg.atlas.vae_layers import GRID
from bids_msseg.cli.tools import main
from bids_msseg.images.grid import Grid
from bids_msseg.registration.transforms import shift, turn
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.training import shape
from bids_msseg.training.masks import ROTATIONS, TrainingMask, draw_batch, read_masks, split, whole
from tests.training.toy_atlas import FIRST_VOXEL, save_image
from tests.workflow.fakes import AFFINE, SHAPE

NETWORK = Grid(GRID, shift(-FIRST_VOXEL))
BIAS = "adeconv_5/bias"


def cube(first=4):
    mask = np.zeros(SHAPE)
    mask[first : first + 2, 6:8, 5:7] = 1
    return mask


def centre(batch):
    masks, origin = (batch.masks, 0) if batch.crops is None else batch.crops
    return np.argwhere(masks[0]).mean(axis=0) + 4 * np.ravel(origin)


class Trainer:
    """The command, with a stand-in network that depends on every input and whose held-out bounds are scripted."""

    def __init__(self, folder, base, monkeypatch):
        self.folder, self.base, self.bounds, self.fail_at, self.steps = folder, base, [-9e9, -5.0, -7.0], None, 0
        self.weights = {}
        for index in range(3):
            save_image(folder / f"masks/{index}.nii.gz", cube(index + 3), AFFINE)
        monkeypatch.setattr(shape, "ascend", self.ascend)
        monkeypatch.setattr(shape, "with_moments_of", lambda weights, *_: weights)
        monkeypatch.setattr(shape, "mean_bound", lambda weights, *_: self.bounds[int(weights["amu/bias"][0]) // 2])
        monkeypatch.setattr(shape, "CHECKPOINT_SECONDS", 0)
        monkeypatch.setattr("bids_msseg.workflow.resources.set_up_process", lambda _: None)

    def ascend(self, state, batch, key, learning_rate, keep_moments):
        if state.steps == self.fail_at:
            return state, np.nan
        self.steps += 1
        bias = state.weights[BIAS] + np.float32(learning_rate * (batch.crops.origins.sum() + batch.masks.sum()))
        self.weights[int(state.steps) + 1] = bias
        weights = {**state.weights, BIAS: bias, "amu/bias": state.weights["amu/bias"] + 1}
        return state._replace(weights=weights, average=weights, steps=state.steps + 1), -1.0

    def run(self, *options, name="new"):
        paths = [self.folder / "masks", self.folder / name, "--atlas-dir", self.base]
        return main(["train-shape", *map(str, [*paths, "--epochs", 2, "--batch-size", 7, "--crop", 41, *options])])


@pytest.fixture
def trainer(tmp_path, base, monkeypatch):
    return Trainer(tmp_path, base, monkeypatch)


def test_a_stopped_run_resumes_exactly_and_keeps_its_best_epoch(trainer, tmp_path, capsys):
    trainer.bounds = [-9e9, -7.0, -5.0, -6.0]
    assert trainer.run("--epochs", 3, name="straight") == 0
    trainer.fail_at, trainer.steps = 3, 0
    assert trainer.run() == 2
    assert trainer.run("--learning-rate", 0.1) == 2
    errors = capsys.readouterr().err
    assert "diverged" in errors
    assert "differs in LearningRate" in errors
    trainer.fail_at = None
    assert trainer.run("--epochs", 3) == 0

    straight, resumed = load_atlas(tmp_path / "straight"), load_atlas(tmp_path / "new")
    assert trainer.steps == 6
    assert resumed.vae[BIAS] == straight.vae[BIAS] == trainer.weights[4] != trainer.weights[6]
    (record,) = resumed.provenance["Training"]
    assert (record["BestEpoch"], record["HeldOutBounds"], len(record["HeldOutMasks"])) == (2, trainer.bounds, 1)
    assert trainer.run() == 2
    assert "never overwrites" in capsys.readouterr().err


def test_a_network_that_learns_nothing_is_a_failure(trainer, tmp_path, base, capsys):
    trainer.bounds = [-8e9, -9e9]
    assert trainer.run("--start", "atlas", "--epochs", 1) == 1
    assert "no better than a constant" in capsys.readouterr().err
    np.testing.assert_equal(load_atlas(tmp_path / "new").vae, load_atlas(base).vae)


@pytest.mark.parametrize(
    ("data", "affine", "message"),
    [(cube() + cube(5), AFFINE, "not binary"), (cube(), shift([90, 0, 0]), "outside the head")],
)
def test_an_unusable_mask_is_named(trainer, tmp_path, capsys, data, affine, message):
    save_image(tmp_path / "masks/odd.nii.gz", data, affine)
    assert trainer.run() == 2
    error = capsys.readouterr().err
    assert "odd.nii.gz" in error
    assert message in error


def test_masks_in_their_own_space_follow_the_saved_registrations(study, base, tmp_path):
    study.add("sub-01_T1w", "sub-01_FLAIR").run()
    save_image(tmp_path / "manual/sub-01/anat/sub-01_space-FLAIR_label-L_mask.nii.gz", cube(), AFFINE)
    (mask,) = read_masks(tmp_path / "manual", study.output, load_trained(base))
    np.testing.assert_allclose(centre(whole(mask, NETWORK)), FIRST_VOXEL + np.array([9 - 2 + 3, 13, 11]), atol=0.01)


def test_each_mask_is_turned_ten_degrees_each_way_about_each_axis():
    offset, middle = np.array([30, -25, 20]), (np.array(GRID) - 1) / 2
    mask = TrainingMask(
        None, np.pad(np.ones((7, 7, 7), bool), 1), Grid((9, 9, 9), NETWORK.affine @ shift(middle + offset - 4))
    )
    assert {*ROTATIONS} == {tuple(angle * axis) for angle in (-10, 0, 10) for axis in np.eye(3, dtype=int)}
    for example, degrees in enumerate(ROTATIONS):
        batch = draw_batch([mask], np.array([example]), NETWORK, 170, np.random.default_rng(example))
        np.testing.assert_allclose(centre(batch), middle + apply_affine(turn(degrees), offset), atol=0.3)


def test_a_person_is_never_on_both_sides_of_the_split(tmp_path):
    masks = [
        TrainingMask(tmp_path / f"sub-{person}_ses-{visit}_mask.nii", None, None)
        for person in range(5)
        for visit in "abc"
    ]
    training, held_out = split(masks, 0.4, np.random.default_rng(0))
    assert (len(training), len(held_out)) == (9, 6)
    assert {mask.person for mask in training}.isdisjoint(mask.person for mask in held_out)
