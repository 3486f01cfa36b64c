import base64
import io
import json
import re

import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageColor

from bids_msseg.atlas.labels import MAIN_STRUCTURES, label_table
from bids_msseg.derivatives.folder import SURFACE
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.reports import slices
from bids_msseg.reports.anatomy import Anatomy, choose_anatomy
from bids_msseg.reports.group_maps import EFFECT_SLICES, paint_effects
from bids_msseg.reports.surface import paint_surface
from bids_msseg.workflow.group.level import run_group
from tests.reports.studies import write_cohort, write_phantom


def page(output):
    return (output / "group" / "report.html").read_text(encoding="utf-8")


def grey_range(address):
    picture = Image.open(io.BytesIO(base64.b64decode(address.split(",")[1])))
    return np.ptp(np.asarray(picture.convert("RGBA").convert("L"))[5:-5, 5:-5])


def test_stripes_stand_out_on_every_colour_of_the_scale():
    for colour in slices.scale_colours(slices.DIVERGING, np.linspace(0, 1, 101)):
        assert abs(ImageColor.getcolor(colour, "L") - ImageColor.getcolor(slices.stripe_colour(colour), "L")) > 60


@pytest.mark.parametrize("effect", [-1.0, 0.0, 0.2, 1.0])
@pytest.mark.parametrize(("p", "striped"), [(0.01, False), (0.5, True), (np.nan, True)])
def test_only_what_is_not_significant_is_striped(tmp_path, effect, p, striped):
    rows = pd.DataFrame({"structure": ["Thalamus"], "effect_size": effect, "p_fdr": p})
    painted = paint_effects(Anatomy(lambda *_: np.full((40, 40), 10), None), rows)["tiles"][0]["pictures"][0]
    (tmp_path / SURFACE).parent.mkdir()
    Image.fromarray(np.full((40, 40, 2), (24, 255), np.uint8)).save(tmp_path / SURFACE)
    values, unsure = {"ctx-precentral": effect, "ctx-insula": 1}, ["ctx-precentral"] * striped
    surface = paint_surface(tmp_path, values, slices.DIVERGING, unsure)["picture"]
    assert [grey_range(picture) > 60 for picture in (painted, surface)] == [striped] * 2


def test_the_templates_slices_cut_every_main_structure_with_the_right_on_the_left(atlas):
    anatomy = choose_anatomy([], pd.DataFrame(), None)
    pictures = [anatomy.labels(*place) for place in EFFECT_SLICES]
    assert {label_table()[number].structure for each in pictures for number in np.unique(each)} >= {*MAIN_STRUCTURES}
    assert np.nonzero(pictures[0] == 49)[1].mean() < pictures[0].shape[1] / 2 < np.nonzero(pictures[0] == 10)[1].mean()


@pytest.mark.parametrize("damaged", [False, True])
def test_without_an_atlas_the_scan_with_the_thinnest_slices_stands_in(tmp_path, no_atlas, damaged, caplog):
    bids, output, _ = write_cohort(tmp_path, {"control": 6, "MS": 6})
    for label, mm in (("10", 4), ("11", 1), ("12", 3)):
        write_phantom(scan := SavedScan(output, label, None), status="warn" if mm == 1 else "pass")
        record = scan.provenance()
        record["Inputs"]["T1w"]["VoxelSize"] = [1, mm, 1]
        scan.path("dseg.json").write_text(json.dumps(record))
    run_group(bids, output, atlas_dir=bids if damaged else None)
    assert page(output).count("the anatomy of sub-11") == 2
    assert ("drawn without the atlas" in caplog.text) == damaged


def test_without_an_atlas_or_images_the_report_says_why_it_has_no_slices(tmp_path, no_atlas):
    bids, output, _ = write_cohort(tmp_path, {"control": 6, "MS": 6})
    run_group(bids, output)
    assert "because there was no atlas" in page(output)


@pytest.mark.parametrize("sizes", [{"MS": 1}, {"control": 1, "MS": 1}])
def test_the_smallest_studies_are_described_in_plain_words(tmp_path, no_atlas, caplog, sizes):
    caplog.set_level("INFO")
    bids, output, _ = write_cohort(tmp_path, sizes, skull=False)
    write_phantom(SavedScan(output, "01", None), skull=False)
    run_group(bids, output)
    text = re.sub("<script.*?</script>|<style.*?</style>|<[^>]*>", " ", page(output), flags=re.DOTALL) + caplog.text
    assert "1 participant" in text
    assert re.findall(r"(?<![\d.-])1 (?:participant|scan|lesion|term|volume)s|n/a to|to n/a", text) == []
