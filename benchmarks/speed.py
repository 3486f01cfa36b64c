"""Whole processes, timed from their start to their last file. Run it on an idle machine.

Machines drift, so what is compared is timed in turns. `SAMSEG_PYTHON` and `RELEASE_PYTHON` name the Python of an
environment that has samseg 0.4a0, and of one that has an earlier release. `DEVICE=gpu` times a GPU.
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
from bids_msseg.compilation import store
from bids_msseg.derivatives.saved import find_scans
from bids_msseg.runtime import system_text

CORES, TURNS = 2, 3
DEVICE, SAMSEG_PYTHON = os.environ.get("DEVICE") or "cpu", os.environ.get("SAMSEG_PYTHON")
RELEASE_PYTHON = os.environ.get("RELEASE_PYTHON")
# `upsampled` is the head with ten times the voxels, and `oasis` is a cohort.
CASES = {
    "ljubljana": ["--participant-label", "26", "--contrasts", "T1w", "FLAIR"],
    "head": ["--no-lesions"],
    "upsampled": ["--no-lesions"],
    "oasis": ["--no-lesions"],
}
# Runs the command twice in one process, and prints three shares of time in which no compiled function was running: of
# the first scan, of that scan outside the segmentation, and of the second scan's segmentation alone.
PROBE = """
import sys, time
from bids_msseg.workflow.resources import set_up_process
set_up_process(int(sys.argv[sys.argv.index("--nprocs") + 1]))
import jax
from bids_msseg import runtime
from bids_msseg.cli.app import main
from bids_msseg.compilation.jit import Compilation
from bids_msseg.segmentation import pipeline
from bids_msseg.workflow.participant import level

spans = {}

def watch(owner, name):
    function, seen = getattr(owner, name), spans.setdefault(name, [])
    def call(*arguments, **keywords):
        start, result = time.monotonic(), jax.block_until_ready(function(*arguments, **keywords))
        seen.append((start, time.monotonic()))
        return result
    setattr(owner, name, call)

def host_seconds(start, end):
    return end - start - Compilation([span for span in spans["__call__"] if start <= span[0] < end]).seconds

watch(jax.stages.Compiled, "__call__"), watch(level, "run_participants")
watch(pipeline, "read_scans"), watch(pipeline, "segment_scan")
runtime._IDLE_BYTES_LIMIT = float("inf")
status = main(sys.argv[1:]) or main([*sys.argv[1:], "--overwrite"])
start, end = spans["run_participants"][0]
first, second = ((read[1], whole[1]) for read, whole in zip(spans["read_scans"], spans["segment_scan"]))
whole = host_seconds(start, end)
files = whole - host_seconds(*first)
print(whole / (end - start), files / (end - start), host_seconds(*second) / (second[1] - second[0]))
sys.exit(status)
"""
# A process inherits the peak memory of the one that started it, so a small one has to stand between.
LAUNCHER = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "usage = resource.getrusage(resource.RUSAGE_CHILDREN); print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss)"
)


def timed(command: list, environment: dict[str, str]) -> tuple[float, float, float]:
    """Wall seconds, processor seconds and peak memory in GB."""
    # This process's own limits on threads are not the command's.
    inherited = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    start = time.monotonic()
    printed = subprocess.check_output([sys.executable, "-c", LAUNCHER, *command], env=inherited | environment)
    processor, peak_kb = map(float, printed.split())
    return time.monotonic() - start, processor, peak_kb * 1024 / 1e9


def call(dataset: Path, out: Path, cache: Path, variable: str = store.KEPT_VARIABLE) -> tuple[list, dict[str, str]]:
    """The arguments and the environment of a run into an empty folder, with its compiled functions in `cache`."""
    shutil.rmtree(out, ignore_errors=True)
    arguments = [dataset, out, "participant", *CASES[dataset.name], "--device", DEVICE, "--nprocs", str(CORES)]
    # By default, JAX's own cache leaves out whatever compiles within a second.
    environment = {ATLAS_VARIABLE: str(atlas_folder(None)), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    return arguments, environment | {variable: str(cache)}


def run_ours(
    dataset: Path, out: Path, cache: Path, variable: str = store.KEPT_VARIABLE, python: str = sys.executable
) -> dict:
    arguments, environment = call(dataset, out, cache, variable)
    seconds, processor, memory = timed([Path(python).with_name("bids-msseg"), *arguments], environment)
    stages = find_scans(out)[0].provenance()["StageSeconds"]
    return {"seconds": seconds, "busy": processor / seconds / CORES, "memory": memory, "stages": stages}


def host_share(dataset: Path, out: Path, cache: Path) -> list[float]:
    arguments, environment = call(dataset, out, cache)
    printed = subprocess.check_output([sys.executable, "-c", PROBE, *arguments], env=os.environ | environment)
    return list(map(float, printed.split()))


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


def cold_and_warm(bench: Bench, scratch: Path) -> dict:
    shutil.rmtree(cache := scratch / "fresh", ignore_errors=True)
    run = partial(run_ours, bench.data / "ljubljana", scratch / "out", cache)
    return {"cold": run(), "warm": run()}


def compare_release(bench: Bench, scratch: Path) -> dict:
    """Each turn has a cold and a warm run of both. They alternate, so that those compared are next to each other."""
    pythons, turns = {"release": RELEASE_PYTHON, "ours": sys.executable}, []
    for _ in range(TURNS):
        for name in pythons:
            shutil.rmtree(scratch / name, ignore_errors=True)
        run = partial(run_ours, bench.data / "ljubljana", scratch / "out")
        states = ("cold", "warm")
        turns.append(
            {state: {name: run(scratch / name, python=own) for name, own in pythons.items()} for state in states}
        )
    version = subprocess.check_output([Path(RELEASE_PYTHON).with_name("bids-msseg"), "--version"], text=True)
    return {"version": version.split()[-1], "turns": turns}


def compare_samseg(bench: Bench, scratch: Path) -> dict:
    """SAMSEG between runs of ours."""
    before = cold_and_warm(bench, scratch)
    samseg = run_samseg(bench.data / "ljubljana/sub-26/anat", scratch / "samseg")
    return {"samseg": samseg, "ours": [before, cold_and_warm(bench, scratch)]}


def processor_name() -> str:
    model = re.search(r"model name\s*: (.*)", system_text("/proc/cpuinfo"))
    return model[1] if model else "unknown"


def machine() -> str:
    return f"{store.processor()}-{DEVICE}"


def results_name() -> str:
    """Times belong to one kind of machine."""
    return f"results-{machine()}{'-samseg' * bool(SAMSEG_PYTHON)}{'-release' * bool(RELEASE_PYTHON)}.json"


def measure(bench: Bench) -> dict:
    results = {"processor": processor_name(), "device": DEVICE, "cores": CORES}
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary)
        parts = {name: partial(run_case, bench, name, scratch) for name in CASES}
        parts["caches"] = partial(compare_caches, bench, scratch)
        parts |= {"release": partial(compare_release, bench, scratch)} if RELEASE_PYTHON else {}
        parts |= {"samseg": partial(compare_samseg, bench, scratch)} if SAMSEG_PYTHON else {}
        for name, part in parts.items():
            results[name] = kept(bench.folder(__name__) / f"{name}-{machine()}.json", part)
    return results
