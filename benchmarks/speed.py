"""Time bids-msseg beside SAMSEG, from the start of each process to its last file. Run it on an idle machine.

    python benchmarks/speed.py DATA OUT --samseg-python peer/bin/python

Without --samseg-python, the SAMSEG times that an earlier run left in OUT are used again. The case `upsampled` is the
head with ten times the voxels, and `oasis` is a cohort, run once, cold. SAMSEG is not run on these two.
"""

import argparse
import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nb
from nibabel.processing import resample_to_output
from scoring import data_parser

from bids_msseg.atlas.cache import ATLAS_VARIABLE, atlas_folder

CASES = {
    "ljubljana": ("sub-26", ["--participant-label", "26", "--contrasts", "T1w", "FLAIR"]),
    "head": ("sub-01", ["--no-lesions"]),
    "clinic": ("sub-01/ses-2", ["--participant-label", "01", "--session-label", "2", "--contrasts", "T1w", "FLAIR"]),
    "upsampled": ("sub-01", ["--no-lesions"]),
    "oasis": ("sub-1003/ses-1", ["--no-lesions"]),
}
# Runs the command, and prints for how long a compiled program was running, and how long the scan took.
PROBE = """
import sys, time
from bids_msseg.workflow.resources import set_up_process
set_up_process(int(sys.argv[sys.argv.index("--nprocs") + 1]))
import jax
from bids_msseg.cli.app import main
from bids_msseg.programs.compiling import Compilation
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


def sidecar(folder: Path, scan: str) -> dict | None:
    files = [file for file in (folder / scan / "anat").glob("*_dseg.json") if "_seg-" not in file.name]
    return json.loads(files[0].read_text()) if files else None


def fresh_call(dataset: Path, out: Path, cache: str, args: argparse.Namespace) -> tuple[list, dict[str, str]]:
    shutil.rmtree(out, ignore_errors=True)
    arguments = [dataset, out, "participant", *CASES[dataset.name][1], "--device", args.device, "--nprocs", args.nprocs]
    return [*arguments, *args.extra], {"XDG_CACHE_HOME": cache, ATLAS_VARIABLE: str(atlas_folder(None))}


def run_ours(dataset: Path, out: Path, cache: str, args: argparse.Namespace) -> dict:
    arguments, environment = fresh_call(dataset, out, cache, args)
    seconds, processor, memory = timed([Path(sys.executable).with_name("bids-msseg"), *arguments], environment)
    stages = (sidecar(out, CASES[dataset.name][0]) or {})["StageSeconds"]
    return {"seconds": seconds, "busy": processor / seconds / int(args.nprocs), "memory": memory, "stages": stages}


def host_share(dataset: Path, out: Path, cache: str, args: argparse.Namespace) -> float:
    """The share of a scan, from reading it to its report, in which no compiled program runs."""
    arguments, environment = fresh_call(dataset, out, cache, args)
    return float(subprocess.check_output([sys.executable, "-c", PROBE, *arguments], env=os.environ | environment))


def samseg_inputs(anat: Path, scratch: Path) -> list:
    """SAMSEG needs its images in one voxel order."""
    (t1w,), flairs = (
        [file for file in anat.glob("*_T1w.nii.gz") if "_ce-" not in file.name],
        anat.glob("*_FLAIR.nii.gz"),
    )
    images = [nb.as_closest_canonical(nb.load(file)) for file in (t1w, *flairs)]
    paths = [scratch / f"input-{index}.nii.gz" for index in range(len(images))]
    for image, path in zip(images, paths, strict=True):
        image.to_filename(path)
    if len(images) == 1:
        return paths
    apart = images[0].shape != images[1].shape or abs(images[0].affine - images[1].affine).max() > 0.1
    return [
        *paths,
        "--lesion",
        "--lesion-mask-pattern",
        "0",
        "1",
        "--pallidum-separate",
        *["--coregister"] * int(apart),
    ]


def run_samseg(dataset: Path, out: Path, args: argparse.Namespace) -> None:
    """Leaves its time in the scan's sidecar."""
    anat = Path(CASES[dataset.name][0], "anat")
    shutil.rmtree(out, ignore_errors=True)
    (out / anat).mkdir(parents=True)
    command = [args.samseg_python.with_name("run_samseg"), "-o", out, "--threads", args.nprocs]
    command += ["-i", *samseg_inputs(dataset / anat, out)]
    start, process = time.monotonic(), subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True)
    try:
        if process.wait(args.samseg_limit):
            raise SystemExit(f"SAMSEG failed on {dataset}")
        record = {"WallSeconds": round(time.monotonic() - start)}
    except subprocess.TimeoutExpired:
        record = {"WallSeconds": args.samseg_limit, "Stopped": True}
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
    (out / anat / "samseg_dseg.json").write_text(json.dumps(record))


