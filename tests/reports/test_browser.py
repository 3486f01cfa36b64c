"""The pages in a real browser: the controls work, and nothing is fetched."""

import io
import re

import numpy as np
import pytest
from PIL import Image

from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.reports.participant import write_participant_report
from bids_msseg.workflow.group.level import run_group
from tests.reports.studies import (
    crowded_labels,
    read_result,
    write_cohort,
    write_failure,
    write_parcels,
    write_person,
    write_phantom,
    write_rows,
)


@pytest.fixture
def page(browser):
    context, requests, errors = browser.new_context(), [], []
    tab = context.new_page()
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error))
    tab.on("console", lambda message: errors.append(message.text))
    yield tab
    context.close()
    assert not errors
    assert all(url.startswith("data:") or (url.startswith("file:") and url.endswith(".html")) for url in requests)


def pixels(element):
    return np.asarray(Image.open(io.BytesIO(element.screenshot())).convert("RGB")).astype(int)


def outline_columns(element):
    """Where across a picture, from 0 to 1, the orange lesion outline is."""
    picture = pixels(element)
    return np.nonzero(picture[..., 0] - picture[..., 2] > 150)[1] / picture.shape[1]


def test_the_viewer_steps_toggles_and_jumps_to_lesions(page, tmp_path):
    write_phantom(SavedScan(tmp_path, "01", None), "LPI")
    page.goto(write_participant_report(tmp_path, "01").as_uri())
    viewer = page.locator('[data-subject="lesions"]')
    axial = viewer.locator("figure").first
    picture = axial.locator(".slice")
    # It opens on the largest lesion, which is on the patient's right.
    assert outline_columns(picture).mean() < 0.4
    assert axial.locator(".side.left").inner_text() == "R"
    viewer.get_by_role("button", name="Show").nth(1).click()
    assert outline_columns(picture).mean() > 0.55
    assert "left" in viewer.locator("output").last.inner_text()
    viewer.get_by_label("Lesion outlines").uncheck()
    assert not outline_columns(picture).size
    viewer.get_by_label("Structures").check()
    assert np.ptp(pixels(picture), axis=2).max() > 30
    viewer.get_by_label("T1w").check()
    assert axial.locator("use:not(.off)").first.get_attribute("data-layer") == "T1w"
    axial.get_by_role("slider").press("Home")
    assert axial.locator("output").inner_text().startswith("1 of")
    assert axial.locator("svg").evaluate("svg => svg.viewBox.baseVal.y") == 0


def test_the_quality_table_sorts_filters_and_links(page, tmp_path):
    bids, output, _ = write_cohort(tmp_path, {"control": 12, "MS": 12})
    write_failure(SavedScan(output, "05", None), "The file is cut off.")
    write_person(SavedScan(output, "20", None), np.random.default_rng(0), thalamus=0.4, lesion_ml=100)
    write_participant_report(output, "05")
    run_group(bids, output)
    page.goto((output / "group" / "report.html").as_uri())
    names = page.locator("#quality tbody tr:visible td:first-child")
    for _ in range(2):
        page.locator("#quality").get_by_role("button", name="Lesions (ml)").click()
    assert (names.first.inner_text(), names.last.inner_text()) == ("sub-20", "sub-05")
    page.get_by_label("Only warnings").check()
    assert names.all_inner_texts() == ["sub-20", "sub-05"]
    assert "Outlier: thalamus" in page.locator("#quality").inner_text()
    page.locator("#quality").get_by_role("link", name="sub-05").click()
    assert "The file is cut off." in page.locator(".verdict").inner_text()


def test_the_group_page_paints_effects_and_maps_lesions(page, tmp_path, atlas):
    bids, output, _ = write_cohort(tmp_path, {"control": 12, "MS": 12})
    write_phantom(SavedScan(output, "24", None))
    run_group(bids, output)
    page.goto((output / "group" / "report.html").as_uri())
    painted = pixels(page.locator(".comparison .slice").nth(2))
    assert (painted[..., 2] - painted[..., 0] > 80).any()
    assert "1 of 12 participants" in page.locator(".row-title").inner_text()
    assert np.ptp(pixels(page.locator("figure", has_text="z = 20 mm")), axis=2).max() > 80
    assert page.get_by_text("the template's anatomy").count() == 2


