"""`make figures` writes every table of the manual, and reuses only what the same code and weights measured."""

import re
import shutil

import pytest

from benchmarks import manual, reuse, tables
from benchmarks.figures import GROUPS
from benchmarks.manual import Table
from bids_msseg.atlas.labels import packaged_file


def test_every_figure_in_the_manual_was_written_by_its_group():
    found = [mark for page in manual.pages() for mark in manual.MARK.finditer(page.read_text(encoding="utf-8"))]
    assert {mark[1] for mark in found} == set(GROUPS)
    for mark in found:
        assert re.match(r"<!-- figure \S+ [0-9a-f]{12} -->\n\n.+", mark[0]), mark[0]
        if "| --- |" in mark[0]:
            assert {"- Trained or tuned on", "- Tolerance"} <= set(re.findall(r"- [A-Za-z ]+", mark[0]))


def test_only_the_groups_own_places_are_rewritten_and_each_needs_a_figure(tmp_path):
    other = "<!-- figure other/a -->\ntheirs\n<!-- end -->\n"
    (page := tmp_path / "README.md").write_text(f"Before\n<!-- figure own/a -->\nold\n<!-- end -->\n{other}")
    figure = Table(["Scan", "Dice"], [["01", "0.5"]], "none", "0.1")
    assert [manual.rewrite({"a": figure}, "own", "abc", tmp_path) for _ in range(2)] == [[page], []]
    assert re.fullmatch(
        rf"Before\n<!--.*abc -->\n\n\| Scan \| Dice \|\n.*\| 01 \| 0.5 \|.*{other}", page.read_text(), re.DOTALL
    )
    with pytest.raises(SystemExit, match="disagree about: a, b"):
        manual.rewrite({"b": figure}, "own", "abc", tmp_path)


def test_a_picture_is_copied_beside_the_manual_and_linked_from_its_page(tmp_path):
    (page := tmp_path / "README.md").write_text("<!-- figure own/a -->\n<!-- end -->\n")
    (drawn := tmp_path / "drawn.png").write_bytes(b"pixels")
    manual.rewrite({"a": manual.Picture(drawn, "A brain", "Its caption.")}, "own", "abc", tmp_path)
    assert "![A brain](docs/images/own-a.png)\n\nIts caption." in page.read_text()
    assert (tmp_path / "docs/images/own-a.png").read_bytes() == b"pixels"


def test_a_comment_is_no_change_of_code_but_a_constant_is():
    source = '"""Why."""\nLIMIT = 1\ndef scaled(value):\n    """How."""\n    return LIMIT * value\n'
    assert reuse.without_comments(source) == reuse.without_comments(source.replace("How", "So") + "# More\n")
    assert reuse.without_comments(source) != reuse.without_comments(source.replace("1", "2"))


def test_a_result_is_measured_again_when_a_constant_of_the_model_the_weights_or_a_scan_change(tmp_path, monkeypatch):
    packaged = shutil.copytree(packaged_file(""), tmp_path / "atlas")
    monkeypatch.setattr(reuse, "packaged_file", packaged.joinpath)
    bench, runs, plain = reuse.Bench(tmp_path, tmp_path / "out"), [], reuse.without_comments

    def measure():
        reuse.code_digest.cache_clear()
        reuse._scans_digest.cache_clear()
        return reuse.kept(bench.folder("benchmarks.structures") / "results.json", lambda: runs.append(1) or len(runs))

    assert [measure(), measure()] == [1, 1]
    (packaged / "lesion_network.npz").write_bytes(b"other weights")
    assert measure() == 2
    (tmp_path / "scan.nii.gz").write_bytes(b"another scan")
    assert measure() == 3
    monkeypatch.setattr(
        reuse, "without_comments", lambda source: plain(source.replace("STIFFNESS = 0.1", "STIFFNESS = 1"))
    )
    assert measure() == 4
    reuse.code_digest.cache_clear()


def test_a_lesion_load_that_is_40_percent_off_is_not_called_close():
    expected = {"brain": 1100, "ventricles": 30, "lesions": 10}
    row = {"name": "a", "status": "pass", "dice": 0.9, "expected": expected, "found": expected | {"lesions": 14}}
    figures = tables.stress([row])
    assert figures["verdicts"].rows == [["Close", "0", "0", "0"], ["Rough", "1", "0", "0"], ["Wrong", "0", "0", "0"]]
    assert figures["worst"].rows[-1][:2] == ["Lesions", "+40.0%"]
