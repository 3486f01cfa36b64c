from types import SimpleNamespace

import numpy as np
import pytest

from bids_msseg.longitudinal.volumetry import Volumetry
from bids_msseg.saved_fit import ImageDifferences
from bids_msseg.workflow.participant.change_cautions import (
    image_differences,
    implausible_caution,
    is_implausible,
    protocol_changes,
)


@pytest.mark.parametrize(
    ("structure", "percent", "error", "years", "expected"),
    [
        ("Left-Thalamus", -10, 0.7, 1, True),
        ("Hippocampus", 8, 1, None, True),
        ("Whole-Brain", 4, 0.3, 10, True),
        ("Left-Thalamus", -10, 0.7, 5, False),
        ("Left-Thalamus", -10, 4, 1, True),
        ("Left-Thalamus", -10, 6, 1, False),
        ("Left-Thalamus", -10, np.nan, 1, False),
        ("Lateral-Ventricle", 30, 1, 1, False),
    ],
)
def test_what_tissue_cannot_do_in_the_time_is_implausible(structure, percent, error, years, expected):
    assert is_implausible(structure, percent, error, years) == expected


def test_the_caution_names_each_structure_once():
    pair = {"from_session": "ses-1", "to_session": "ses-2", "implausible": True}
    rows = [pair | {"structure": name, "change_percent": -10} for name in ("Thalamus", "Left-Thalamus")]
    (caution,) = implausible_caution(SimpleNamespace(label="ses-1"), SimpleNamespace(label="ses-2"), rows)
    assert "implausible for brain tissue: left thalamus -10.0%. " in caution


@pytest.mark.parametrize(
    ("measures", "said"),
    [
        ((2.9, 1.0, 1.2, 0.8), []),
        ((3.2, 3.2, 1, 1), ["the later FLAIR is sharper, by 3.2 mm of blur"]),
        (
            (0, 0, 2, 0.5),
            [
                "the later FLAIR has 2 times the noise",
                "the later FLAIR has 0.5 times the contrast of grey to white matter",
            ],
        ),
    ],
)
def test_images_that_differ_much_are_described(measures, said):
    differences = ImageDifferences(["first", "other"], ["FLAIR"] * 2, *np.array([measures, [9] * 4]).T)
    later = SimpleNamespace(scan=SimpleNamespace(has=bool), fit=SimpleNamespace(differences=differences))
    assert image_differences(SimpleNamespace(scan=SimpleNamespace(name="first")), later) == said


def test_a_change_of_protocol_is_said_in_plain_words():
    def session(tesla, corrected, mm):
        scanner = {"MagneticFieldStrength": tesla, "DistortionCorrection": corrected}
        return SimpleNamespace(record={"Inputs": {"T1w": {"Scanner": scanner, "VoxelSize": [mm, 1.0, 1.0]}}})

    assert protocol_changes(session(1.5, "on", 1.0), session(3, "off", 3.3)) == [
        "the T1w's field strength changed from 1.5 T to 3 T",
        "the T1w's distortion correction changed from on to off",
        "the T1w's voxel size changed from 1 \u00d7 1 \u00d7 1 mm to 1 \u00d7 1 \u00d7 3.3 mm",
    ]


def test_a_new_session_goes_on_from_the_volumes_that_were_reported():
    measured = {"a": {"x": 100, "CSF": 7}, "b": {"x": 98, "CSF": 8}, "c": {"x": 95, "CSF": 9}}
    volumetry = Volumetry(measured, dict.fromkeys(measured), {"x": None})
    held = volumetry.held_to({"a": {"x": 200, "CSF": 7}, "b": {"x": 196, "CSF": 8}}, "c").volumes
    assert (held["a"]["x"], held["b"]["x"], held["c"]) == (200, 196, pytest.approx({"x": 190, "CSF": 9}))
