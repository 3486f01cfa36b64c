"""Whole processes, timed from their start to their last file. Run it on an idle machine.

Machines drift, so what is compared is timed in turns. `SAMSEG_PYTHON` names the Python of an environment that has
samseg 0.4a0, and `DEVICE=gpu` times a GPU.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import nibabel as nb
from nibabel.processing import resample_to_output

from benchmarks.reuse import Bench, kept
from bids_msseg.atlas.cache import ATLAS_VARIABLE, atlas_folder
from bids_msseg.cli import app
from bids_msseg.compilation import store
from bids_msseg.derivatives.saved import find_scans
from bids_msseg.runtime import system_text

CORES, TURNS = 2, 3
DEVICE, SAMSEG_PYTHON = os.environ.get("DEVICE") or "cpu", os.environ.get("SAMSEG_PYTHON")
# `upsampled` is the head with ten times the voxels, and `oasis` is a cohort.
CASES = {
    "ljubljana": ["--participant-label", "26", "--contrasts", "T1w", "FLAIR"],
    "head": ["--no-lesions"],
    "upsampled": ["--no-lesions"],
    "oasis": ["--no-lesions"],
}
# Runs the command, and prints the share of the scan's time in which no compiled function was running.
PROBE = """
import sys, time
from bids_msseg.workflow.resources import set_up_process
set_up_process(int(sys.argv[sys.argv.index("--nprocs") + 1]))
import jax
from bids_msseg.cli.app import main
from bids_msseg.compilation.jit import Compilation
from bids_msseg.workflow.participant import level

running, whole = Compilation(), Compilation()

def watched(function, seen):
    def call(*arguments):
        start, result = time.monotonic(), jax.block_until_ready(function(*arguments))
        seen.spans.append((start, time.monotonic()))
        return result
    return call

jax.stages.Compiled.__call__ = watched(jax.stages.Compiled.__call__, running)
level.run_participants = watched(level.run_participants, whole)
status = main(sys.argv[1:])
print(1 - running.seconds / whole.seconds)
sys.exit(status)
"""


def timed(command: list, environment: dict[str, str]) -> tuple[float, float, float]:
    """Wall seconds, processor seconds and peak memory in GB."""
    start = time.monotonic()
    process = subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed: {' '.join(map(str, command))}")
    return time.monotonic() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def call(dataset: Path, out: Path, cache: Path, variable: str = store.KEPT_VARIABLE) -> tuple[list, dict[str, str]]:
    """The arguments and the environment of a run into an empty folder, with its compiled functions in `cache`."""
    shutil.rmtree(out, ignore_errors=True)
    arguments = [dataset, out, "participant", *CASES[dataset.name], "--device", DEVICE, "--nprocs", str(CORES)]
    # By default, JAX's own cache leaves out whatever compiles within a second.
    environment = {ATLAS_VARIABLE: str(atlas_folder(None)), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    return arguments, environment | {variable: str(cache)}


def run_ours(dataset: Path, out: Path, cache: Path, variable: str = store.KEPT_VARIABLE) -> dict:
    arguments, environment = call(dataset, out, cache, variable)
    program = f"import sys, {app.__name__} as app; sys.exit(app.main())"
    seconds, processor, memory = timed([sys.executable, "-c", program, *arguments], environment)
    stages = find_scans(out)[0].provenance()["StageSeconds"]
    return {"seconds": seconds, "busy": processor / seconds / CORES, "memory": memory, "stages": stages}


def host_share(dataset: Path, out: Path, cache: Path) -> float:
    arguments, environment = call(dataset, out, cache)
    return float(subprocess.check_output([sys.executable, "-c", PROBE, *arguments], env=os.environ | environment))


def run_samseg(anat: Path, out: Path) -> float:
    """Its seconds for a T1w and a FLAIR on one grid."""
    shutil.rmtree(out, ignore_errors=True)
    images = [anat / f"{anat.parent.name}_{name}.nii.gz" for name in ("T1w", "FLAIR")]
    command = [Path(SAMSEG_PYTHON).with_name("run_samseg"), "-o", out, "--threads", str(CORES), "-i", *images]
    return timed([*command, "--lesion", "--lesion-mask-pattern", "0", "1", "--pallidum-separate"], {})[0]


def upsample(head: Path, dataset: Path) -> None:
    name = "sub-01/anat/sub-01_T1w.nii.gz"
    if not (dataset / name).exists():
        image = nb.load(head / name)
        spacing = [size / 10 ** (1 / 3) for size in image.header.get_zooms()]
        (dataset / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(head / "dataset_description.json", dataset)
        resample_to_output(image, spacing, order=1).to_filename(dataset / name)


def run_case(bench: Bench, name: str, scratch: Path) -> dict:
    dataset, out, cache = bench.data / name, scratch / "out", scratch / name
    if name == "upsampled":
        upsample(bench.data / "head", dataset := scratch / "data" / name)
    result = {"cold": run_ours(dataset, out, cache)}
    if name == "oasis":
        return result
    return result | {"warm": run_ours(dataset, out, cache), "host": host_share(dataset, out, cache)}


def compare_caches(bench: Bench, scratch: Path) -> dict:
    """Warm runs with our cache of compiled functions, and with JAX's own."""
    ours = partial(run_ours, bench.data / "ljubljana", scratch / "out", scratch / "ljubljana")
    theirs = partial(run_ours, bench.data / "ljubljana", scratch / "out", scratch / "jax", store.JAX_CACHE_VARIABLE)
    for fill, cache in ((ours, "ljubljana"), (theirs, "jax")):
        if not (scratch / cache).exists():
            fill()
    turns = [(ours()["seconds"], theirs()["seconds"]) for _ in range(TURNS)]
    return dict(zip(("ours", "jax"), zip(*turns, strict=True), strict=True))


def compare_samseg(bench: Bench, scratch: Path) -> dict:
    """SAMSEG between two of our warm runs."""
    ours = partial(run_ours, bench.data / "ljubljana", scratch / "out", scratch / "ljubljana")
    if not (scratch / "ljubljana").exists():
        ours()
    before = ours()["seconds"]
    samseg = run_samseg(bench.data / "ljubljana/sub-26/anat", scratch / "samseg")
    return {"samseg": samseg, "ours": [before, ours()["seconds"]]}


def machine() -> str:
    return f"{store.processor()}-{DEVICE}"


def results_name() -> str:
    """Times belong to one kind of machine."""
    return f"results-{machine()}{'-samseg' * bool(SAMSEG_PYTHON)}.json"


def measure(bench: Bench) -> dict:
    model = re.search(r"model name\s*: (.*)", system_text("/proc/cpuinfo"))
    results = {"processor": model[1] if model else "unknown", "device": DEVICE, "cores": CORES}
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        parts = {name: partial(run_case, bench, name, scratch) for name in CASES}
        parts["caches"] = partial(compare_caches, bench, scratch)
        parts |= {"samseg": partial(compare_samseg, bench, scratch)} if SAMSEG_PYTHON else {}
        for name, part in parts.items():
            results[name] = kept(bench.folder(__name__) / f"{name}-{machine()}.json", part)
    return results