def test_a_scan_that_is_rejected_on_the_sheet_is_left_out(page, tmp_path):
    bids, output, _ = write_cohort(tmp_path, {"control": 12, "MS": 12})
    write_phantom(SavedScan(output, "17", None), status="warn", reasons=["Look."])
    run_group(bids, output)
    page.goto((output / "group" / "report.html").as_uri())
    first = page.locator(".card").first
    assert first.get_attribute("data-participant") == "sub-17"
    first.locator("img").click()
    for key in ("ArrowRight", "x", "x", "ArrowLeft", "r"):
        page.keyboard.press(key)
    page.keyboard.type('an "x" of motion\n')
    assert page.locator("#exclusion-sheet output").inner_text() == "1 of 24 rejected"
    with page.expect_download() as download:
        page.get_by_role("button", name="Save exclusions.tsv").click()
    run_group(bids, output, exclude=download.value.path())
    assert read_result(output, "volumes")["excluded_because"].dropna().to_dict() == {16: 'excluded: an "x" of motion'}
    page.reload()
    assert page.locator(".card.rejected input").input_value() == 'an "x" of motion'


def open_group(page, bids, output, **options):
    run_group(bids, output, **options)
    page.goto((output / "group" / "report.html").as_uri())


def card(page, participant, session="n/a"):
    return page.locator(f'.card[data-participant="sub-{participant}"][data-session="{session}"]')


def reject(page, participant, reason):
    card(page, participant).press("r")
    page.keyboard.type(reason)


def saved_rows(page):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save exclusions.tsv").click()
    return download.value.path().read_text().splitlines()[1:]


@pytest.fixture
def cohort(tmp_path, no_atlas):
    return write_cohort(tmp_path, {"control": 6, "MS": 6})[:2]


def test_the_sheet_loses_nothing_on_a_reload_in_two_tabs_or_in_a_new_report(page, cohort):
    open_group(page, *cohort)
    reject(page, "01", "motion")
    page.reload()
    other = page.context.new_page()
    other.goto(page.url)
    reject(other, "02", "ghosts")
    reject(page, "03", "noise")
    page.locator('.rejected[data-participant="sub-02"]').wait_for()
    rows = ["sub-01\tn/a\tmotion", "sub-02\tn/a\tghosts", "sub-03\tn/a\tnoise"]
    assert saved_rows(page) == saved_rows(other) == rows
    open_group(page, *cohort, participants=[f"{label:02}" for label in range(2, 13)])
    assert page.locator("#exclusion-sheet output").inner_text() == "2 of 11 rejected, and 1 more below"
    assert "do not follow this sheet yet" in page.get_by_role("status").last.inner_text()
    assert saved_rows(page) == rows


def test_the_sheet_keeps_a_tables_rows_until_they_are_taken_back(page, cohort, tmp_path):
    bids, output = cohort
    for session in "12":
        write_person(SavedScan(output, "13", session), np.random.default_rng(0))
    (table := tmp_path / "table.csv").write_text("participant_id,reason\n1,motion\n2,ghosts\n13,withdrew\n")
    open_group(page, bids, output, participants=[f"{label:02}" for label in range(2, 14)], exclude=table)
    withdrew = [f"sub-13\t{session}\twithdrew" for session in ("n/a", "ses-1", "ses-2")]
    assert saved_rows(page) == ["sub-01\tn/a\tmotion", "sub-02\tn/a\tghosts", *withdrew]
    card(page, "02").press("x")
    card(page, "13", "ses-2").press("x")
    for exclude in (table, None):
        open_group(page, bids, output, exclude=exclude)
        assert saved_rows(page) == ["sub-01\tn/a\tmotion", withdrew[1]]
    table.write_text("participant_id,reason\n2,a second opinion\n")
    open_group(page, bids, output, exclude=table)
    assert "sub-02\tn/a\ta second opinion" in saved_rows(page)


def test_another_study_does_not_inherit_the_sheet(page, cohort, tmp_path):
    open_group(page, *cohort)
    reject(page, "01", "motion")
    open_group(page, *write_cohort(tmp_path / "other", {"control": 6, "MS": 6})[:2])
    assert saved_rows(page) == []
    (cohort[0] / "dataset_description.json").write_text('{"Name": "Another, at the same address"}')
    open_group(page, *cohort)
    assert saved_rows(page) == []


def test_the_sheet_works_and_says_so_where_the_browser_stores_nothing(page, cohort, tmp_path):
    page.add_init_script("Object.defineProperty(window, 'localStorage', { get() { throw new Error('Denied'); } })")
    (table := tmp_path / "table.tsv").write_text("participant_id\treason\nsub-02\tghosts\n")
    open_group(page, *cohort, exclude=table)
    reject(page, "01", "motion")
    assert "save before you leave" in page.locator("#sheet-state").inner_text()
    assert saved_rows(page) == ["sub-01\tn/a\tmotion", "sub-02\tn/a\tghosts"]


