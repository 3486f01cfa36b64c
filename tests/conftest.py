import os
import shutil
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from unittest import mock

import pytest

from bids_msseg import runtime

SHARED = Path(__file__).resolve().parents[2] / "shared"
runtime.keep_freed_memory()
if "PYTEST_XDIST_WORKER" in os.environ:
    # Workers of one thread each get more done than workers that compete for the cores.
    os.environ.update(PJRT_NPROC="1", OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")


@pytest.fixture(autouse=True)
def keep_executables(monkeypatch):
    """The test process is large enough that the workflow would drop them, and later tests would compile again."""
    monkeypatch.setattr(runtime, "_IDLE_BYTES_LIMIT", float("inf"))


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    """The commands set variables for their workers."""
    monkeypatch.setattr(tempfile, "tempdir", tempfile.tempdir)
    with mock.patch.dict(os.environ):
        yield


@pytest.fixture(autouse=True)
def few_figures(request, monkeypatch):
    """Writing a report's figures takes seconds, so only tests that ask for `figure_files` do it."""
    if "figure_files" not in request.fixturenames:
        monkeypatch.setattr("bids_msseg.reports.figure_files.write_figures", lambda *_: None)


@pytest.fixture
def figure_files():
    """See `few_figures`."""


@pytest.fixture
def still_clock(monkeypatch):
    """Pages say when they were drawn, so two can be compared only if that is the same."""
    monkeypatch.setattr("bids_msseg.reports.page.now", lambda: datetime(2031, 2, 3, 4, 5, 6, tzinfo=UTC))


@pytest.fixture
def gpu_code(monkeypatch):
    """Functions are traced as for a GPU, and apart from what was traced or compiled for the CPU."""
    import jax

    from bids_msseg.compilation import jit

    monkeypatch.setattr(runtime, "is_gpu", lambda _: True)
    monkeypatch.setattr(jit, "_ready", {})
    with jax.make_user_context(None)(object()):
        yield


@pytest.fixture
def no_atlas(monkeypatch, tmp_path):
    """A machine that has no atlas, and on which any download fails the test."""
    for name in ("user_cache", "cache_root"):
        monkeypatch.setattr(f"bids_msseg.atlas.cache.{name}", lambda: tmp_path / "empty-cache")
    monkeypatch.delenv("BIDS_MSSEG_ATLAS_DIR", raising=False)
    monkeypatch.setattr("bids_msseg.atlas.cache._download", lambda *_: pytest.fail("Nothing may be downloaded."))


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    executable = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if executable is None:
        pytest.skip("Chromium is not on the PATH")
    with playwright.sync_playwright() as driver:
        quiet = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
        yield driver.chromium.launch(executable_path=executable, args=quiet)


@pytest.fixture(scope="session")
def shared_dir():
    if not (SHARED / "data").is_dir():
        pytest.skip(f"needs the real scans and reference files in {SHARED}")
    return SHARED


@pytest.fixture(scope="session")
def atlas():
    from bids_msseg.atlas.cache import atlas_folder
    from bids_msseg.atlas.store import load_atlas

    return load_atlas(atlas_folder(None))


@pytest.fixture(scope="session")
def simulated(atlas):
    from bids_msseg.simulation.heads import simulate_scan

    return simulate_scan(atlas, seed=1)


@pytest.fixture(scope="session")
def segmented(simulated):
    from bids_msseg import Settings, segment

    return segment(simulated.images, Settings(save_probabilities=True))


@pytest.fixture
def hasty(monkeypatch):
    """Far fewer mesh steps, for tests that need the real pipeline but not its last percent."""
    from bids_msseg.model.fit import FitSettings, Schedule
    from bids_msseg.segmentation import lesion_sampling, voxels

    coarse, fine = Schedule(6, (0.27, 0.13), most_repeats=0), Schedule(3, (0.07,), most_repeats=0)
    settings = FitSettings(coarse, fine, least_cost_drop=float("inf"), gem_steps=10, transfer_steps=3)
    monkeypatch.setattr(voxels, "FitSettings", lambda: settings)
    monkeypatch.setattr(lesion_sampling, "QUICK_CHAIN", (1, 2))
    monkeypatch.setattr(lesion_sampling, "BRIEF_CHAIN", (1, 2))


@pytest.fixture
def rough(hasty, monkeypatch):
    """Runs in this process, with one round of registration. For tests of the files, and not of accuracy."""
    monkeypatch.setattr("bids_msseg.workflow.resources.set_up_process", lambda _: None)
    monkeypatch.setattr("bids_msseg.workflow.participant.workers.Worker.run", lambda _, work, *given: work(*given))
    monkeypatch.setattr("bids_msseg.longitudinal.session_meshes.PROBES", 2**17)
    monkeypatch.setattr("bids_msseg.longitudinal.deformable.SCALES", ((1.6, (9.0,)),))
