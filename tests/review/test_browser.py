"""A whole review in a real browser, against the real command."""

import numpy as np
import pytest

from tests.corrections.spots import BALL_MM3, FAINT, FALSE, MISSED, NEW, POSSIBLE, TRUE, add_post_contrast

expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect
expect.set_options(timeout=30_000)


@pytest.fixture
def page(browser, serve):
    context, requests, errors = browser.new_context(viewport={"width": 1400, "height": 900}), [], []
    tab, (process, address) = context.new_page(), serve()
    tab.on("request", lambda request: requests.append(request.url))
    tab.on("pageerror", lambda error: errors.append(error))
    tab.goto(address)
    tab.server = process
    yield tab
    context.close()
    assert not errors
    assert all(url.startswith(("data:", address.partition("?")[0])) for url in requests)


def open_scan(page, name):
    page.get_by_role("link", name=name).click()
    expect(page.locator("#panes")).to_have_attribute("data-ready", "true")


def expect_load(page, balls):
    expect(page.locator("#load")).to_contain_text(f"{balls * BALL_MM3 / 1000:.2f} ml in {balls} lesion")


def voxel_of(page, spot):
    return np.rint(np.linalg.solve([*page.evaluate("opened.about.affine"), [0, 0, 0, 1]], [*spot.mm, 1])[:3]).tolist()


def on_axial(page, spot):
    script = "([i, j]) => { const p = viewer.panes[0]; return [p.toScreen(p.x, i), p.toScreen(p.y, j)]; }"
    x, y = page.evaluate(script, voxel_of(page, spot))
    return {"x": x, "y": y}


def grey_at(page, place, pane=0):
    return page.evaluate("([n, { x, y }]) => viewer.panes[n].pen.getImageData(x, y, 1, 1).data[0]", [pane, place])


def picture(page):
    return page.locator("canvas").first.evaluate("canvas => canvas.toDataURL()")


def test_an_enhancing_lesion_comes_first_and_can_be_overruled(study, page):
    add_post_contrast(study, TRUE, scan="sub-02")
    assert study.run("--longitudinal") == 0
    open_scan(page, "sub-02")
    expect(page.locator("#current")).to_contain_text(", enhancing")
    assert page.evaluate("viewer.view.cursor") == voxel_of(page, TRUE)
    before = picture(page)
    page.get_by_role("button", name="Enhancement").click()
    page.wait_for_function("() => opened.images.get('images/Enhancement')")
    assert picture(page) != before
    page.keyboard.press("e")
    expect(page.locator("#enhances")).to_have_attribute("aria-pressed", "false")
    assert study.group().iloc[-1][["enhancing_count", "lesion_count"]].tolist() == [0, 2]


def test_a_review_by_keys_reaches_the_groups_tables(page, study):
    open_scan(page, "sub-02")
    assert page.evaluate("viewer.view.cursor") == voxel_of(page, FALSE)
    page.keyboard.press("r")
    expect_load(page, 1)
    page.keyboard.press("a")
    expect_load(page, 2)
    page.keyboard.press("r")
    expect_load(page, 1)
    page.keyboard.press("u")
    expect_load(page, 2)
    page.get_by_role("button", name="Reset view").click()
    page.locator("canvas").first.click(position=on_axial(page, MISSED), modifiers=["Shift"])
    expect(page.locator("#load")).to_contain_text("in 3 lesions")
    page.get_by_role("button", name="Approve scan").click()
    expect(page.locator("#verdict")).to_contain_text("Approved by AB")

    page.reload()
    expect(page.locator("#load")).to_contain_text("in 3 lesions")
    page.get_by_role("link", name="All scans").click()
    expect(page.locator("#overall")).to_have_text("1 of 3 scans done.")
    row = study.group().iloc[-1]
    assert (row["corrected"], row["reviewed"], row["lesion_count"]) == (True, True, 3)
    assert study.found("sub-02") == {TRUE, POSSIBLE, MISSED}
    assert study.group("corrections")["outcome"].tolist() == ["applied", "applied", "undone", "applied", "applied"]


def test_a_new_lesion_is_confirmed_and_a_scan_excluded_by_mouse(page, study):
    open_scan(page, "sub-01_ses-2")
    page.get_by_role("button", name="Changes since ses-1").click()
    expect(page.locator("#current")).to_contain_text("possibly new")
    expect(page.locator("#panes")).to_have_attribute("data-ready", "true")
    before, after, difference = (grey_at(page, on_axial(page, FAINT), pane) for pane in range(3))
    assert after > before + 50 and difference > 200
    page.get_by_role("button", name="Accept").click()
    expect(page.locator("#load")).to_contain_text("2 new")
    assert page.evaluate("viewer.view.cursor") == voxel_of(page, NEW)
    page.get_by_role("button", name="Accept").click()
    expect(page.locator("#current")).to_contain_text("2 of 2 decided")

    page.get_by_role("link", name="All scans").click()
    open_scan(page, "sub-02")
    page.get_by_label("Reason").fill(reason := "<img src=x onerror=alert(1)> motion")
    page.get_by_role("button", name="Exclude scan").click()
    expect(page.locator("#verdict")).to_contain_text(reason)
    volumes = study.group()
    assert (volumes["lesion_count"][1], volumes["analysed"][2]) == (4, False)
    assert reason in volumes["excluded_because"][2]
    assert (study.changes()["change"] == "new").sum() == 2


def test_every_control_changes_the_picture_and_the_planes_are_linked(page):
    open_scan(page, "sub-02")
    page.get_by_role("button", name="Reset view").click()
    # The patient's right is on the left, and the front at the top.
    right_back, left_front = on_axial(page, FALSE), on_axial(page, POSSIBLE)
    assert right_back["x"] < left_front["x"] and right_back["y"] > left_front["y"]
    page.locator("canvas").first.click(position=left_front)
    assert page.evaluate("viewer.view.cursor") == voxel_of(page, POSSIBLE)
    assert [int(each.input_value()) for each in page.get_by_label("Slice").all()] == voxel_of(page, POSSIBLE)[::-1]
    seen = [picture(page)]
    for key in ("o", "+", "ArrowDown", "c"):
        page.keyboard.press(key)
        expect(page.locator("#panes")).to_have_attribute("data-ready", "true")
        seen.append(picture(page))
    page.get_by_label("Level").fill("60")
    assert len({*seen, picture(page)}) == 6


def test_a_decision_that_was_not_saved_says_so(page):
    open_scan(page, "sub-02")
    page.server.kill()
    page.server.wait()
    page.keyboard.press("r")
    expect(page.locator("#saving")).to_have_text("Not saved")
    expect(page.get_by_role("alert")).to_contain_text("The server does not answer")
    expect(page.locator("#current")).to_contain_text("0 of 3 decided")
