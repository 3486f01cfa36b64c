"""Programs written against a release keep working, and what it stored opens whole."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from bids_msseg.atlas.store import (
    LESION_NETWORK,
    atlas_identity,
    ensemble_weights,
    load_atlas,
    network_extras,
    save_atlas,
)
from bids_msseg.cli import app
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.lesions.uncalibrated import change_odds_uncalibrated, refine_uncalibrated
from bids_msseg.segmentation.trained import load_trained
from tests.lesions.boxes import distance_from, white_matter
from tests.releases.pin import IN_SPACE, PARTICIPANT, PEOPLE, SURFACE, analyse, on_lattice, regions_option
from tests.releases.surface import command_lines, output_lines, python_lines

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/stored.tar.xz"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
# What was measured, and not estimated by a method that a later release may correct.
MEASURED = ("volumes", "evaluation", "evaluation_structures", "calibration")


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    monkeypatch.setattr("bids_msseg.workflow.resources.set_up_process", lambda _: None)
    return unpacked(release, tmp_path)


def unpacked(release, folder):
    with tarfile.open(release / "stored.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder


def lines(path):
    return set(path.read_text().splitlines())


def participants_files(output):
    return {path: path.read_bytes() for path in output.glob("sub-*/**/*") if path.is_file()}


def test_every_release_is_pinned():
    assert [release.name for release in RELEASES] == ["0.1.0", "0.2.0"]


@each_release
def test_every_flag_and_python_name_remains(release):
    assert lines(release / "interface.txt") - command_lines() - python_lines() == set()


@each_release
def test_stored_derivatives_open_whole_and_stay_unchanged(stored):
    study, output = stored / "study", stored / "output"
    before = participants_files(output)
    (output / "group").rename(stored / "released")
    assert app.main([str(study), str(output), "participant", "--reports-only"]) == 0
    assert analyse(study, output) == [0, 0, 0]

    assert participants_files(output).items() >= before.items()
    assert lines(stored / "outputs.txt") - output_lines(output) == set()
    for label, *_ in PEOPLE:
        page = (output / f"sub-{label}.html").read_text()
        assert "is damaged" not in page
        followed = (output / f"sub-{label}/sub-{label}_changes.tsv").exists()
        assert ("Whole-Brain" in page or "Whole brain" in page) == followed
        assert ("Frontal lobe" in page) == any(output.glob(f"sub-{label}/*/anat/*_seg-DK_volumes.tsv"))
    assert "damaged" not in (output / "group/volumes.tsv").read_text()
    assert "is damaged" not in (output / "group/report.html").read_text()
    for name in MEASURED:
        old, new = (pd.read_csv(folder / f"{name}.tsv", sep="\t") for folder in (stored / "released", output / "group"))
        assert len(old)
        pd.testing.assert_frame_equal(new[old.columns], old, rtol=1e-6)


@each_release
def test_a_releases_result_can_be_corrected_and_comes_back_without_the_correction(stored):
    study, output = stored / "study", stored / "output"
    scan, before = SavedScan(output, "04", "1"), participants_files(output)
    lesions, labels = scan.lesions(), np.asarray(scan.image("dseg.nii.gz").dataobj)
    row = "\t".join(str(lesions[0][f"{axis}_mm"]) for axis in "xyz")
    (table := output / "corrections/decisions.tsv").parent.mkdir()
    table.write_text(f"participant_id\tsession_id\taction\tx_mm\ty_mm\tz_mm\nsub-04\tses-1\treject\t{row}\n")
    assert analyse(study, output) == [0, 0, 0]
    assert [each["volume_mm3"] for each in scan.lesions()] == [each["volume_mm3"] for each in lesions[1:]]
    assert "damaged" not in (output / "group/volumes.tsv").read_text()
    assert "1 lesion was rejected" in (output / "sub-04.html").read_text()

    table.unlink()
    assert analyse(study, output) == [0, 0, 0]
    np.testing.assert_array_equal(scan.image("dseg.nii.gz").dataobj, labels)
    tables = {path: content for path, content in before.items() if path.suffix == ".tsv" and path.parent == scan.folder}
    assert participants_files(output).items() >= tables.items()


@each_release
def test_a_stored_atlas_folder_opens_under_its_identity(stored):
    folder = stored / "atlas"
    atlas = load_atlas(folder)
    assert atlas_identity(folder) == (stored / "atlas_identity.txt").read_text()
    for part, arrays in (("coarse", atlas.coarse._asdict()), ("fine", atlas.fine._asdict()), ("shape", atlas.vae)):
        with np.load(folder / f"{part}.npz") as saved:
            for name in saved.files:
                np.testing.assert_array_equal(atlas.vae_affine if name == "affine" else arrays[name], saved[name])
    for path in folder.glob("*_network.npz"):
        with np.load(path) as saved:
            for number, weights in enumerate(ensemble_weights(atlas, path.name)):
                np.testing.assert_equal(weights, {name: saved[name][number] for name in saved.files})
        ensemble, scan = ensemble_weights(atlas, path.name), white_matter()
        if path.name == LESION_NETWORK:
            assert np.isfinite(refine_uncalibrated(ensemble, scan)).all()
        else:
            assert np.isfinite(change_odds_uncalibrated(ensemble, scan, 0.9 * scan.images)).all()
    assert load_trained(folder).cranium.any()


@pytest.mark.parametrize("release", RELEASES[1:2])
@pytest.mark.parametrize(("kept", "released_sum"), [((1, 1, 0), 6216.197), ((1, 0, 0), 2443.074)])
def test_a_lesion_network_of_release_0_2_gives_the_answer_of_that_release(stored, kept, released_sum):
    atlas, scan = load_atlas(stored / "atlas"), white_matter()
    distance = distance_from([6, 18, 16], scan.sampled.shape)
    images = scan.images + np.clip(4 - distance, 0, 1)[..., None].astype("f4") * np.float32([-0.2, 0.25, 0])
    scan = scan._replace(images=images * np.float32(kept), sampled=np.float32(distance < 2.1))
    assert not network_extras(atlas, LESION_NETWORK)
    assert refine_uncalibrated(ensemble_weights(atlas, LESION_NETWORK), scan).sum() == pytest.approx(
        released_sum, rel=1e-4
    )


@pytest.mark.slow
def test_a_new_run_writes_every_released_file_column_and_key(tmp_path, rough):
    folders = [unpacked(release, tmp_path / release.name) for release in RELEASES]
    study, output = folders[-1] / "study", tmp_path / "new"
    assert app.main([str(study), str(output), *PARTICIPANT, *IN_SPACE, *regions_option(study)]) == 0
    for stored in folders:
        released = {line for line in lines(stored / "outputs.txt") if not line.startswith(("group/", "sub-"))}
        released |= {line for line in lines(stored / "outputs.txt") if line.startswith("sub-04")}
        if (in_space := stored / "outputs_in_space.txt").exists():
            released |= {SURFACE, *lines(in_space)}
        assert released - output_lines(output) == set(), stored.name

        # A study may hold results of several releases.
        mixed = shutil.copytree(output, stored / "mixed")
        for label, *_ in PEOPLE[:-1]:
            shutil.copytree(stored / f"output/sub-{label}", mixed / f"sub-{label}")
        assert analyse(stored / "study", mixed) == [0, 0, 0], stored.name


@each_release
@pytest.mark.slow
def test_a_visit_can_be_added_to_a_releases_frozen_sessions(stored, atlas, rough):
    study, output = stored / "study", stored / "output"
    save_atlas(on_lattice(atlas), stored / "lattice")
    (anat := study / "sub-04/ses-3/anat").mkdir(parents=True)
    for path in study.glob("sub-04/ses-2/anat/*"):
        shutil.copy(path, anat / path.name.replace("ses-2", "ses-3"))
    with (study / "sub-04/sub-04_sessions.tsv").open("a") as table:
        table.write("ses-3\t730\n")
    before = {
        path: content for path, content in participants_files(output).items() if path.name != "sub-04_changes.json"
    }
    options = ["--freeze", "--participant-label", "04", "--atlas-dir", str(stored / "lattice")]
    options += ["--lesion-threshold", str(SavedScan(output, "04", "1").provenance()["Settings"]["lesion_threshold"])]
    assert app.main([str(study), str(output), *PARTICIPANT, *options]) == 0

    assert all(
        path.read_bytes().startswith(content) for path, content in before.items() if path.parent.name != "figures"
    )
    lesions = pd.read_table(output / "sub-04/sub-04_desc-lesions_changes.tsv")
    earlier, later = (lesions[lesions["to_session"] == session] for session in ("ses-2", "ses-3"))
    assert later["from_volume_mm3"].sum() == pytest.approx(earlier["to_volume_mm3"].sum(), abs=1)
    if "lesion_id" in lesions:
        assert (
            later.nlargest(1, "from_volume_mm3")["lesion_id"].item()
            == earlier.nlargest(1, "to_volume_mm3")["lesion_id"].item()
        )
    assert analyse(study, output) == [0, 0, 0]
