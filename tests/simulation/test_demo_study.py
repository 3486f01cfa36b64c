"""The demo's people are what it says they are. `make figures ONLY=demo` runs the whole study."""

import numpy as np
import pytest
from scipy import ndimage

from bids_msseg.atlas.cache import atlas_folder
from bids_msseg.atlas.standard import load_standard
from bids_msseg.atlas.standard_cache import standard_file
from bids_msseg.derivatives.writing import write_json
from bids_msseg.errors import InputError
from bids_msseg.simulation.cohort import PEOPLE
from bids_msseg.simulation.ms_lesions import first_lesions, new_lesions
from bids_msseg.simulation.template_head import template_head
from bids_msseg.simulation.visits import simulate_visits
from bids_msseg.workflow import demo


@pytest.fixture(scope="module")
def head(atlas):
    return template_head(atlas, load_standard(standard_file(atlas_folder(None))).template)


@pytest.fixture
def nobody(head, monkeypatch):
    monkeypatch.setattr(demo, "PEOPLE", ())
    monkeypatch.setattr(demo, "template_head", lambda *_: head)


def test_atrophy_widens_the_ventricles_inside_a_fixed_skull(atlas, head, monkeypatch):
    monkeypatch.setattr("bids_msseg.simulation.visits.VOXEL_MM", 2.0)
    healthy, ill = (next(simulate_visits(atlas, head, PEOPLE[0]._replace(severity=each)))[1] for each in (0, 1))
    assert ill.intracranial_ml == pytest.approx(healthy.intracranial_ml, rel=0.005)
    assert 0.95 < ill.brain_ml / healthy.brain_ml < 0.98
    assert 0.78 < ill.thalamus_ml / healthy.thalamus_ml < 0.9
    assert 1.3 < ill.ventricles_ml / healthy.ventricles_ml < 2


def test_lesions_gather_at_the_ventricles_and_new_ones_lie_apart(atlas, head):
    random = np.random.default_rng(0)
    lesions = first_lesions(random, atlas, head, 12_000)
    numbers, count = ndimage.label(lesions)
    assert count >= 5 and lesions.sum() == pytest.approx(12_000, rel=0.1)
    touching = np.unique(numbers[ndimage.maximum_filter(head.parts.ventricles > 0.5, 5)])
    assert np.isin(numbers[lesions], touching).mean() > 0.5
    assert ndimage.label(lesions | new_lesions(random, head, lesions, 4))[1] == count + 4


def test_disability_follows_the_disease_only_loosely():
    edss, *disease = np.transpose([(each.edss, each.lesion_ml, each.severity) for each in PEOPLE if each.severity])
    assert all(0.3 < np.corrcoef(edss, measure)[0, 1] < 0.8 for measure in disease)


def test_a_finished_dataset_keeps_what_the_user_has_changed(nobody, tmp_path):
    demo.simulate_study(places := demo.Demo(tmp_path))
    (table := places.dataset / "participants.tsv").write_text("edited")
    demo.simulate_study(places)
    assert table.read_text() == "edited"


def test_an_earlier_demo_is_put_aside_and_another_dataset_is_refused(nobody, tmp_path):
    old, other = demo.Demo(tmp_path / "old"), demo.Demo(tmp_path / "other")
    write_json(old.dataset / "dataset_description.json", {"Name": "Simulated MS study (no real people)"})
    write_json(old.output / "kept.json", {})
    demo.simulate_study(old)
    assert (old.folder / "earlier/derivatives/kept.json").exists() and old.planted.exists() and not old.output.exists()

    write_json(other.dataset / "dataset_description.json", {"Name": "A real study"})
    with pytest.raises(InputError, match="holds another dataset"):
        demo.simulate_study(other)