def upsample(head: Path, dataset: Path) -> None:
    name = "sub-01/anat/sub-01_T1w.nii.gz"
    if not (dataset / name).exists():
        image = nb.load(head / name)
        spacing = [size / 10 ** (1 / 3) for size in image.header.get_zooms()]
        (dataset / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(head / "dataset_description.json", dataset)
        resample_to_output(image, spacing, order=1).to_filename(dataset / name)


def run_case(name: str, args: argparse.Namespace) -> dict:
    dataset, scan, peer = args.data / name, CASES[name][0], args.out / "samseg" / name
    if name == "upsampled":
        upsample(args.data / "head", dataset := args.out / name)
    elif args.samseg_python and name != "oasis":
        run_samseg(dataset, peer, args)
    with tempfile.TemporaryDirectory() as cache:
        call = (dataset, args.out / "ours" / name, cache, args)
        if name == "oasis":
            return {"samseg": None, "cold": run_ours(*call)}
        runs = {state: run_ours(*call) for state in ("cold", "warm")}
        return {"samseg": sidecar(peer, scan), **runs, "host": host_share(*call)}


def print_tables(results: dict[str, dict]) -> None:
    if cohort := results.pop("oasis", {}).get("cold"):
        print(f"oasis: {cohort['seconds']:.0f} s, with the cores {cohort['busy']:.0%} busy\n")
    print("| Case | SAMSEG | Warm | Cold | Peak memory, warm and cold | Host code |\n|---|---|---|---|---|---|")
    for name, result in results.items():
        peer, runs = result["samseg"], (result["warm"], result["cold"])
        over = "over " if peer and peer.get("Stopped") else ""
        cells = [f"{over}{peer['WallSeconds']} s" if peer else "not run"]
        for run in runs:
            ratio = f" ({over}{peer['WallSeconds'] / run['seconds']:.1f} times)" if peer else ""
            cells.append(f"{run['seconds']:.1f} s{ratio}")
        cells += [" and ".join(f"{run['memory']:.1f}" for run in runs) + " GB", f"{result['host']:.0%}"]
        print(f"| {name} | {' | '.join(cells)} |")

    warm = [result["warm"] for result in results.values()]
    print(f"\n| Stage, warm (s) | {' | '.join(results)} |\n|---|{'---|' * len(results)}")
    for stage in dict.fromkeys(stage for run in warm for stage in run["stages"]):
        print(f"| {stage} | " + " | ".join(f"{run['stages'].get(stage, 0):.1f}" for run in warm) + " |")
    print("| the rest | " + " | ".join(f"{run['seconds'] - sum(run['stages'].values()):.1f}" for run in warm) + " |")


def main() -> None:
    parser = data_parser(__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--samseg-python", type=Path, help="the Python of an environment with samseg==0.4a0")
    parser.add_argument("--samseg-limit", type=int, metavar="SECONDS", help="stop SAMSEG then, for a lower bound")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--device", default="cpu", choices=["cpu", "gpu"])
    parser.add_argument("--nprocs", default="2")
    args, extra = parser.parse_known_args()
    args.extra = extra
    results = {name: run_case(name, args) for name in args.cases}
    (args.out / "speed.json").write_text(json.dumps(results, indent=2) + "\n")
    print_tables(results)


if __name__ == "__main__":
    main()
