import dataclasses
import json
import stat
import subprocess

import numpy as np
import pytest

from bids_msseg import InputError
from bids_msseg.atlas.cache import ATLAS_VARIABLE, atlas_folder, prepare_atlas
from bids_msseg.atlas.classes import class_priors, group_labels
from bids_msseg.atlas.labels import label_table
from bids_msseg.atlas.store import AtlasLevel, atlas_identity, load_atlas, save_atlas
from tests.model.toy_mesh import volumes


@pytest.fixture
def small(atlas):
    level = AtlasLevel(*(array[:50] for array in atlas.coarse))
    return dataclasses.replace(atlas, coarse=level, fine=level, vae={"amu/bias": np.ones(16, "f4")})


@pytest.fixture
def folder(small, tmp_path):
    save_atlas(small, tmp_path / "atlas")
    return tmp_path / "atlas"


def test_the_published_meshes_fill_their_box_without_folds(atlas):
    for level, count in ((atlas.coarse, 166_619), (atlas.fine, 338_993)):
        sizes = volumes(level.nodes.astype(float), level.tetrahedra)
        assert (len(sizes), sizes.min() > 0) == (count, True)
        assert sizes.sum() == pytest.approx(180 * 216 * 180)


def test_left_structures_are_on_the_left(atlas):
    for column, label in enumerate(atlas.labels):
        side = label_table()[label].side
        if side != "n/a":
            assert (atlas.fine.nodes[:, 0] @ atlas.fine.probabilities[:, column] < 0) == (side == "left")


@pytest.mark.parametrize("lesions", [False, True])
@pytest.mark.parametrize("contrasts", [["T1w"], ["T1w", "FLAIR"]])
def test_class_priors_sum_to_one(atlas, contrasts, lesions):
    classes = group_labels(atlas, contrasts, lesion_class=lesions, hypointensities=not lesions, brain_only=False)
    assert ("pallidum" in classes.names) == ("FLAIR" in contrasts)
    assert len(classes.labels) == (42 if lesions else 44)
    for level in (atlas.coarse, atlas.fine):
        np.testing.assert_allclose(class_priors(atlas, level, classes).sum(axis=1), 1, atol=1e-5)


def test_an_atlas_comes_back_whole_and_readable_by_anyone(small, folder):
    loaded = load_atlas(folder)
    np.testing.assert_equal(dataclasses.asdict(loaded), dataclasses.asdict(small))
    assert all(path.stat().st_mode & stat.S_IROTH for path in (folder, *folder.iterdir()))


def test_the_identity_follows_the_contents(small, folder, tmp_path):
    save_atlas(small, tmp_path / "same")
    save_atlas(dataclasses.replace(small, vae={"amu/bias": np.zeros(16, "f4")}), tmp_path / "other")
    assert atlas_identity(tmp_path / "same") == atlas_identity(folder) != atlas_identity(tmp_path / "other")


def test_nothing_is_overwritten(small, folder):
    with pytest.raises(InputError, match="not empty"):
        save_atlas(small, folder)


def test_damage_is_named(folder):
    (folder / "fine.npz").write_bytes((folder / "fine.npz").read_bytes()[:-10])
    with pytest.raises(InputError, match=r"fine\.npz is damaged"):
        load_atlas(folder)


def test_a_newer_format_is_refused(folder):
    index = json.loads((folder / "atlas.json").read_text())
    (folder / "atlas.json").write_text(json.dumps(index | {"FormatVersion": 3}))
    with pytest.raises(InputError, match="atlas format 3"):
        load_atlas(folder)


def test_the_option_outranks_the_environment(folder, tmp_path, monkeypatch):
    monkeypatch.setenv(ATLAS_VARIABLE, str(tmp_path / "nowhere"))
    assert atlas_folder(folder) == folder
    with pytest.raises(InputError, match="nowhere is not an atlas folder"):
        atlas_folder(None)


def test_a_wheel_with_another_hash_is_not_opened(tmp_path):
    (tmp_path / "other.whl").write_bytes(b"something else")
    with pytest.raises(InputError, match="SHA-256"):
        prepare_atlas(tmp_path / "atlas", tmp_path / "other.whl")
    assert not (tmp_path / "atlas").exists()


def test_an_offline_machine_is_told_how_to_get_an_atlas(tmp_path, monkeypatch):
    monkeypatch.setattr(
        subprocess, "run", lambda command, **_: subprocess.CompletedProcess(command, 1, "", "no network")
    )
    with pytest.raises(InputError, match=r"no network.*bids-msseg-tools atlas FOLDER.*--atlas-dir"):
        prepare_atlas(tmp_path / "atlas")


def test_a_proxy_is_named_as_the_cause(tmp_path, monkeypatch):
    said = "WARNING: Retrying after connection broken by 'ProxyError(407)'\nERROR: No matching distribution found"
    monkeypatch.setattr(subprocess, "run", lambda command, **_: subprocess.CompletedProcess(command, 1, "", said))
    with pytest.raises(InputError, match=r"ProxyError\(407\).*HTTPS_PROXY"):
        prepare_atlas(tmp_path / "atlas")
