"""A damaged atlas ends the run before any scan, and an atlas folder carries its notices."""

import shutil

import pytest

from bids_msseg.atlas import store
from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.labels import packaged_file
from bids_msseg.atlas.standard_cache import standard_file
from bids_msseg.cli import app, tools
from tests.workflow.fakes import make_dataset

NETWORKS = ("lesion_network.npz", "change_network.npz")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the atlas. The packaged weights are copies too, in the folder above."""
    copy = shutil.copytree(atlas_folder(None), tmp_path / "atlas")
    shutil.copyfile(standard_file(atlas_folder(None)), copy / "standard.npz")
    for name in (*NETWORKS, store.NOTICES):
        shutil.copyfile(packaged_file(name), tmp_path / name)
    monkeypatch.setattr(store, "packaged_file", tmp_path.joinpath)
    monkeypatch.setattr("bids_msseg.workflow.resources.set_up_process", lambda _: None)
    return copy


@pytest.mark.parametrize("name", ["atlas.json", "fine.npz", "shape.npz", "standard.npz", "../lesion_network.npz"])
def test_a_damaged_part_is_exit_2_and_fails_no_scan(tmp_path, folder, capsys, name):
    (path := folder / name).write_bytes(path.read_bytes()[:-20])
    dataset, output = make_dataset(tmp_path / "bids", "sub-01_T1w"), tmp_path / "out"
    assert app.main([str(dataset), str(output), "participant", "--atlas-dir", str(folder)]) == 2
    assert path.name in capsys.readouterr().err
    assert not (output / "sub-01").exists()


def test_the_packaged_weights_enter_the_provenance_but_not_the_atlass_identity(tmp_path, folder):
    identity, before = store.atlas_identity(folder), store.network_digests(folder)
    shutil.copyfile(tmp_path / NETWORKS[1], tmp_path / NETWORKS[0])
    after = store.network_digests(folder)
    assert [after[name] == before[name] for name in ("lesion_network", "change_network")] == [False, True]
    assert store.atlas_identity(folder) == identity


def test_a_new_folder_has_the_notices_and_the_tool_adds_them_to_an_old_one(tmp_path, folder):
    (folder / store.NOTICES).unlink(missing_ok=True)
    store.save_atlas(store.load_atlas(folder), tmp_path / "new")
    assert tools.main(["atlas", str(folder)]) == 0
    for own in (tmp_path / "new", folder):
        text = " ".join((own / store.NOTICES).read_text(encoding="utf-8").split())
        assert "Copyright (C) 1993\u20132004 Louis Collins" in text
        assert "obtained under license from The General Hospital Corporation" in text
