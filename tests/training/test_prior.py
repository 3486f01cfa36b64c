import numpy as np
import pytest

from bids_msseg.atlas.store import load_atlas
from bids_msseg.cli.tools import main
from bids_msseg.derivatives.manual import Manual
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.segmentation.trained import load_trained
from bids_msseg.training.labelled import observe_lesions
from tests.training.toy_atlas import LABELS, LESION_PRIOR, save_image
from tests.workflow.fakes import AFFINE, SHAPE

LESION = np.s_[4:6, 6:8, 5:7]


@pytest.fixture
def train(study, base, tmp_path):
    def run(*options):
        return main(
            list(
                map(
                    str,
                    [
                        "train-prior",
                        study.dataset,
                        tmp_path / "manual",
                        tmp_path / "new",
                        "--atlas-dir",
                        base,
                        *options,
                    ],
                )
            )
        )

    return run


def label(folder, person, ending, data):
    return save_image(folder / f"manual/sub-{person}/anat/sub-{person}_{ending}.nii.gz", data, AFFINE)


def lesion():
    mask = np.zeros(SHAPE)
    mask[LESION] = 1
    return mask


def test_lesions_raise_the_prior_where_they_lie_in_the_undeformed_atlas(study, train, base, tmp_path):
    study.add("sub-01_T1w", "sub-02_T1w", "sub-poor_T1w")
    path = label(tmp_path, "01", "label-L_mask", lesion())
    label(tmp_path, "poor", "label-L_mask", 1 - lesion())

    assert train("--prior-scans", 1) == 1
    assert len(study.calls) == 2
    old, new = load_atlas(base), load_atlas(tmp_path / "new")
    centre = np.array([9 + 3, 13 - 2, 11])
    seen = observe_lesions(Manual.load(SavedScan(tmp_path / "new.work", "01", None), path), load_trained(base))
    np.testing.assert_allclose(seen.points[:, seen.outcomes == 1].mean(axis=1), centre, atol=1e-3)
    for level in (new.coarse, new.fine):
        assert level.lesion_prior.argmax() == np.linalg.norm(level.nodes - centre, axis=1).argmin()
        assert 0 < level.lesion_prior.min() < LESION_PRIOR < level.lesion_prior.max() / 5
    np.testing.assert_array_equal(new.fine.probabilities, old.fine.probabilities)
    (record,) = new.provenance["Training"]
    assert (new.provenance["Source"], [mask["Name"] for mask in record["LesionMasks"]]) == ("toy", [path.name])


def test_label_maps_teach_only_the_structures_that_they_draw_as_the_atlas_does(study, train, tmp_path, capsys):
    study.add("sub-01_T1w")
    labels = np.zeros(SHAPE)
    labels[:8], labels[10, 0, 0], labels[11, 0, 0] = 2, 3, 255
    label(tmp_path, "01", "dseg", labels)

    assert train("--prior-scans", 1) == 0
    assert "Left-Cerebral-Cortex is not re-estimated" in capsys.readouterr().err
    new = load_atlas(tmp_path / "new")
    for level in (new.coarse, new.fine):
        white, cortex, csf = (level.probabilities[:, LABELS.index(number)] for number in (2, 3, 24))
        inner = level.mobile.all(axis=1)
        assert white[inner & (level.nodes.max(axis=1) < 14)].min() > 0.65 > 0.5 > white[level.nodes[:, 0] > 26].mean()
        np.testing.assert_allclose(cortex, 2 * csf, rtol=1e-5)
        np.testing.assert_allclose(level.probabilities.sum(axis=1), 1, atol=1e-5)
        np.testing.assert_allclose(level.lesion_prior, LESION_PRIOR)


@pytest.mark.parametrize(
    ("person", "ending", "value", "message"),
    [("01", "dseg", 1024, "such as 1024"), ("02", "dseg", 2, "sub-02"), ("01", "other", 1, "no labels to learn")],
)
def test_unusable_labels_make_no_atlas(study, train, tmp_path, capsys, person, ending, value, message):
    study.add("sub-01_T1w")
    label(tmp_path, person, ending, value * lesion())
    assert train() == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
