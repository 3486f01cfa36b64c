import re

import pytest

from bids_msseg.segmentation.verdict import judge


@pytest.fixture
def verdict(segmented):
    return lambda **changed: judge(segmented.quality.measures | changed, ["T1w", "FLAIR"], [])


@pytest.mark.parametrize(
    ("measure", "value", "status", "said"),
    [
        ("Coverage", 0.4, "fail", "only 40% of the brain, and 60% is needed"),
        ("CoverageFLAIR", 0.4, "warn", "The FLAIR shows only part of the brain (40%)"),
        ("SessionAgreement", 0.5, "warn", "is 0.5, and should be at least 0.55."),
        ("SessionAgreement", 0.1, "fail", "resembles none of the other sessions"),
        ("GhostingFLAIR", 0.06, "warn", "They have 6% of the brain's brightness, and over 3%"),
        ("MirrorGainFLAIR", 1.3, "fail", "they match 1.3 times as well"),
        ("SaturatedFLAIR", 0.1, "warn", "In the FLAIR, 10% of the brain is clipped"),
        ("SliceThicknessMm", 8, "warn", "The slices are 8 mm thick. Above 7.5 mm, volumes are biased."),
        ("ContradictedBrainStem", 0.6, "warn", "60% of the brainstem"),
        ("BrainVolumeMl", 9000, "fail", "is 9000 ml. Beyond 1900 ml"),
        ("MeshDistortion", float("nan"), "fail", "the mesh distortion"),
    ],
)
def test_a_bad_measure_is_explained_in_the_verdict(verdict, measure, value, status, said):
    quality = verdict(**{measure: value})
    assert quality.status == status
    assert [said in reason for reason in quality.reasons] == [True]


@pytest.mark.parametrize("value", [0.0, 1.1, 5000.0, float("inf")])
def test_no_reason_names_a_measure_by_its_key(verdict, segmented, value):
    reasons = [reason for name in segmented.quality.measures for reason in verdict(**{name: value}).reasons]
    assert len(reasons) > 5
    assert [reason for reason in reasons if re.search(r"[a-z][A-Z]|[{}]|e\+", reason)] == []


def test_a_measure_just_past_its_limit_does_not_read_as_the_limit(verdict):
    (reason,) = verdict(AtlasFit=0.19996).reasons
    assert "is 0.19996, and should be at least 0.2." in reason


def test_clinical_slices_warn_only_where_csf_and_lesions_are_both_bright(verdict, segmented):
    measures = {name.replace("FLAIR", "T2w"): value for name, value in segmented.quality.measures.items()}
    measures |= {"GrayT2w": 1.3, "FluidT2w": 3.0}
    assert verdict(SliceThicknessMm=6).status == judge(measures, ["T2w"], []).status == "pass"
    (reason,) = judge(measures | {"SliceThicknessMm": 6}, ["T2w"], []).reasons
    assert "pass for CSF" in reason


def test_ghosts_are_still_named_when_they_take_an_images_contrast(verdict):
    first, second = verdict(GrayFLAIR=0.9, GhostingFLAIR=0.05).reasons
    assert "looks like a T1w" in first
    assert "motion" in second


def test_one_stripped_contrast_makes_intracranial_volume_unreliable(verdict):
    quality = verdict(ScalpFLAIR=0.0)
    assert quality.skull_stripped == {"T1w": False, "FLAIR": True}
    assert (quality.status, quality.intracranial_volume_reliable) == ("pass", False)


def test_a_fit_that_is_not_finite_gets_one_reason(verdict, segmented):
    quality = verdict(**dict.fromkeys(segmented.quality.measures, float("nan")))
    assert quality.status == "fail"
    assert ["not finite" in reason for reason in quality.reasons] == [True]


@pytest.mark.parametrize(
    ("changed", "status", "said"),
    [
        ({"GrayT1w": 1.25, "FluidT1w": 0.2}, "fail", "The T1w looks like a FLAIR"),
        ({"GrayFLAIR": 0.8, "FluidFLAIR": 0.3, "Asymmetry": 0.2}, "fail", "The FLAIR looks like a T1w"),
        ({"GrayFLAIR": 1.4, "FluidFLAIR": 2.6}, "fail", "The FLAIR looks like a T2w"),
        ({"LikenessT1wFLAIR": 1.0}, "fail", "are the same image"),
        ({"GrayT1w": 1.04, "FluidT1w": 0.6}, "warn", "The T1w looks like"),
    ],
)
def test_an_image_that_contradicts_its_name_is_called_what_it_looks_like(verdict, changed, status, said):
    quality = verdict(**changed)
    assert (quality.status, [said in reason for reason in quality.reasons]) == (status, [True])
