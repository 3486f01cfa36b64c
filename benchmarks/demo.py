"""The demo as a new user runs it, from an empty cache: its time, its findings, and the manual's pictures of it."""

import hashlib
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from PIL import Image
from playwright.sync_api import Page, sync_playwright

import bids_msseg
from benchmarks.pictures import Panel, axial, fullest_slice, lesion_slice, save_panels
from benchmarks.reuse import Bench
from benchmarks.speed import processor_name
from bids_msseg.atlas.labels import labels_of
from bids_msseg.cli import tools
from bids_msseg.derivatives.saved import SavedScan
from bids_msseg.simulation.cohort import PEOPLE
from bids_msseg.workflow.demo import SHOWN, Demo, findings
from bids_msseg.workflow.resources import usable_cores

TOOLS = (sys.executable, "-c", f"import sys; from {tools.__name__} import main; sys.exit(main())")


def results_name() -> str:
    """The screenshots depend on the pages' templates, which are no modules."""
    templates = sorted(Path(bids_msseg.__file__).parent.glob("*/templates/*.*"))
    return f"results-{hashlib.sha256(b''.join(path.read_bytes() for path in templates)).hexdigest()[:8]}.json"


def timed_run(demo: Demo) -> float:
    shutil.rmtree(demo.folder, ignore_errors=True)
    environment = {name: value for name, value in os.environ.items() if not name.startswith("BIDS_MSSEG_")}
    start = time.perf_counter()
    subprocess.run(
        [*TOOLS, "demo", demo.folder], env=environment | {"XDG_CACHE_HOME": demo.folder / "cache"}, check=True
    )
    return time.perf_counter() - start


def draw_brain(demo: Demo, path: Path) -> None:
    scan = SavedScan(demo.output, SHOWN, "2")
    t1w, flair = (SavedScan(demo.dataset, SHOWN, "2").image(f"{name}.nii.gz") for name in ("T1w", "FLAIR"))
    labels, changes = scan.image("dseg.nii.gz"), scan.image("desc-change_dseg.nii.gz")
    thalamus = int(np.median(np.nonzero(np.isin(labels.dataobj, labels_of("Thalamus")))[2])) + 1
    lesions, new = lesion_slice(labels), np.asarray(changes.dataobj) == 1
    newest = fullest_slice(new, labels)
    panels = [
        Panel("T1w", axial(t1w, thalamus)),
        Panel("Structures", axial(t1w, thalamus), axial(labels, thalamus), filled=True),
        Panel("Lesions on the FLAIR", axial(flair, lesions), axial(labels, lesions)),
        Panel("New since last year", axial(flair, newest), axial(labels, newest), marked=new[:, :, newest]),
    ]
    save_panels(panels, path)


def shoot_review(page: Page, demo: Demo, path: Path) -> None:
    with subprocess.Popen(
        [*TOOLS, "review", demo.output, "--port", "0", "--reviewer", "AB"], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            page.goto(next(line.strip() for line in server.stdout if "http://" in line))
            page.get_by_role("link", name=f"sub-{SHOWN}").first.click()
            page.wait_for_selector("#panes[data-ready=true]")
            # A row is the name, followed at once by the probability.
            page.locator("#items li", has_text=re.compile(r"^Lesion 3[01]\.")).click()
            page.screenshot(path=path, quality=80)
        finally:
            server.kill()


def measure(bench: Bench) -> dict:
    folder = bench.folder(__name__)
    seconds = timed_run(demo := Demo(folder / "demo"))
    pictures = {name: folder / f"{name}.jpg" for name in ("brain", "review")}
    draw_brain(demo, pictures["brain"])
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        shoot_review(browser.new_page(viewport={"width": 1300, "height": 760}), demo, pictures["review"])
    with Image.open(demo.output / "group/figures/volumes_patient-vs-control.png") as chart:
        pictures["volumes"] = folder / "volumes.png"
        chart.convert("RGB").reduce(2).quantize(128).save(pictures["volumes"], optimize=True)
    first = pd.read_table(demo.output / "group/volumes.tsv").query("analysed and group == 'patient'")
    return {
        "seconds": seconds,
        "machine": f"{usable_cores(None)} cores of an {processor_name()}",
        "people": len(PEOPLE),
        "findings": [finding._asdict() for finding in findings(demo)],
        "edss_r": first["edss"].corr(first["lesion_volume_mm3"]),
        "pictures": pictures,
    }
