"""What a review gains, with each hospital left out of the network, and how fast the page is. Run it when idle."""

import contextlib
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from playwright.sync_api import Page, sync_playwright

from benchmarks.held_out import atlas_without
from benchmarks.reuse import Bench, kept
from benchmarks.reviewer import Reviewer
from benchmarks.scans import HOSPITALS, Patient, patients
from bids_msseg import Settings
from bids_msseg.derivatives.saved import SavedScan, find_scans
from bids_msseg.segmentation.devices import computing
from bids_msseg.workflow.participant.correcting import apply_corrections

COMMANDS, LISTED_SCANS, STEPS = Path(sys.executable).parent, 1000, 20
# From the key to the end of the frame that shows the next lesion.
_STEP = """() => new Promise((done) => requestAnimationFrame(() => {
  const start = performance.now();
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key: "n", bubbles: true }));
  requestAnimationFrame(() => setTimeout(() => done((performance.now() - start) / 1000)));
}))"""


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def segment_held_out(bench: Bench, out: Path) -> None:
    for hospital, datasets in HOSPITALS.items():
        with computing(Settings()):
            atlas = atlas_without(bench, hospital)
        for dataset in datasets:
            command = [COMMANDS / "bids-msseg", bench.data / dataset, out / dataset, "participant"]
            subprocess.run([*command, "--atlas-dir", atlas], check=True)


def result_of(patient: Patient, out: Path) -> SavedScan:
    dataset, name = patient.name.split("_", 1)
    return next(scan for scan in find_scans(out / dataset) if scan.name == name)


@contextlib.contextmanager
def served(output_dir: Path) -> Iterator[tuple[Page, str]]:
    command = [COMMANDS / "bids-msseg-tools", "review", output_dir, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server, sync_playwright() as driver:
        try:
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
            address = next(line.strip() for line in server.stdout if "http://" in line)
            yield browser.new_page(viewport={"width": 1600, "height": 1000}), address
        finally:
            server.terminate()


def timings(scan: SavedScan) -> dict:
    """With the decisions that are on disk."""

    def open_scan() -> None:
        page.get_by_role("link", name=scan.name).click()
        page.wait_for_selector("#panes[data-ready=true]")

    with served(scan.root) as (page, address):
        page.goto(address)
        page.wait_for_selector("tbody a")
        times = {"open": seconds(open_scan), "steps": [page.evaluate(_STEP) for _ in range(STEPS)]}
    # The corrections are timed from the automatic result, so that every file is written.
    decisions = (table := scan.root / "corrections/decisions.tsv").read_bytes()
    table.unlink()
    assert not apply_corrections(scan.root, scan.participant, None)
    table.write_bytes(decisions)
    return times | {"apply": seconds(lambda: apply_corrections(scan.root, scan.participant, None))}


def long_list(scan: SavedScan, folder: Path) -> dict:
    """A study in which every scan is a link to one, with its decisions."""
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "corrections").mkdir(parents=True)
    shutil.copy(scan.root / "dataset_description.json", folder)
    header, *rows = (scan.root / "corrections/decisions.tsv").read_text().splitlines(keepends=True)
    copies = [SavedScan(folder, f"{number:04d}", scan.session) for number in range(LISTED_SCANS)]
    for copy in copies:
        copy.folder.mkdir(parents=True)
        for path in scan.folder.glob(f"{scan.name}_*"):
            if "corrections" not in path.name and "automatic" not in path.name:
                (copy.folder / path.name.replace(scan.name, copy.name)).symlink_to(path)
    decided = (row.replace(f"sub-{scan.participant}", f"sub-{copy.participant}") for copy in copies for row in rows)
    (folder / "corrections/decisions.tsv").write_text(header + "".join(decided))

    def show_list() -> None:
        page.goto(address)
        page.get_by_role("link", name=copies[-1].name).wait_for()

    def find() -> None:
        page.get_by_label("Find").fill(copies[-1].name)
        page.wait_for_function("() => document.querySelectorAll('tbody tr:not([hidden])').length === 1")

    with served(folder) as (page, address):
        times = {"first": seconds(show_list), "again": seconds(show_list), "find": seconds(find)}
    return times | {"scans": len(copies), "decisions": len(rows) * len(copies)}


def measure(bench: Bench) -> dict:
    out, rows, times = bench.folder(__name__), [], []
    kept(out / "segmented.json", lambda: segment_held_out(bench, out))
    for patient in patients(bench.data):
        reviewer = Reviewer(scan := result_of(patient, out), patient.mask)
        about = {"hospital": patient.hospital, "person": patient.person}
        rows += [about | {"way": way} | reviewer.work(steps) for way, steps in reviewer.ways().items()]
        times.append(timings(scan))
    return {"rows": rows, "times": times, "list": long_list(scan, out / "long")}
