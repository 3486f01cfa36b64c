"""The pages in a real browser: the controls work, and nothing is fetched."""

import io
import shutil

import numpy as np
import pytest
from PIL import Image

from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.reports.participant import write_participant_report
from bids_msseg.workflow.group.level import run_group
from tests.reports.studies import read_result, write_cohort, write_failure, write_person, write_phantom


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    executable = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if executable is None:
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
        yield driver.chromium.launch(executable_path=executable, args=quiet)


@pytest.fixture
def page(browser):
    tab, requests, errors = browser.new_page(), [], []
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error))
    tab.on("console", lambda message: errors.append(message.text))
    yield tab
    tab.close()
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
    page.get_by_role("link", name="sub-05").click()
    assert "The file is cut off." in page.locator(".verdict").inner_text()


def test_the_group_page_paints_effects_and_maps_lesions(page, tmp_path):
    bids, output, _ = write_cohort(tmp_path, {"control": 12, "MS": 12})
    write_phantom(SavedScan(output, "24", None))
    run_group(bids, output)
    page.goto((output / "group" / "report.html").as_uri())
    painted = pixels(page.locator(".comparison .slice").nth(2))
    assert (painted[..., 2] - painted[..., 0] > 80).any()
    assert "1 of 12 participants" in page.locator(".row-title").inner_text()
    assert np.ptp(pixels(page.locator("figure", has_text="z = 20 mm")), axis=2).max() > 80


def test_a_scan_that_is_rejected_on_the_sheet_is_left_out(page, tmp_path):
    bids, output, _ = write_cohort(tmp_path, {"control": 12, "MS": 12})
    write_phantom(SavedScan(output, "17", None), status="warn", reasons=["Look."])
    run_group(bids, output)
    page.goto((output / "group" / "report.html").as_uri())
    first = page.locator("#review .card").first
    assert first.get_attribute("data-participant") == "sub-17"
    first.locator("img").click()
    for key in ("ArrowRight", "x", "x", "ArrowLeft", "r"):
        page.keyboard.press(key)
    page.keyboard.type('an "x" of motion\n')
    assert page.locator("#review output").inner_text() == "1 of 24 rejected"
    with page.expect_download() as download:
        page.get_by_role("button", name="Save exclusions.tsv").click()
    run_group(bids, output, exclude=download.value.path())
    assert read_result(output, "volumes")["excluded_because"].dropna().to_dict() == {16: 'excluded: an "x" of motion'}
    page.reload()
    assert page.locator(".card.rejected input").input_value() == 'an "x" of motion'
