"""Time bids-msseg beside SAMSEG, from the start of each process to its last file. Run it on an idle machine.

    python benchmarks/speed.py ../shared OUT --samseg-python peer/bin/python

Without --samseg-python, the SAMSEG times that an earlier run left in OUT are used again.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CASES = {
    "ljubljana": ("sub-26", ["--participant-label", "26", "--contrasts", "T1w", "FLAIR"]),
    "head": ("sub-01", ["--no-lesions"]),
    "clinic": ("sub-01/ses-2", ["--session-label", "2", "--contrasts", "T1w", "FLAIR"]),
}


def timed(command: list, environment: dict[str, str] | None = None) -> tuple[float, float]:
    """Wall seconds and peak memory in GB."""
    start = time.monotonic()
    process = subprocess.Popen(command, env=os.environ | (environment or {}), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed: {' '.join(map(str, command))}")
    return time.monotonic() - start, usage.ru_maxrss / 2**20


def sidecar(folder: Path, scan: str) -> dict | None:
    return next((json.loads(file.read_text()) for file in (folder / scan / "anat").glob("*_dseg.json")), None)


def run_ours(dataset: Path, out: Path, cache: str, args: argparse.Namespace) -> dict:
    scan, options = CASES[dataset.name]
    shutil.rmtree(out, ignore_errors=True)
    command = [Path(sys.executable).with_name("bids-msseg"), dataset, out, "participant", *options]
    command += ["--device", args.device, "--nprocs", args.nprocs, *args.extra]
    seconds, memory = timed(command, {"JAX_COMPILATION_CACHE_DIR": cache})
    record = sidecar(out, scan) or {}
    return {"seconds": seconds, "memory": memory, "compile": record["CompileSeconds"], "stages": record["StageSeconds"]}


def run_case(name: str, args: argparse.Namespace) -> dict:
    dataset, scan, peer = args.shared / "data" / name, CASES[name][0], args.out / "samseg" / name
    if args.samseg_python:
        script = args.shared / "tools/run_samseg.py"
        timed([args.samseg_python, script, dataset / scan / "anat", peer, "--threads", args.nprocs])
    with tempfile.TemporaryDirectory() as cache:
        runs = {state: run_ours(dataset, args.out / "ours" / name, cache, args) for state in ("cold", "warm")}
    return {"samseg": sidecar(peer, scan), **runs}


def print_tables(results: dict[str, dict]) -> None:
    print("| Case | SAMSEG | Warm cache | Cold cache | Compiling, cold | Peak memory |\n|---|---|---|---|---|---|")
    for name, result in results.items():
        peer, cold = result["samseg"], result["cold"]
        cells = [f"{peer['WallSeconds']} s, {peer['PeakMemoryGB']:.1f} GB" if peer else "not run"]
        for run in (result["warm"], cold):
            ratio = f" ({peer['WallSeconds'] / run['seconds']:.1f} times)" if peer else ""
            cells.append(f"{run['seconds']:.1f} s{ratio}")
        cells += [f"{cold['compile']:.0f} s", f"{max(cold['memory'], result['warm']['memory']):.1f} GB"]
        print(f"| {name} | {' | '.join(cells)} |")

    warm = [result["warm"] for result in results.values()]
    print(f"\n| Stage, warm (s) | {' | '.join(results)} |\n|---|{'---|' * len(results)}")
    for stage in dict.fromkeys(stage for run in warm for stage in run["stages"]):
        print(f"| {stage} | " + " | ".join(f"{run['stages'].get(stage, 0):.1f}" for run in warm) + " |")
    print("| the rest | " + " | ".join(f"{run['seconds'] - sum(run['stages'].values()):.1f}" for run in warm) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shared", type=Path, help="the folder that holds data/ and tools/")
    parser.add_argument("out", type=Path)
    parser.add_argument("--samseg-python", type=Path, help="the Python of an environment with samseg==0.4a0")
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
