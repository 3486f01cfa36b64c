import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec

from bids_msseg.images.grid import Grid
from bids_msseg.longitudinal.deformable import CELL_MM, Registration
from bids_msseg.longitudinal.distortion import USUAL_STRENGTH, Distortion, fit_distortion, volume_error
from bids_msseg.longitudinal.drift import scanner_drift
from bids_msseg.longitudinal.volume_changes import cell_centres, volume_ratios
from bids_msseg.registration.transforms import shift, turn
from tests.longitudinal.test_deformable import CENTRE, scan

LATTICE = Grid((45,) * 3, from_matvec(CELL_MM * np.eye(3), [-66] * 3))
NODES = apply_affine(LATTICE.affine, np.indices(LATTICE.shape).reshape(3, -1).T)
BRAIN = np.random.default_rng(0).uniform(-60, 60, (4000, 3))
LOW = shift(np.array([10.0, 0, -40])) @ turn((10, 0, 5))


def registered(to_scanner, strengths, atrophy=0.0):
    pattern = np.tensordot(strengths, Distortion(None, None, to_scanner).displacements(NODES), 1)
    return Registration((pattern - atrophy / 3 * NODES).T.reshape(3, *LATTICE.shape), LATTICE, 1.0)


def fit(places, registrations):
    return fit_distortion(registrations, [np.linalg.inv(each) for each in places], np.zeros((2, 3)), BRAIN)


def test_the_swelling_is_that_of_the_displacement():
    expected = [0.3, -0.2] @ Distortion(None, None, LOW).swellings(cell_centres(LATTICE)).reshape(2, -1)
    found = volume_ratios(registered(LOW, [0.3, -0.2])) - 1
    inner = np.s_[1:-1, 1:-1, 1:-1]
    np.testing.assert_allclose(found[inner], expected.reshape(LATTICE.shape)[inner], rtol=0.03, atol=2e-4)


@pytest.mark.parametrize("strengths", [(0.4, -0.2), (0, 0)])
def test_distortion_is_told_from_atrophy_when_the_head_lies_elsewhere(strengths):
    first, _ = fit([np.eye(4), LOW], [registered(np.eye(4), strengths), registered(LOW, strengths, atrophy=0.02)])
    assert first.strengths == pytest.approx(strengths, abs=0.02)
    assert first.errors.max() < 0.05


@pytest.mark.parametrize("places", [[LOW, LOW], [shift(np.array([0.0, z, 200])) for z in (0, 30)]])
def test_nothing_is_corrected_if_the_head_lay_alike_or_the_origin_is_no_isocentre(places):
    first, _ = fit(places, [registered(np.eye(4), (0.4, 0)), registered(LOW, (0.4, 0))])
    assert [*first.strengths, *first.errors] == pytest.approx([0, 0, USUAL_STRENGTH, USUAL_STRENGTH], abs=1e-3)


def test_the_error_grows_away_from_the_isocentre_and_with_the_heads_move():
    here = Distortion.unknown(np.zeros(3))
    centre, low = (np.array([[0.0, 0, z]]) for z in (0, -50))
    errors = [
        volume_error(here, other, at, np.ones(1))
        for other, at in ((here, centre), (here, low), (here._replace(to_scanner=LOW), low))
    ]
    assert errors[0] == 0 < errors[1] < errors[2] / 3


@pytest.mark.parametrize(("in_brain", "found"), [([0.01, 0, -0.005], [0.01, 0, -0.005]), ([0, 0, 0], [0, 0, 0])])
def test_a_shells_stretch_counts_only_if_the_brain_has_its_shape(in_brain, found):
    """Otherwise the scalp was pressed. An even loss of brain does not matter."""
    data, grid = scan(1, growth=-0.1)
    stretched = grid.moved(shift(CENTRE) @ np.diag([1.01, 1, 0.995, 1]) @ shift(-CENTRE))
    directions = np.random.default_rng(0).normal(size=(8000, 3))
    shell = CENTRE + 31 * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    drift = scanner_drift([scan(0), (data, stretched)], shell, np.array([[0.03] * 3, in_brain]))
    assert drift.stretch[1] - drift.stretch[0] == pytest.approx(found, abs=0.0015)
