import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine, from_matvec
from nitransforms.nonlinear import DenseFieldTransform

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.parcels import SPACE
from bids_msseg.cli.app import main
from bids_msseg.errors import InputError
from bids_msseg.images.grid import Grid
from bids_msseg.registration.transforms import turn
from bids_msseg.simulation.damage import defaced
from bids_msseg.workflow.participant import mapping
from tests.workflow.fakes import make_dataset, read_json

AFFINE = from_matvec(2 * np.eye(3), [-60, -80, -10])


def write_regions(path, affine=AFFINE, scale=1):
    """A slab of the left hemisphere, and one of the right."""
    labels = np.zeros((60, 60, 30), "f4")
    labels[10:30, 5:, 5:25], labels[30:50, 5:, 5:25] = 1, 7
    nib.Nifti1Image(labels * scale, affine).to_filename(path)
    return path


@pytest.fixture
def run(tmp_path, simulated, segmented, monkeypatch):
    dataset, fits = make_dataset(tmp_path / "bids", "sub-01_T1w"), []
    for contrast, image in simulated.images.items():
        image.to_filename(dataset / f"sub-01/anat/sub-01_{contrast}.nii.gz")
    monkeypatch.setattr("bids_msseg.workflow.participant.fit_inputs._fit_alone", lambda *_: fits.append(1) or segmented)
    return lambda *options: (main([str(dataset), str(tmp_path / "out"), "participant", *options]), len(fits))


def test_a_defaced_frontal_lobe_is_marked_in_the_tables_and_shown_in_the_report(tmp_path, simulated, hasty):
    dataset, image = make_dataset(tmp_path / "bids", "sub-01_run-1_T1w", "sub-01_run-2_T1w"), simulated.images["T1w"]
    brain = np.isin(simulated.labels.dataobj, (2, 3, 41, 42))
    data = defaced(image.get_fdata(dtype="f4"), Grid(image.shape, image.affine), brain, share=0.04)
    nib.Nifti1Image(data, image.affine).to_filename(dataset / "sub-01/anat/sub-01_run-2_T1w.nii.gz")
    (dataset / ".bidsignore").write_text("*run-1*")
    assert main([str(dataset), str(tmp_path / "out"), "participant", "--no-lesions"]) == 0
    tables = [pd.read_table(path, dtype=str) for path in (tmp_path / "out").glob("sub-01/anat/*volumes.tsv")]
    marked = set(pd.concat(tables).query("reliable == 'false'")["name"])
    assert marked >= {"Left-Frontal-Lobe", "ctx-rh-medialorbitofrontal", "Left-Cerebral-Cortex"}
    assert marked.isdisjoint({"Left-Occipital-Lobe", "Left-Thalamus"})
    page = (tmp_path / "out/sub-01.html").read_text(encoding="utf-8")
    assert all(words in page for words in ("that no image shows", "left frontal lobe", "Ruled out by .bidsignore"))


def test_parcels_regions_and_standard_space_need_no_new_fit(run, tmp_path):
    anat = tmp_path / "out/sub-01/anat"
    image, table = (
        (lambda name: nib.load(anat / f"sub-01_{name}.nii.gz")),
        lambda name: pd.read_table(anat / f"sub-01_{name}.tsv"),
    )
    assert run() == (0, 1)
    labels, parcels, volumes = image("dseg").get_fdata(), image("seg-DK_dseg").get_fdata(), table("seg-DK_volumes")
    assert np.array_equal(parcels // 1000, np.select([labels == 3, labels == 42], [1, 2]))
    cortex = table("volumes").query("index in (3, 42)")["volume_mm3"].sum()
    assert volumes.groupby(volumes["index"].isna())["volume_mm3"].agg(["sum", "count"]).to_numpy() == pytest.approx(
        np.array([[cortex, 68], [cortex, 12]])
    )
    frontal, occipital = (np.argwhere(parcels == label)[:, 1].mean() for label in (1028, 1011))
    assert frontal > occipital + 25

    (tmp_path / "sides.tsv").write_text("Our regions\r\nIndex;Name\r\n1;=left\r\n7;right\r\n", encoding="utf-16")
    (anat / "sub-01_seg-mine_dseg.nii.gz").write_text("the user's own")
    assert run("--output-spaces", SPACE, "--regions", f"sides={write_regions(tmp_path / 'sides.nii.gz')}") == (0, 1)
    sides = table("seg-sides_volumes")
    assert sides["name"].tolist() == ["'=left", "right"]
    assert table("seg-sides_dseg").equals(sides[["index", "name"]])
    assert sides["lesion_volume_mm3"].tolist() == [
        27 * ((labels == 99) & (image("seg-sides_dseg").get_fdata() == n)).sum() for n in (1, 7)
    ]
    assert (labels[image("seg-sides_dseg").get_fdata() == 1] == 41).mean() < 0.02

    mask = image(f"space-{SPACE}_label-L_mask")
    there, back = (
        DenseFieldTransform.from_filename(anat / f"sub-01_from-{pair}_mode-image_xfm.nii.gz", fmt="itk")
        for pair in (f"T1w_to-{SPACE}", f"{SPACE}_to-T1w")
    )
    points = apply_affine(mask.affine, np.argwhere(mask.get_fdata()))[::20]
    voxels = np.rint(apply_affine(np.linalg.inv(image("dseg").affine), there.map(points))).astype(int)
    assert (labels[tuple(voxels.T)] == 99).mean() > 0.9
    assert np.median(np.linalg.norm(back.map(there.map(points)) - points, axis=1)) < 0.5

    assert run() == (0, 1)
    assert sorted(path.name for path in anat.glob("*_s[ep]*_dseg.nii.gz")) == [
        f"sub-01_seg-{name}_dseg.nii.gz" for name in ("DK", "mine")
    ]


def test_without_a_template_a_scan_is_segmented_and_told_what_it_lacks(run, tmp_path, monkeypatch, capsys):
    def offline(_):
        raise InputError("There is no network.")

    monkeypatch.setattr("bids_msseg.atlas.standard_cache.standard_file", offline)
    assert run("--output-spaces", SPACE) == (2, 0)
    assert run() == (0, 1)
    assert "The cortical parcels are left out. There is no network." in capsys.readouterr().err
    assert read_json(tmp_path / "out", "sub-01", "dseg.json")["Mapped"]["Parcels"] == []


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.nii", {"affine": from_matvec(2 * np.eye(3))}, "outside the template's brain"),
        ("a.nii", {"affine": turn((8, 0, 0)) @ AFFINE}, "tilted"),
        ("tpl-MNI152NLin6Asym_dseg.nii", {}, "its name says tpl-MNI152NLin6Asym"),
        ("a.nii", {"scale": 0.1}, "not a label image"),
    ],
)
def test_regions_that_cannot_be_used_are_refused_before_any_work(tmp_path, name, options, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        mapping.prepare_mapping(atlas_folder(None), False, {"mine": write_regions(tmp_path / name, **options)})


@pytest.mark.parametrize(
    ("options", "said"),
    [("--output-spaces fsaverage", SPACE), ("--regions DK=a.nii", "NAME=FILE"), ("--regions a.nii", "NAME=FILE")],
)
def test_a_wrong_space_or_name_is_explained(capsys, options, said):
    assert main(["in", "out", "participant", *options.split()]) == 2
    assert said in capsys.readouterr().err