def test_every_lesion_is_listed_and_shown_with_a_ring_in_three_planes(page, tmp_path):
    write_phantom(scan := SavedScan(tmp_path, "01", None), labels=crowded_labels())
    rows = [row | {"lesion": 3 * int(row["lesion"]), "lesion_probability": None} for row in scan.lesions()]
    write_rows(scan.path("lesions.tsv"), rows)
    page.set_viewport_size({"width": 960, "height": 500})
    page.goto(write_participant_report(tmp_path, "01").as_uri())
    viewer = page.locator('[data-subject="lesions"]')
    assert viewer.get_by_role("button").count() == len(rows) > 80
    assert not re.search("n/a|nan", viewer.inner_text())
    for row in (rows[40], rows[-1]):
        viewer.get_by_role("button", name=f"Show lesion {row['lesion']}", exact=True).click()
        rings = [ring.bounding_box() for ring in viewer.locator(".ring").all()]
        assert [0 <= ring["y"] <= 500 - ring["height"] for ring in rings] == [True] * 3
        for ring in rings:
            within = np.asarray(Image.open(io.BytesIO(page.screenshot(clip=ring))).convert("RGB")).astype(int)
            orange = np.argwhere(within[..., 0] - within[..., 2] > 150) / within.shape[:2]
            assert np.linalg.norm(orange - 0.5, axis=1).min() < 0.25
    viewer.get_by_role("slider").first.press("End")
    assert viewer.locator(".ring:not(.off)").count() == 2


@pytest.fixture(scope="module")
def both_pages(tmp_path_factory):
    bids, output, rows = write_cohort(tmp_path_factory.mktemp("study"), {"control": 12, "relapsing-remitting": 12})
    write_rows(bids / "participants.tsv", [row | {"edss": index % 7} for index, row in enumerate(rows)])
    for session in "12":
        write_phantom(scan := SavedScan(output, "25", session), status="warn", reasons=["Look at the slices. " * 8])
        write_parcels(scan, np.random.default_rng(0))
    participant = write_participant_report(output, "25")
    run_group(bids, output, predictors=["edss"])
    return {"participant": participant, "group": output / "group" / "report.html"}


# The text that is wider than its box, or that lies beyond the page without a table to scroll it in.
CUT = """() => [...document.querySelectorAll("td, th, .tile, figcaption, p")].filter((each) => {
  const scrolls = innerWidth < 700 && each.closest(".scroll");
  const edge = (each.closest(".wide, .scroll") ?? document.body).getBoundingClientRect().right;
  const beyond = !scrolls && each.getBoundingClientRect().right > edge + 1;
  return each.checkVisibility() && each.innerText && (beyond || each.scrollWidth > each.clientWidth + 1);
}).map((each) => each.innerText)"""


@pytest.mark.parametrize("width", [960, 768, 400])
@pytest.mark.parametrize("kind", ["participant", "group"])
def test_narrow_windows_cut_no_number_and_keep_names_in_sight(page, both_pages, kind, width):
    page.set_viewport_size({"width": width, "height": 800})
    page.goto(both_pages[kind].as_uri())
    page.locator("details").evaluate_all("all => all.forEach((each) => (each.open = true))")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.evaluate(CUT) == []
    page.locator(".scroll").evaluate_all("all => all.forEach((each) => (each.scrollLeft = 2000))")
    assert min(name.bounding_box()["x"] for name in page.locator(".scroll td:first-child").all()) >= 0


@pytest.mark.parametrize(("kind", "folded"), [("participant", "lesion threshold"), ("group", "per unit")])
def test_folded_tables_are_printed_and_folded_again(page, both_pages, kind, folded):
    page.goto(both_pages[kind].as_uri())
    page.evaluate("addEventListener('beforeprint', () => (window.printed = document.body.innerText))")
    page.pdf()
    assert folded in page.evaluate("printed")
    assert folded not in page.locator("body").inner_text()


def test_both_pages_are_dated_and_link_to_each_other(page, cohort, still_clock):
    participant = write_participant_report(cohort[1], "03")
    run_group(*cohort)
    page.goto(participant.as_uri())
    for link, title, advice in (
        ("group report", "Group report", "after this time"),
        ("sub-03", "sub-03", "before this"),
    ):
        page.get_by_role("link", name=link).first.click()
        assert page.locator("h1").inner_text() == title
        assert re.search(f"Drawn on 2031-02-03 at 04:05:06 UTC.*drawn {advice}", page.locator("header").inner_text())
